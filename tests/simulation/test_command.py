"""Study files, the command's outputs, and replicates that are rerun alone."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import densurf
from densurf import Barrier, DensurfWarning, InputError, Model, Multiplier, Normal, Soap, ThinPlate, Tweedie
from densurf.cli.main import application
from densurf.simulation import (
    Observer,
    Photographs,
    Points,
    Region,
    Study,
    Truth,
    read_study,
    write_replicate,
)
from tests.simulation.cases import BAY, lines, quietly

EXAMPLES = Path(__file__).parents[2] / "examples" / "studies"
STUDY = """
title = "<b>Bay</b>"
replicates = 4
replicates_per_layout = 2
changes = [-0.5]

[region]
outline = [[0, 0], [40, 0], [40, 30], [0, 30]]
units = "km"
spacing = 4

[truths."=spots"]
hot_spots = { centres = 2, radius = 5 }
abundance = 1500
group_size = 2

[designs.zigzag]
kind = "zigzag"
spacing = 4
conditions = { glare = ["no", "yes"] }
observer = { scale = 0.5, truncation = 1, effects = { glare = { no = 0, yes = -0.3 } } }
multipliers = { availability = { value = 0.7, cv = 0.1 } }
variance = "O2"

[models.spde]
terms = [{ basis = "spde", max_edge = 8 }]

[models."a plane"]
formula = "x + y"
family = "negative_binomial"
"""


def invoke(*arguments):
    return CliRunner().invoke(application(), [*map(str, arguments)], catch_exceptions=False)


def assert_same(summary, rows):
    """A run's summary has each of a study's estimates and CVs."""
    found = summary["models"] | {key: summary[key] for key in ("design_based", "ensemble") if key in summary}
    rows = rows[~rows["estimator"].str.endswith("plug-in")].set_index("estimator")
    assert set(found) == set(rows.index)
    for name, total in found.items():
        expected = rows.loc[name, ["abundance", "cv", "low", "high"]].astype(float)
        np.testing.assert_allclose([total["abundance"], total["cv"], *total["interval"]], expected, rtol=2e-4)


def rerun(file):
    with warnings.catch_warnings(action="ignore", category=DensurfWarning):
        file.write_text(file.read_text() + "\n[diagnostics]\nsimulations = 0\n")
        return densurf.run(file).summary()


def test_the_command_reports_a_study_and_a_replicate_reruns_alone(tmp_path):
    (file := tmp_path / "study.toml").write_text(STUDY)
    assert invoke("simulate", file, "--out", tmp_path / "out", "--threads", 1).exit_code == 0
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names == {"study.json", "measures.csv", "replicates.csv", "report.html"}
    rows = pd.read_csv(tmp_path / "out" / "replicates.csv").query("change.isna()")
    (scenario,) = json.loads((tmp_path / "out" / "study.json").read_text())["scenarios"]
    bias = rows.query("estimator == 'spde'")["abundance"].mean() / 1500 - 1
    assert scenario["estimators"]["spde"]["bias"] == pytest.approx(bias)
    assert set(rows["truth"]) == {"'=spots"}
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;b&gt;Bay" in page
    assert f"{100 * bias:z.1f}±" in page

    assert invoke("simulate", file, "--out", tmp_path / "alone", "--write-replicate", 3).exit_code == 0
    assert_same(rerun(tmp_path / "alone" / "run.toml"), rows.query("replicate == 3"))
    with pytest.raises(InputError, match="would be replaced"):
        write_replicate(read_study(file), tmp_path / "alone", 2)


def cases():
    by_size = Observer(key="hazard_rate", scale=500, shape=3, truncation=1000, effects={"log(size)": 0.2})
    varying = {
        "g0": Multiplier({1: 0.9, 2: 0.6}, cv=0.05, by="swell"),
        "up": Multiplier({1: 0.9, 2: 0.8}, cv={1: 0.02, 2: 0.2}, by="swell"),
    }
    yield (
        Truth("2 + x / 10", group_size=3),
        Points(spacing=2, visits=2, observer=by_size, conditions={"swell": [1, 2]}, multipliers=varying),
        {"sized": Model(ThinPlate(k=10), Tweedie(power=1.3), response="horvitz_thompson")},
    )
    yield (
        Truth("exp(x / 20)", family=Tweedie(power=1.4, phi=3)),
        lines(observer=Observer(scale=500, truncation=1000), spacing=3),
        {"barrier": Model(Barrier(habitat=BAY, max_edge=6)), "soap": Model(Soap(boundary=BAY, k=8, knots=8))},
    )
    yield (
        Truth("exp(x / 20)", group_size=1.5),
        Photographs(spacing=3, interval=2, area=0.5),
        {
            "delta": Model((), "delta_gamma", "x"),
            "prior": Model((), "poisson", "x", priors={"x": Normal(0, 0.01)}),
        },
    )


@pytest.mark.parametrize(("truth", "design", "models"), list(cases()), ids=["points", "family", "plots"])
def test_any_kind_of_replicate_reruns_alone(tmp_path, truth, design, models):
    region = Region(BAY, spacing=4, units={"coordinates": "km", "distance": "m"})
    study = Study({"t": truth}, {"d": design}, models, region=region, replicates=2, changes=[-0.2])
    rows = quietly(study).replicates.query("replicate == 1 and change == -0.2")
    assert_same(rerun(write_replicate(study, tmp_path, 1, change=-0.2)), rows)


def test_a_study_takes_its_truth_and_effort_from_a_run_file(tmp_path):
    (tmp_path / "first.toml").write_text(STUDY)
    write_replicate(read_study(tmp_path / "first.toml"), tmp_path / "real")
    (file := tmp_path / "second.toml").write_text(
        'replicates = 2\n[truths.fitted]\nfit = { run = "real/run.toml", model = "a plane" }\n'
        'group_size = 2\n[designs.flown]\nkind = "effort"\nrun = "real/run.toml"\n[models.level]\n'
    )
    study = read_study(file)
    rows = quietly(study).replicates.query("replicate == 1")
    plug_in = rerun(tmp_path / "real" / "run.toml")["models"]["a plane"]["plug_in"]
    np.testing.assert_allclose(rows["true_abundance"], plug_in)
    assert_same(rerun(write_replicate(study, tmp_path / "again", 1)), rows)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates = 4", "replicats = 4", "Did you mean 'replicates'"),
        ('"zigzag"', '"zigzags"', "designs.zigzag.kind: 'zigzags' is not an option"),
        ("radius = 5", "radius = -5", "hot_spots: `radius` is -5"),
        ("abundance = 1500", "abundance = 1500\ndensity = 1", "exactly one of"),
        ("scale = 0.5", 'scale = "wide"', "observer.scale: it must be a number"),
        ('units = "km"', "", "region: units"),
        ('variance = "O2"', 'detection = { candidates = "usual" }', "one detection function"),
    ],
)
def test_a_faulty_study_file_is_refused_with_its_place(tmp_path, old, new, message):
    (file := tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_study(file)


@pytest.mark.parametrize("name", ["bases", "designs"])
def test_the_examples_give_surveys(name):
    study = read_study(EXAMPLES / f"{name}.toml")
    for truth in study.truths:
        for design in study.designs:
            assert study.survey(truth=truth, design=design).sightings > 50
