"""A run file says the same as the Python calls, and each fault in one is refused by name."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf import SPDE, Barrier, By, Model, Normal, OverTime, Soap, Tensor, ThinPlate, Tweedie
from densurf.workflow.run_file import RunFile
from tests.cli.harness import DETECTION, FLAT, QUICK, SMOOTH, SURVEY, invoke, refusal, write_example
from tests.distance.distance_surveys import as_survey
from tests.distance.test_double_observer import two_observers

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")


def analysed(folder, text, **options):
    return densurf.run(write_example(folder, text), **options)


def test_every_kind_of_model_key_gives_the_python_model(tmp_path):
    text = """
    [models.a]
    family = { name = "tweedie", power = 1.5 }
    formula = "depth"
    response = "groups"
    time = "year"
    priors = { depth = { mean = 0, sd = 1 } }
    terms = [
      { basis = "spde", range_prior = [5, 0.05], time = "year", correlation = "ar1", by = "side" },
      { basis = "by", by = "side", term = { basis = "thin_plate", on = "depth", shrink = true } },
      { basis = "tensor", k = [4, 5] },
      { basis = "soap", boundary = "water.csv", knots = 12 },
      { basis = "barrier", habitat = 'raw\\water.geojson' },
    ]
    """
    terms = (
        By(term=OverTime(term=SPDE(range_prior=(5, 0.05)), time="year", correlation="ar1"), by="side"),
        By(term=ThinPlate(on="depth", shrink=True), by="side"),
        Tensor(k=[4, 5]),
        Soap(boundary=tmp_path / "water.csv", knots=12),
        Barrier(habitat=tmp_path / "raw" / "water.geojson"),
    )
    options = {"formula": "depth", "response": "groups", "time": "year", "priors": {"depth": Normal(0, 1)}}
    assert RunFile.read(write_example(tmp_path, text)).model("a") == Model(
        terms, Tweedie(power=1.5), **options
    )


def test_a_plugin_s_options_are_checked_and_its_paths_found(tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class Stripes:
        name: ClassVar[str] = "stripes"
        table: Path
        widths: tuple[float, ...] = ()
        build = restore = None.__eq__

    monkeypatch.setattr("densurf.workflow.run_file.models.load_plugin", lambda group, name: Stripes)
    text = '[models.a]\nterms = [{ basis = "stripes", table = "grid.csv", widths = [1, 2.5] }]'
    assert RunFile.read(write_example(tmp_path, text)).model("a").terms == (
        Stripes(tmp_path / "grid.csv", (1, 2.5)),
    )
    with pytest.raises(densurf.InputError, match=r"widths: it must be a list of numbers, but it is 'wide'"):
        RunFile.read(write_example(tmp_path, text.replace("[1, 2.5]", '"wide"'))).model("a")


@pytest.mark.parametrize(
    "options", [{"kind": "nonparametric"}, {"kind": "parametric", "new_field": True}, {}]
)
def test_a_run_is_the_python_calls(tmp_path, options):
    stated = "".join(f"{key} = {json.dumps(value)}\n" for key, value in options.items())
    results = analysed(
        tmp_path,
        f"""{SURVEY}{SMOOTH}
        [detection]
        truncation = "5%"
        left_truncation = 0.01
        adjustments = {{ series = "cosine", orders = [2] }}
        [multipliers]
        availability = 0.5
        trackline = {{ by = "beaufort", value = {{ 1 = 0.9, 2 = 0.8, 3 = 0.7, 4 = 0.6 }}, cv = 0.1 }}
        [design_based]
        variance = "S2"
        [bootstrap]
        replicates = 6
        seed = 7
        {stated}""",
    )
    tables = (tmp_path / name for name in ("segments.csv", "observations.csv"))
    survey = densurf.read_survey(*tables, grid=tmp_path / "grid.csv", units="km")
    adjustments = {"series": "cosine", "orders": [2]}
    detection = densurf.fit_detection(survey, truncation="5%", left_truncation=0.01, adjustments=adjustments)
    trackline = densurf.Multiplier({1: 0.9, 2: 0.8, 3: 0.7, 4: 0.6}, cv=0.1, by="beaufort")
    multipliers = {"availability": 0.5, "trackline": trackline}
    fit = densurf.fit(survey, ThinPlate(k=20), detection=detection, multipliers=multipliers)
    expected, found = (
        densurf.bootstrap(fit, 6, seed=7, **options).abundance(),
        results.models["smooth"].abundance(),
    )
    assert (found.abundance, found.cv) == pytest.approx((expected.abundance, expected.cv), rel=1e-5)
    assert results.design_based == densurf.design_based(
        survey, detection, multipliers=multipliers, variance="S2"
    )


def test_the_candidate_with_the_lowest_aic_is_used(tmp_path):
    candidates = 'candidates = [{ key = "uniform" }, { formula = "beaufort" }, { key = "half_normal" }]\n'
    results = analysed(tmp_path, SURVEY + DETECTION + "bins = [0, 0.2, 0.4, 0.6, 1]\n" + candidates)
    summary = results.summary()["detection"]
    assert summary["model"] == "half_normal ~ beaufort"
    assert [each["model"] for each in summary["candidates"]] == [summary["model"], "half_normal", "uniform"]
    assert set(results.summary()) >= {"format", "detection", "design_based", "warnings"}
    assert not {"models", "ensemble"} & set(results.summary())


def test_double_observers_feed_a_multiplier(tmp_path):
    survey = as_survey(*two_observers(1))
    survey.segments.to_csv(tmp_path / "s.csv", index=False)
    survey.observations.drop(columns="segment").to_csv(tmp_path / "o.csv", index=False)
    text = '[survey]\nsegments = "s.csv"\nobservations = "o.csv"\nunits = "km"\n'
    text += DETECTION + 'observers = "trial"\n'
    assert any("no multiplier" in warning for warning in analysed(tmp_path, text).warnings)
    results = analysed(tmp_path, text + '[multipliers]\ng0 = { double_observer = "distance" }')
    detection = densurf.fit_detection(survey, truncation=1.0, observers="trial")
    expected = densurf.design_based(
        survey, detection, multipliers={"g0": densurf.fit_double_observer(survey, detection)}
    )
    assert results.design_based.density == pytest.approx(expected.density, rel=1e-6)


@pytest.mark.parametrize(
    ("section", "weights"),
    [
        ("", {"smooth": 1 / 3, "flat": 1 / 3, "depth": 1 / 3}),
        ('exclude = ["flat"]', {"smooth": 0.5, "depth": 0.5}),
        ("weights = { smooth = 3, flat = 1, depth = 0 }", {"smooth": 0.75, "flat": 0.25}),
        ('weights = "scores.json"\nexclude = "depth"', {"smooth": 0.8, "flat": 0.2}),
        ('exclude = ["smooth", "flat", "depth"]', None),
    ],
)
def test_ensemble_weights(tmp_path, section, weights):
    (tmp_path / "scores.json").write_text('{"weights": {"smooth": 0.4, "flat": 0.1, "depth": 0.5}}')
    results = analysed(tmp_path, f'{QUICK}{FLAT}[models.depth]\nformula = "depth"\n[ensemble]\n{section}')
    if weights is None:
        assert results.ensemble is None
    else:
        mean = sum(weight * results.models[name].abundance().abundance for name, weight in weights.items())
        assert results.ensemble.weights == pytest.approx(weights)
        assert results.cells["abundance"].sum() == pytest.approx(mean)


def test_flags_choose_models_and_replicates(tmp_path):
    text = QUICK + FLAT + "[bootstrap]\nreplicates = 9\n"
    results = analysed(tmp_path, text, models=["flat"], replicates=4)
    assert {name: len(each) for name, each in results.bootstraps.items()} == {"flat": 4}
    assert results.ensemble is None
    assert not analysed(tmp_path, text, models="flat", replicates=0).bootstraps
    assert "Did you mean 'flat'?" in refusal("check", tmp_path / "run.toml", "--models", "smooth, flta")


def test_an_empty_row_does_not_cut_a_closed_coast(tmp_path):
    file = write_example(tmp_path, SURVEY + 'coast = "water.csv"\n' + DETECTION)
    lines = (tmp_path / "water.csv").read_text().splitlines()
    (tmp_path / "water.csv").write_text("\n".join([*lines[:40], "", *lines[40:]]))
    assert densurf.run(file).coast.area == pytest.approx(
        pd.read_csv(tmp_path / "grid.csv")["area"].sum(), rel=1e-4
    )


def test_every_input_has_its_checksum(tmp_path):
    inputs = analysed(tmp_path, SURVEY + 'coast = "water.csv"\n' + DETECTION).provenance["inputs"]
    names = ["run.toml", "segments.csv", "observations.csv", "grid.csv", "water.csv"]
    assert inputs == {name: hashlib.sha256((tmp_path / name).read_bytes()).hexdigest() for name in names}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_run_file_as_windows_saves_it(tmp_path, encoding):
    file = write_example(tmp_path)
    file.write_bytes(
        f'title = "Baie d\u2019Ungava"\n{SURVEY}{DETECTION}'.replace("\n", "\r\n").encode(encoding)
    )
    assert densurf.run(file).title == "Baie d\u2019Ungava"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[detection]", "[detction]", "there is no key 'detction'. Did you mean 'detection'?"),
        ("grid =", "gird =", "run.toml, survey: there is no key 'gird'. Did you mean 'grid'?"),
        ("truncation", "truncaton", "detection: there is no key 'truncaton'. Did you mean 'truncation'?"),
        ("terms", "term", "models.smooth: there is no key 'term'. Did you mean 'terms'?"),
        ("k = 20", "shrnk = true", "terms[1]: there is no key 'shrnk'. Did you mean 'shrink'?"),
        ('"thin_plate"', '"thinplate"', "Did you mean 'thin_plate'?"),
        ('basis = "thin_plate", ', "", "the key 'basis' is missing. Choose from: barrier"),
        ('"thin_plate"', '"soap"', "the key 'boundary' is missing"),
        ('"thin_plate"', '"soap", boundary = "watr.csv"', "there is no such file. Did you mean 'water.csv'?"),
        ("k = 20", 'k = "20"', "terms[1].k: it must be a whole number, but it is '20'."),
        ("k = 20", "k = true", "it must be a whole number, but it is true."),
        ("k = 20", 'shrink = "false"', "it must be true or false, but it is 'false'."),
        ("k = 20", 'correlation = "ar1"', "Name their column"),
        ("k = 20", 'on = ["dpeth"]', "models.smooth: segments.csv"),
        ("k = 20", "k = ", "it is not valid TOML: Invalid value (at line 12"),
        ("terms", 'family = "tweedy"\nterms', "Did you mean 'tweedie'?"),
        ("terms", 'method = "REML"\nterms', "Did you mean 'reml'?"),
        ("terms", "formula = \"__import__('os').getcwd()\"\nterms", "models.smooth"),
        ("[models.smooth]", "[models]", "each model has a section with its name"),
        ('"segments.csv"', '"segment.csv"', "there is no such file. Did you mean 'segments.csv'?"),
        ("k = 20", f"k = {2**63}", "too large or too small"),
        ("grid =", "select = { beaufort = [[1]] }\ngrid =", "one value or a list of values"),
        ("grid =", "grid\u00a0=", "in 'grid\\xa0= "),
        (DETECTION, "", "a line survey needs a [detection] section"),
        (SMOOTH, "[multipliers]\nup = { value = 0.5, se = 0.1 }", "multipliers.up: there is no key 'se'"),
        (SMOOTH, "[multipliers]\nup = -1", "multipliers.up: A multiplier's value must be a number above 0"),
        (SMOOTH, '[design_based]\nvariance = "O3"', "run.toml, design_based: "),
        (SMOOTH, SMOOTH + "[bootstrap]\nreplicates = 1", "Give from 2 to"),
        (SMOOTH, SMOOTH + "[bootstrap]\nnew_field = true", '`new_field` goes with kind = "parametric"'),
        (SMOOTH, SMOOTH + '[ensemble]\nexclude = ["smoth"]', "Did you mean 'smooth'?"),
        (SMOOTH, SMOOTH + FLAT + "[ensemble]\nweights = { flat = 1 }", "smooth needs a weight"),
        (SMOOTH, SMOOTH + '[ensemble]\nweights = "truth.json"', "truth.json has no `weights`"),
    ],
)
def test_a_fault_is_named_and_nothing_is_written(tmp_path, old, new, message):
    file = write_example(tmp_path, QUICK.replace(old, new))
    assert message in refusal("run", file, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_check_refuses_to_resample_a_single_transect(tmp_path):
    file = write_example(tmp_path, QUICK + '[bootstrap]\nkind = "nonparametric"')
    segments = pd.read_csv(tmp_path / "segments.csv")
    segments.assign(**{"Transect.Label": "T01"}).to_csv(tmp_path / "segments.csv", index=False)
    assert "no stratum has more than one transect" in refusal("check", file)


def test_check_lists_the_faults_of_the_file_and_the_tables_at_once(tmp_path):
    text = (
        'titel = "a"\n'
        + QUICK.replace("grid.csv", "cells.csv").replace("k = 20", "kk = 20")
        + "[bootstrap]\nseed = 1.5"
    )
    file = write_example(tmp_path, text)
    for name, row, column, value in (
        ("segments.csv", 3, "Effort", "five"),
        ("observations.csv", 5, "Sample.Label", "T99"),
    ):
        table = pd.read_csv(tmp_path / name, dtype=str)
        table.loc[row, column] = value
        table.to_csv(tmp_path / name, index=False)
    lines = refusal("check", file).splitlines()
    for parts in (["titel"], ["'kk'"], ["seed"], ["cells.csv"], ["'five'", "row 5"], ["'T99'", "row 7"]):
        assert sum(all(part in line for part in parts) for line in lines) == 1, (parts, lines)


def test_check_finds_cells_outside_each_term_without_fitting(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "densurf.engine.solver.Solver.solve", lambda *given: pytest.fail("a model was fitted")
    )
    monkeypatch.setattr("densurf.workflow.plan._CELLS_AT_ONCE", 500)
    terms = '[models.soap]\nterms = [{ basis = "soap", boundary = "water.csv" }]\n'
    terms += '[models.other]\nformula = "slope"'
    file = write_example(tmp_path, QUICK)
    assert "Effort: 1,792 km in 359 segments" in invoke("check", file).stdout
    file.write_text(QUICK + terms)
    grid = pd.read_csv(tmp_path / "grid.csv")
    grid.assign(y=np.where(grid.index.isin([8, 1000]), 70, grid["y"])).to_csv(
        tmp_path / "grid.csv", index=False
    )
    soap, other = refusal("check", file).splitlines()
    assert "models.soap: grid.csv" in soap and "rows 10, 1002" in soap
    assert "models.other" in other and "slope" in other
