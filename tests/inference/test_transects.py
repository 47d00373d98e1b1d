"""Weighted transects and the jackknife against their closed forms, and bootstraps that run wild."""

import numpy as np
import pytest
from scipy import stats

import densurf
from densurf.inference.bootstrap.transects import Reweighted
from tests.beluga import beluga_fit
from tests.surveys import fit, plots, results_of, survey_of

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")


@pytest.fixture(scope="module")
def level():
    counts = np.random.default_rng(1).negative_binomial(2, 0.2, 100)
    return fit(survey_of(plots(100), counts)), counts.reshape(10, 10).sum(axis=0)


def test_weighted_transects_have_the_unbiased_variance_of_a_total(level):
    fitted, sums = level
    weights = Reweighted(fitted, "weighted", 50, 1)(range(50)).batch.weights
    assert weights.min() > 0 and weights.sum(axis=1) == pytest.approx(100)
    found = densurf.bootstrap(fitted, 3000, kind="weighted")
    assert found.sd == pytest.approx(100 * np.sqrt(10 * sums.var(ddof=1)), rel=0.04)


def test_the_jackknife_is_tukeys_with_students_interval(level):
    fitted, sums = level
    found = densurf.bootstrap(fitted, kind="jackknife")
    totals = 1e4 * (sums.sum() - sums) / 90
    assert np.sort(found.replicates["abundance"]) == pytest.approx(np.sort(totals), rel=1e-5)
    reach = stats.t.ppf(0.975, 9) * np.sqrt(0.9 * np.sum((np.log(totals) - np.log(totals).mean()) ** 2))
    assert found.abundance().interval == pytest.approx(100 * sums.sum() * np.exp([-reach, reach]), rel=1e-4)
    assert found.cells["cv"].to_numpy() == pytest.approx(found.abundance().cv, rel=0.02)
    assert found.summary()["bootstrap"]["percentile_interval"] == [None, None]
    with pytest.raises(densurf.InputError, match="no percentile interval"):
        found.percentile_interval()


def test_a_jackknife_of_few_replicates_leaves_out_groups(level):
    fitted, sums = level
    groups = sums.reshape(2, 5).sum(axis=0)
    found = densurf.bootstrap(fitted, 5, kind="jackknife").replicates["abundance"]
    assert list(found) == pytest.approx(1e4 * (sums.sum() - groups) / 80, rel=1e-5)


def test_a_jackknife_refits_detection():
    fitted = densurf.example_fit()
    found = densurf.bootstrap(fitted, kind="jackknife")
    offsets = Reweighted(fitted, "jackknife", 12, 1)(range(12)).batch.offset[:, 0]
    assert set(found.abundance().components) == {"bootstrap", "multipliers"}
    assert np.sqrt(11 * offsets.var()) == pytest.approx(fitted.detection.average_p_cv, rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["belugas", "dolphins"])
def test_a_wild_cv_is_never_given_and_the_remedy_is_steady(reference_data, name):
    if name == "belugas":
        fitted = beluga_fit(reference_data, 2022, "spde")
    else:
        fitted = results_of(reference_data / "dolphins" / "run.toml").fits["xy"]
    wild = densurf.bootstrap(fitted, 100, kind="nonparametric")
    assert wild.sd > fitted.abundance().abundance
    assert not wild.abundance().cv > 1
    assert any('Use kind = "weighted"' in warning for warning in wild.warnings)
    steady = densurf.bootstrap(fitted, 100, kind="weighted")
    assert steady.warnings == ()
    assert steady.abundance().cv == pytest.approx(fitted.abundance().cv, rel=0.25)
