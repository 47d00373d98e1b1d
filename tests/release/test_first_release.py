"""What the first release stored opens, what it left unfinished resumes, and its seeds give its draws."""

import json

import numpy as np
import pytest

import densurf
from tests.release import jobs

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
SEARCH_TOLERANCE = 1e-4
"""Two searches for one optimum agree to this. Replicates from other draws differ by a tenth."""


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
def test_its_checkpoints_resume(released, fit, name):
    resumed = jobs.resample(fit, name, checkpoint=released / f"{name}.h5")
    assert jobs.REPLICATES / 2 <= resumed.resumed < jobs.REPLICATES
    np.testing.assert_allclose(
        resumed.replicates["abundance"], np.load(released / "replicates.npz")[name], rtol=SEARCH_TOLERANCE
    )
