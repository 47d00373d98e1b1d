"""Damaged files, odd cells and random formulas are read or refused, and never crash."""

import contextlib
import gzip
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

from densurf._support.errors import InputError
from densurf.survey.read import read_survey
from densurf.tables.formula import Formula
from densurf.tables.read import read_table
from tests.survey.samples import SEEN_ON, in_degrees, tables, write_layer

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
FILES = Path(__file__).parent / "files"
PIECES = [
    b",",
    b";",
    b"\t",
    b"\n",
    b"\r",
    b'"',
    b"\0",
    b"\xff",
    b"\xef\xbb\xbf",
    b"#",
    b"NA",
    b"1e999",
    b"-",
    b"{",
]
CELLS = [
    None,
    "",
    "x",
    "1,5",
    "1 000",
    0,
    -1,
    1e308,
    -1e308,
    1e-320,
    np.inf,
    True,
    "T0",
    "Total",
    "é",
    "٣",
    [1],
    10**30,
]
HEADERS = [
    "x",
    "y",
    "longitude",
    "latitude",
    "Effort",
    "area",
    "Area",
    "size",
    "distance",
    "distbegin",
    "distend",
]
HEADERS += [
    "object",
    "observer",
    "detected",
    "Region.Label",
    "Sample.Label",
    "segment",
    "geometry",
    "off.set",
    "",
    3,
]
ATOMS = ["a", "b", "f", "flag", "0", "1", "2", "1e999", "'p'", "'+'", "TRUE", "pi", "`a`", "nowhere", "."]
OPERATORS = ["+", "-", "*", "/", ":", "^", "==", "<", "&", "|"]
CALLS = ["log({})", "I({})", "factor({})", "scale({})", "({})", "-{}", "poly({}, {})", "pmin({}, {})"]
CALLS += ["relevel({}, {})", "scale({}, scale = {})", "poly({}, raw = {})", "as.numeric({})"]


@pytest.fixture(params=[1, pytest.param(15, marks=pytest.mark.study)], ids=["quick", "long"])
def rounds(request):
    """One seeded stream a round, so that a failure can be repeated alone."""
    return lambda count: map(random.Random, range(count * request.param))


def saved(kind, folder):
    segments, path = tables()["segments"], folder / f"clean.{kind}"
    if kind in ("xls", "rds"):
        return (FILES / f"segments.{kind}").read_bytes()
    if kind == "RData":
        return gzip.decompress((FILES / "workspace.RData").read_bytes())
    if kind in ("geojson", "gpkg"):
        write_layer(path, segments[:3], shapely.points(segments[["x", "y"]][:3]), "EPSG:32633")
    else:
        {"csv": segments.to_csv, "xlsx": segments.to_excel, "parquet": segments.to_parquet}[kind](path)
    return path.read_bytes()


def damaged(content, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(content) + 1)
        piece = rng.choice([*PIECES, rng.randbytes(1), rng.randbytes(2), b""])
        removed = rng.choice([0, len(piece), len(piece), len(piece), 20, len(content)])
        content = content[:at] + piece + content[at + removed :]
    return content


@pytest.mark.parametrize("kind", ["csv", "xlsx", "xls", "parquet", "rds", "RData", "geojson", "gpkg"])
def test_damaged_files(tmp_path, rounds, kind):
    clean, path = saved(kind, tmp_path), tmp_path / f"damaged.{kind}"
    for rng in rounds(100 if kind == "csv" else 25):
        path.write_bytes(damaged(clean, rng))
        with contextlib.suppress(InputError):
            read_table(path, role="segdata", names=["Effort", "x", "y"])


def spoiled(table, rng):
    table, column, choice = table.astype(object), rng.randrange(table.shape[1]), rng.random()
    if choice < 0.5 and len(table):
        cell = rng.choice(CELLS)
        for row in rng.choice([[rng.randrange(len(table))], range(len(table))]):
            table.iat[row, column] = cell
    elif choice < 0.65:
        table = table.rename(columns={table.columns[column]: rng.choice(HEADERS)})
    elif choice < 0.8:
        table[rng.choice(HEADERS)] = table.iloc[:, column]
    elif choice < 0.9:
        table = table.drop(columns=table.columns[column])
    else:
        table = table.iloc[: rng.randrange(3)]
    return table


def some_survey(rng):
    given, layout = tables(), rng.choice(["planar", "degrees", "flat", "strata"])
    if layout == "degrees":
        given |= {role: in_degrees(given[role], 179.9, -40) for role in ("segments", "grid")}
    elif layout == "flat":
        flat = given["segments"].merge(given["observations"], how="left")
        given = {"flatfile": flat.assign(**{"Region.Label": "A", "Area": 2000})}
    elif layout == "strata":
        given["strata"] = pd.DataFrame({"Region.Label": ["A"], "Area": 2000, "note": "", "by": ""})
    return given


def test_spoiled_surveys(rounds):
    for rng in rounds(40):
        given = some_survey(rng)
        for role in rng.choices(list(given), k=rng.randint(1, 2)):
            given[role] = spoiled(given[role], rng)
        with contextlib.suppress(InputError):
            survey = read_survey(**given, units="km", transect=rng.choice(["line", "line", "point"]))
            assert (survey.segments["Effort"] > 0).all()
            assert survey.observations["segment"].between(-1, len(survey.segments) - 1).all()


def some_formula(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(ATOMS + ATOMS[:4] * 3)
    shape = rng.choice(CALLS) if rng.random() < 0.5 else f"{{}} {rng.choice(OPERATORS)} {{}}"
    return shape.format(some_formula(rng, depth - 1), some_formula(rng, depth - 1))


def test_random_formulas(rounds):
    a, b = np.random.default_rng(0).normal(size=(2, 30))
    table = pd.DataFrame({"a": a, "b": np.exp(b), "f": pd.Categorical(list("pqr") * 10), "flag": a > b})
    for rng in rounds(400):
        text = some_formula(rng, 3)
        if rng.random() < 0.25:
            text = damaged(text.encode(), rng).decode("latin-1")
        with contextlib.suppress(InputError):
            formula = Formula.learn(text, table)
            matrix = formula.matrix(table)
            assert matrix.shape == (len(table), len(formula.names)), text
            assert np.isfinite(matrix).all(), text


@pytest.mark.parametrize("shape", ["(@)", "-@", "I(@)", "a^@", "@ + a"])
def test_deep_formulas_are_refused_before_the_stack_runs_out(shape):
    text = "a"
    for _ in range(130):
        text = shape.replace("@", text)
    with pytest.raises(InputError, match="nested more than 60 deep"):
        Formula.learn(f"I({text})", pd.DataFrame({"a": [1.0, 2.0, 4.0]}))


def test_a_survey_may_have_hundreds_of_covariates():
    given = tables()
    wide = given["segments"].join(pd.DataFrame(np.arange(20.0)[:, None] + np.arange(150)).add_prefix("v"))
    flat = wide.merge(given["observations"], how="left")
    for options in (given | {"segments": wide}, {"flatfile": flat}):
        survey = read_survey(**options, units="km")
        assert list(survey.observations["v149"]) == [149 + segment for segment in SEEN_ON]
        assert list(survey.segments["v0"]) == list(range(20))


def test_a_long_sum_of_terms_is_not_deep():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 150))).add_prefix("v")
    assert Formula.learn(" + ".join(table), table).names == ("Intercept", *table)
