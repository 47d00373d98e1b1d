"""Whatever a run file holds, it is accepted or refused. Nothing else is raised."""

import copy
import datetime
import functools
import json
import math
import random
import tomllib
import warnings

import pandas as pd
import pytest

from densurf._support.errors import DensurfError, DensurfWarning
from densurf.survey.read import read_survey
from densurf.workflow.plan import Plan
from tests.cli.harness import SURVEY, write_example

FULL = """
title = "t"
[survey]
segments = { path = "segments.csv", encoding = "utf-8", decimal = ".", columns = { Effort = "Effort" } }
observations = "observations.csv"
grid = "grid.csv"
coast = "water.csv"
transect = "line"
regions = "side"
select = { beaufort = [1, 2, 3, 4] }
unmatched = "drop"
columns = { size = "size" }
crs = "+proj=laea +lat_0=50 +lon_0=-30 +units=km"
units = { coordinates = "km", effort = "km", distance = "km", area = "km2" }
[detection]
key = "half_normal"
formula = "1"
truncation = 1.0
left_truncation = 0
bins = [0, 0.2, 0.4, 0.7, 1.0]
candidates = [{ key = "uniform", adjustments = { series = "cosine", orders = [1] } }]
[multipliers]
a = 0.5
b = { value = 0.5, cv = 0.1, degrees_of_freedom = 5 }
c = { by = "beaufort", value = { 1 = 1, 2 = 1, 3 = 1, 4 = 0.5 } }
d = { column = "depth" }
[design_based]
variance = "R2"
[diagnostics]
simulations = 19
seed = 2
[bootstrap]
kind = "detection"
replicates = 10
seed = 1
new_field = false
[ensemble]
weights = { a = 1 }
exclude = []
[models.a]
family = { name = "tweedie", power = 1.5 }
formula = "depth"
method = "ml"
response = "groups"
priors = { depth = { mean = 0, sd = 1 } }
"""
TERMS = [
    {"basis": "spde", "max_edge": 40, "extension": 40, "range_prior": [5, 0.05], "sd": 1, "on": ["x", "y"]},
    {"basis": "thin_plate", "on": ["depth"], "k": 5, "shrink": True, "by": "depth"},
    {"basis": "tensor", "k": [4, 4]},
    {"basis": "cyclic", "on": "depth", "ends": [0, 400], "k": 5},
    {
        "basis": "random_intercept",
        "on": "Transect.Label",
        "absent": "zero",
        "time": "beaufort",
        "correlation": "ar1",
    },
]
ODD = [
    *(0, -1, 1, 2**62, 10**400, 0.5, 1e-300, 1e300, math.nan, math.inf, True, datetime.date(2024, 1, 1)),
    *(
        "",
        " ",
        "x",
        "5%",
        "-5%",
        "\0",
        "\x1b[31m",
        "é" * 300,
        ".",
        "run.toml",
        "grid.csv",
        "~nobody-at-all/a",
    ),
    *(
        [],
        [[]],
        [1],
        [1, "a"],
        [0.5, 0.5],
        [math.nan, 1],
        ["x", "x"],
        [{}],
        {},
        {"a": 1},
        {"path": 1},
        {"": {"": []}},
    ),
]


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(key)} = {toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


def places(value, path=()):
    for key, each in value.items() if isinstance(value, dict) else enumerate(value):
        yield (*path, key)
        if isinstance(each, dict | list):
            yield from places(each, (*path, key))


def changed(tree, path, value):
    """The text of a run file with one value replaced, or with None removed."""
    parent = tree = copy.deepcopy(tree)
    for key in path[:-1]:
        parent = parent[key]
    if value is None:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    return "\n".join(f"{key} = {toml(each)}" for key, each in tree.items()).encode()


def every_change():
    full = tomllib.loads(FULL)
    least = {"survey": tomllib.loads(SURVEY)["survey"], "detection": {}, "models": {"a": {}}}
    cases = [(least | {path[0]: full[path[0]]}, path) for path in places(full)]
    for term in TERMS:
        tree = least | {"models": {"a": {"terms": [term]}}}
        cases += [(tree, path) for path in places(term, ("models", "a", "terms", 0))]
    return [(tree, path, value) for tree, path in cases for value in [None, *ODD]]


def crash_of(file, content):
    file.write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore", category=DensurfWarning):
            Plan.of(file)
    except DensurfError:
        pass
    except Exception as error:
        return repr(error)[:150]
    return None


@pytest.fixture
def file(tmp_path, monkeypatch):
    surveys = {}

    @functools.wraps(read_survey)
    def read_once(**options):
        if repr(options) not in surveys:
            surveys[repr(options)] = read_survey(**options)
        return surveys[repr(options)]

    monkeypatch.setattr("densurf.workflow.run_file.file.read_survey", read_once)
    file = write_example(tmp_path, FULL)
    pd.read_csv(tmp_path / "grid.csv")[::20].to_csv(tmp_path / "grid.csv", index=False)
    with warnings.catch_warnings(action="ignore", category=DensurfWarning):
        assert Plan.of(file).problems
    return file


@pytest.mark.parametrize("count", [50, pytest.param(None, marks=pytest.mark.study)])
def test_any_value_under_any_key(file, count):
    cases = every_change()
    chosen = random.Random(1).sample(cases, count or len(cases))
    outcomes = [(path, value, crash_of(file, changed(tree, path, value))) for tree, path, value in chosen]
    crashes = [f"{path} = {str(value)[:30]}: {crash}" for path, value, crash in outcomes if crash]
    assert not crashes, "\n".join(crashes)


def test_damaged_bytes(file):
    rng, whole = random.Random(2), FULL.encode()
    contents = [
        b"",
        b"\xff\xfe\x00",
        b"a = " + b"[" * 5000,
        b"a = " + b"9" * 5000,
        b"#" * 2**21,
        rng.randbytes(500),
    ]
    for at in rng.sample(range(len(whole)), 20):
        contents += [whole[:at], whole[:at] + rng.randbytes(1) + whole[at + 1 :]]
    assert [crash for content in contents if (crash := crash_of(file, content))] == []
