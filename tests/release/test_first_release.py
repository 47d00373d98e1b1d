"""What the first release stored opens, what it left unfinished resumes, and its seeds give its draws."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf.inference.validation.jobs import FoldFits
from densurf.jobs.runner import JobRunner
from densurf.model.problem import Problem
from tests.release import jobs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")]
SEARCH_TOLERANCE = 1e-4
"""Two searches for one optimum agree to this. Replicates from other draws differ by a tenth."""


@pytest.fixture(autouse=True)
def later_version(monkeypatch):
    monkeypatch.setattr(densurf, "__version__", "7.3.1")


@pytest.fixture
def unfinished(released, tmp_path):
    """A test's own copy of one of the release's checkpoints, by name."""
    return lambda name: shutil.copy(released / f"{name}.h5", tmp_path)


def refused(cause):
    return pytest.raises(densurf.InputError, match=f"another run, which differs in its [^.]*{cause}")


def stop(*arguments, **options):
    raise KeyboardInterrupt


@pytest.fixture(scope="module")
def fit(released):
    return jobs.example_fit(released)


def test_its_results_open_whole(released):
    results = densurf.load(released / "results")
    summary = json.loads((released / "results" / "summary.json").read_text())
    assert set(results.models) == set(jobs.BOOTSTRAPS)
    assert set(results.diagnostics) == {"detection"}
    for name, bootstrap in results.bootstraps.items():
        stored = summary["models"][name]
        assert bootstrap.abundance().abundance == pytest.approx(stored["abundance"], rel=1e-9)
        assert bootstrap.abundance().cv == pytest.approx(stored["cv"], rel=1e-9)
        assert np.array_equal(
            bootstrap.replicates["abundance"], np.load(released / "replicates.npz")[name], equal_nan=True
        )


@pytest.mark.parametrize("name", jobs.BOOTSTRAPS)
def test_a_seed_gives_its_replicates(released, fit, name):
    replicates = jobs.resample(fit, name).replicates["abundance"]
    np.testing.assert_allclose(replicates, np.load(released / "replicates.npz")[name], rtol=SEARCH_TOLERANCE)


@pytest.mark.parametrize("name", jobs.BOOTSTRAPS)
def test_its_checkpoints_resume(released, unfinished, fit, name):
    resumed = jobs.resample(fit, name, checkpoint=unfinished(name))
    assert jobs.REPLICATES / 2 <= resumed.resumed < jobs.REPLICATES
    np.testing.assert_allclose(
        resumed.replicates["abundance"], np.load(released / "replicates.npz")[name], rtol=SEARCH_TOLERANCE
    )


def test_its_checkpoint_of_another_bootstrap_is_refused(released, unfinished, fit):
    with refused("seed"):
        jobs.resample(fit, "detection", seed=8, checkpoint=unfinished("detection"))
    with refused("new_field"):
        jobs.resample(fit, "new_field", checkpoint=unfinished("parametric"))
    with refused("model"):
        jobs.resample(jobs.example_fit(released, 21), "detection", checkpoint=unfinished("detection"))


def test_a_later_key_refuses_a_checkpoint_only_when_it_is_used(unfinished, fit, monkeypatch):
    def add_key(value, to_state=Problem.to_state):
        monkeypatch.setattr(Problem, "to_state", lambda problem: {"later": value} | to_state(problem))

    # The first pass is from the release's own file, and the second from that file as this version saves it.
    checkpoint = unfinished("parametric")
    for default in (False, {"inner": None}):
        add_key(True)
        with refused("model"):
            jobs.resample(fit, "parametric", checkpoint=checkpoint)
        add_key(default)
        assert jobs.resample(fit, "parametric", checkpoint=checkpoint).resumed >= jobs.REPLICATES / 2
        monkeypatch.setattr(densurf, "__version__", "8.0.0")


def test_its_identity_of_each_basis_and_family_is_matched(released, unfinished, monkeypatch):
    monkeypatch.setattr(JobRunner, "run", stop)
    with pytest.raises(KeyboardInterrupt):
        jobs.every_record(released, checkpoint=unfinished("every_record"))


def test_its_study_resumes(released, unfinished):
    with refused("truths"):
        jobs.study(abundance=1400, checkpoint=unfinished("study"))
    resumed = jobs.study(checkpoint=unfinished("study"))
    assert resumed.resumed == 4
    keys = ["replicate", "estimator"]
    expected = pd.read_csv(released / "study.csv").set_index(keys)
    found = resumed.replicates.set_index(keys).loc[expected.index]
    for column in ("true_abundance", "sightings", "abundance"):
        np.testing.assert_allclose(found[column], expected[column], rtol=10 * SEARCH_TOLERANCE)


def test_its_comparison_resumes_without_fitting_again(released, unfinished, fit, monkeypatch):
    with refused("model"):
        jobs.comparison(fit, k=11, checkpoint=unfinished("comparison"))
    fresh = jobs.comparison(fit).segments
    monkeypatch.setattr(FoldFits, "__call__", None)
    found = jobs.comparison(fit, checkpoint=unfinished("comparison")).segments
    np.testing.assert_array_equal(found["fold"], pd.read_csv(released / "comparison.csv")["fold"])
    np.testing.assert_allclose(found["mean"], fresh["mean"], rtol=0.01)


def test_its_joint_refits_resume(released, unfinished, monkeypatch):
    with refused("model"):
        jobs.joint_refits(reach=4, checkpoint=unfinished("joint"))
    recorded, record = [], JobRunner.record
    monkeypatch.setattr(JobRunner, "record", lambda *given: recorded.extend(given[1]) or record(*given))
    totals = jobs.joint_refits(checkpoint=unfinished("joint")).totals["animals"]
    assert recorded == list(range(16, 32))
    np.testing.assert_allclose(totals, np.load(released / "replicates.npz")["joint"], rtol=SEARCH_TOLERANCE)


def test_its_stopped_run_resumes(released, tmp_path):
    out = shutil.copytree(released / "out", tmp_path / "out")
    with refused("seed"):
        jobs.run(released, out, seed=6)
    resumed = jobs.run(released, out).bootstraps["smooth"]
    assert jobs.REPLICATES / 2 <= resumed.resumed < jobs.REPLICATES
    np.testing.assert_allclose(
        resumed.replicates["abundance"], np.load(released / "replicates.npz")["run"], rtol=SEARCH_TOLERANCE
    )
