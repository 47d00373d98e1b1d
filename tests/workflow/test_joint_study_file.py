"""A study file whose truth is a joint run file."""

import json

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf.joint.refits import RefitJob
from densurf.simulation import JointStudy, read_study, simulate
from tests.workflow.test_joint_file import command

RUN = """
tables.plots = "plots.csv"
terms.level = { formula = "1" }
sources.plots = { table = "plots", response = "seen", predictor = "level" }
quantities.animals = { expression = "exp(level)", table = "plots" }
[models]
free = {}
shrunk = { priors = { "level Intercept" = { mean = 0, sd = 0.1 } } }
"""
STUDY = """
title = "<b>Cameras</b>"
replicates = 20
truths.fitted = { fit = { run = "fit/run.toml", model = "free" }, values = { reach = 1.0986123 } }
terms.reach = { start = 1 }
[planned]
cameras = { table = "cameras.csv", predictor = "level + reach" }
divers = { table = "plots", predictor = "level + log(3)" }
[designs]
now = { cameras = false, divers = false }
quarter = { plots = 0.25, cameras = false, divers = false }
west = { plots = { side = "west" }, cameras = false, divers = false }
cameras = { divers = false }
both = {}
"""
RIVALS = """
replicates = 50
truths.fitted.fit = { run = "fit/run.toml", model = "free" }
models = ["free", "shrunk"]
designs.now = {}
"""


def written(folder, text):
    (folder / "fit").mkdir()
    plots = pd.DataFrame({"seen": [4, 6] * 10, "area": 1.0, "side": ["west"] * 10 + ["east"] * 10})
    plots.to_csv(folder / "fit" / "plots.csv", index=False)
    plots[["area"]].to_csv(folder / "cameras.csv", index=False)
    (folder / "fit" / "run.toml").write_text(RUN)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


@pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
def test_a_stopped_study_resumes_and_reports_what_each_design_buys(tmp_path, monkeypatch):
    file, out, refit, batches = written(tmp_path, STUDY), tmp_path / "out", RefitJob.__call__, []
    with monkeypatch.context() as patch:
        patch.setattr("densurf.results.study.files.publish", None)
        assert command("simulate", file, "--out", out, "--threads", 1).exit_code != 0
    monkeypatch.setattr(RefitJob, "__call__", lambda job, rows: batches.append(rows) or refit(job, rows))
    assert command("simulate", file, "--out", out, "--threads", 1).exit_code == 0
    assert not batches
    assert not (out / "checkpoints").exists()

    # The CV is 1 / sqrt(animals counted), and cameras of unknown reach add nothing to it.
    measures = pd.read_csv(out / "measures.csv")
    np.testing.assert_allclose(measures["cv"], np.array([100, 25, 50, 100, 400]) ** -0.5, rtol=0.08)
    summary = json.loads((out / "study.json").read_text())
    assert [row["rows"] for row in summary["sources"] if row["source"] == "plots"] == [20, 5, 10, 20, 20]
    assert summary["true_values"] == pytest.approx({"level Intercept": np.log(5), "reach": np.log(3)}, 1e-4)
    assert {"study.toml", "run.toml", "plots.csv", "cameras.csv"} <= summary["provenance"]["inputs"].keys()
    assert len(pd.read_csv(out / "replicates.csv")) == 100
    report = (out / "report.html").read_text()
    assert "&lt;b&gt;Cameras" in report
    assert "cameras (planned)" in report
    assert report.count("<img") == 4


def test_other_models_are_estimators(tmp_path):
    study = read_study(written(tmp_path, RIVALS))
    assert isinstance(study, JointStudy)
    bias = simulate(study, threads=1).measures["bias"]["now"]
    assert abs(bias["free", "animals"]) < 0.05
    # The mode solves 100 - 20 exp(b) = 100 b.
    assert bias["shrunk", "animals"] == pytest.approx(np.exp(0.6259) / 5 - 1, abs=0.02)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (', model = "free"', "", "name one of the models"),
        ('"shrunk"]', '"shrank"]', "has no model 'shrank'.*shrunk"),
        ("designs.now = {}", "", "needs designs"),
        ("now = {}", "now = { plot = false }", "no source 'plot'.*plots"),
        ("now = {}", "now = { plots = 2 }", "a share of its rows from 0 to 1"),
        ("now = {}", 'now = { plots = { side = "north" } }', "which no row has"),
        ("replicates = 50", "truths.even.density = 1", "has one truth"),
        ("replicates = 50", "terms.level = 1", "has a term of that name"),
        ("replicates = 50", "region.spacing = 1", "no key 'region'"),
    ],
)
def test_bad_files_are_refused(tmp_path, old, new, message):
    with pytest.raises(densurf.InputError, match=message):
        simulate(read_study(written(tmp_path, RIVALS.replace(old, new))))
