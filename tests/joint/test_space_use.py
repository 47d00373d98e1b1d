"""Maps and checks of a point process, on models whose posterior is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from densurf import joint
from densurf._support.errors import DensurfWarning, InputError

pytestmark = pytest.mark.filterwarnings(
    "ignore:Only . rows have any animals|. of 6 responses of:densurf.DensurfWarning"
)

COUNTS = np.array([300, 330, 900, 600, 200, 200])
CELLS = pd.DataFrame(
    {
        "pod": np.repeat(["J", "K"], 3),
        "x": [1.0, 3, 5] * 2,
        "y": 1.0,
        "site": list("abc") * 2,
        "area": [1.0, 1, 2] * 2,
    }
).assign(effort=[1.0, 1, 3, 1, 1, 1])
RATES = COUNTS / (CELLS["area"] * CELLS["effort"]).to_numpy()


def fitted(formula="0 + pod:site", cells=CELLS, counts=COUNTS):
    intensity = joint.Effects("whales", formula)
    seen = cells.loc[cells.index.repeat(counts)]
    likelihoods = joint.presence_only("boats", seen, cells, intensity, on="pod")
    return joint.fit(likelihoods, {"intensity": joint.Values(joint.exp(intensity), cells)})


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_maps_match_the_gamma_posterior(fit):
    """With a rate for each cell, each has a gamma posterior, and a mark's share of the sightings a beta."""
    use = joint.space_use(fit, "intensity", mark="pod", draws=2000, quantile=0.8)
    rates = np.random.default_rng(1).gamma(COUNTS, RATES / COUNTS, (100_000, 6)).reshape(-1, 2, 3)
    density = rates / (rates @ [1, 1, 2])[..., None]
    cells, flat = use.cells, density.reshape(-1, 6)
    np.testing.assert_allclose(cells["utilisation"], flat.mean(axis=0), rtol=0.005)
    np.testing.assert_allclose(cells["se"], flat.std(axis=0), rtol=0.06)
    np.testing.assert_allclose(
        cells[["lower", "upper"]].T, np.quantile(flat, [0.025, 0.975], axis=0), rtol=0.015
    )
    np.testing.assert_allclose(cells["home_range"], [330 / 930, 0, 630 / 930, 0, 0.6, 0.8], atol=0.003)
    shares = (rates / rates.sum(axis=1, keepdims=True)).reshape(-1, 6)
    np.testing.assert_allclose(cells["mark_probability"], shares.mean(axis=0), atol=0.003)
    np.testing.assert_allclose(cells["mark_se"], shares.std(axis=0), rtol=0.06)
    centres = density @ [1, 3, 10]
    np.testing.assert_allclose(use.centres["x"], centres.mean(axis=0), atol=0.005)
    np.testing.assert_allclose(use.centres["x_se"], centres.std(axis=0), rtol=0.06)


def test_exceedance_is_over_the_area_and_not_the_cells(fit):
    def exceedance(**options):
        return joint.space_use(fit, "intensity", draws=2000, **options).cells["exceedance"]

    chance = stats.beta.cdf(0.5, 330, 300)
    np.testing.assert_allclose(
        exceedance(mark="pod", quantile=0.7), [chance, 1 - chance, 0, 1, 0, 0], atol=0.025
    )
    np.testing.assert_array_equal(exceedance(mark="pod", quantile=0.45), [1, 1, 0, 1, 1, 0])
    np.testing.assert_array_equal(exceedance(by="pod", quantile=0.6, pooled=True), [1, 1, 0, 1, 0, 0])


def test_the_population_is_the_sum_of_its_marks(fit):
    cells = joint.space_use(fit, "intensity", mark="pod", combined=True).cells
    summed = RATES.reshape(2, 3).sum(axis=0)
    np.testing.assert_allclose(cells["utilisation"], summed / (summed @ [1, 1, 2]), rtol=0.005)
    assert "pod" not in cells and "mark_probability" not in cells


def test_draws_of_effort_widen_the_maps_as_a_fit_to_each_would(fit):
    rng = np.random.default_rng(2)
    efforts = CELLS["effort"].to_numpy() * rng.lognormal(0, [0.1, 0.05, 0.2, 0, 0, 0], (1000, 6))
    use = joint.space_use(fit, "intensity", mark="pod", refits=fit.refit({"boats": {"effort": efforts}}))
    rates = rng.gamma(COUNTS, 1 / (np.tile(efforts, (50, 1)) * CELLS["area"].to_numpy())).reshape(-1, 2, 3)
    density = (rates / (rates @ [1, 1, 2])[..., None]).reshape(-1, 6)
    np.testing.assert_allclose(use.cells["utilisation"], density.mean(axis=0), rtol=0.01)
    np.testing.assert_allclose(use.cells["se"], density.std(axis=0), rtol=0.08)


def test_checks_pass_a_true_model_and_fail_a_false_one(fit):
    true = joint.assess(fit, {"boats": "pod"})
    deviance = -2 * np.sum(special.xlogy(COUNTS, COUNTS) - COUNTS - special.gammaln(COUNTS + 1))
    assert true.effective_parameters == pytest.approx(6, abs=0.4)
    assert true.dic == pytest.approx(deviance + 12, abs=0.8)
    totals = true.totals["boats"]
    assert list(totals["observed"]) == [1530, 1000]
    limits = stats.nbinom.ppf([[0.025], [0.975]], [1530, 1000], 0.5)
    np.testing.assert_allclose(totals[["lower", "upper"]].T, limits, rtol=0.012)
    assert true.discrepancies["boats"] == pytest.approx(0.5, abs=0.06)
    with pytest.warns(DensurfWarning, match="The totals of 'boats' fit worse"):
        false = joint.assess(fitted("pod"), {"boats": ["pod", "site"]}, draws=200)
    assert false.dic > true.dic + 100
    assert (false.totals["boats"]["p_value"] < 0.02).sum() >= 4


def test_results_are_saved_and_loaded(fit, tmp_path):
    use = joint.space_use(fit, "intensity", mark="pod", draws=20)
    for result in (
        use,
        joint.space_use(fit, "intensity", mark="pod", combined=True, draws=20),
        joint.assess(fit),
    ):
        result.save(tmp_path / "result.h5")
        assert str(type(result).load(tmp_path / "result.h5")) == str(result)
    checks = joint.assess(fit, {"boats": ["pod", "x"]}, draws=50)
    use.save(tmp_path / "use.h5")
    checks.save(tmp_path / "checks.h5")
    pd.testing.assert_frame_equal(joint.SpaceUse.load(tmp_path / "use.h5").cells, use.cells)
    pd.testing.assert_frame_equal(
        joint.Assessment.load(tmp_path / "checks.h5").totals["boats"], checks.totals["boats"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantity": "intensty"}, "Did you mean 'intensity'"),
        ({"mark": None}, "name those columns in `mark` and `by`"),
        ({"mark": "pods"}, "no column 'pods'"),
        ({"mark": "site", "by": "pod"}, "not listed for every 'site'"),
        ({"mark": None, "combined": True}, "Give `mark`"),
        ({"quantile": 70}, "between 0 and 1"),
        ({"draws": 1}, "whole number from 2"),
    ],
)
def test_bad_input_is_refused(fit, options, message):
    with pytest.raises(InputError, match=message):
        joint.space_use(fit, **{"quantity": "intensity", "mark": "pod"} | options)


def test_refits_of_another_model_and_unknown_likelihoods_are_refused(fit):
    with pytest.raises(InputError, match="not of this fit"):
        joint.space_use(fit, "intensity", mark="pod", refits=fitted("pod").bootstrap(3))
    with pytest.raises(InputError, match="Did you mean 'boats'"):
        joint.assess(fit, {"boat": "pod"})
