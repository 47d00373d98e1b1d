"""A joint fit in the hands of all that takes a fit, and what its sources can share."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import densurf
from densurf import joint
from densurf.simulation import JointStudy
from tests.joint.small import counted, plot

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
CELLS = plot()[0]


@pytest.fixture(scope="module")
def fit():
    likelihood, density = counted(CELLS)
    return joint.fit(likelihood, {"animals": joint.Total(joint.exp(density), CELLS, by="half")})


def test_totals_ranks_and_ensembles_are_those_of_the_same_plain_fit(fit):
    plots = CELLS.assign(area=CELLS["effort"])
    survey = densurf.read_survey(
        plots, grid=CELLS, transect="plot", response="count", units="km", regions="half"
    )
    plain = densurf.fit(survey, densurf.Exponential(range=3), family="poisson", formula="depth", method="ml")
    for polygons in (None, {"corner": shapely.box(-0.5, -0.5, 2.5, 4.5)}):
        np.testing.assert_allclose(
            *(densurf.totals(each, polygons).table for each in (fit, plain)), rtol=2e-3
        )
    assert densurf.rank_fits({"joint": fit, "plain": plain})["delta_aic"].max() < 1e-3
    assert densurf.ensemble({"a": fit, "b": fit}).abundance().cv == pytest.approx(plain.abundance().cv, 2e-3)


def test_the_draws_of_a_rate_are_its_gamma_posterior():
    plots, level = pd.DataFrame({"seen": [1, 2, 0, 2], "area": 1.0}), joint.Effects("level")
    few = joint.fit(
        joint.Likelihood("plots", plots, "seen", level), {"n": joint.Total(joint.exp(level), plots)}
    )
    drawn = densurf.predictive(few, 8000)
    np.testing.assert_allclose(drawn.abundance().interval, stats.gamma(5).ppf([0.025, 0.975]), rtol=0.08)


def test_draws_warn_where_they_disagree_with_the_fit():
    field = joint.Latent("field", densurf.Exponential(range=1, sd=2))
    blind = joint.fit(
        joint.Likelihood("counts", CELLS[:8], "count", field), {"n": joint.Total(joint.exp(field), CELLS)}
    )
    assert "draws" in [check.name for check in densurf.predictive(blind, 400).checks]


def test_residuals_and_scores_name_the_source_that_is_wrong():
    rng, level = np.random.default_rng(1), joint.Effects("level")
    table = pd.DataFrame({"even": rng.poisson(4, 150), "clumped": rng.negative_binomial(1, 0.2, 150)})
    fits = {
        family: joint.fit(
            [
                joint.Likelihood("even", table, "even", level),
                joint.Likelihood("clumped", table, "clumped", level, family),
            ]
        )
        for family in ("poisson", "negative_binomial")
    }
    tests = {
        name: each.tests["p_value"] for name, each in densurf.diagnose(fits["poisson"]).by_source.items()
    }
    assert tests["clumped"]["dispersion"] <= 0.01 < tests["even"]["dispersion"]
    scores = densurf.compare("clumped", fits, folds=3, draws=200).scores["log_score"]
    assert scores["negative_binomial"] == pytest.approx(
        -stats.nbinom.logpmf(table["clumped"], 1, 0.2).mean(), 0.02
    )
    assert scores["poisson"] > scores["negative_binomial"] + 0.3


def test_a_shared_family_is_that_of_the_pooled_rows():
    level, family = joint.Effects("level"), joint.SharedFamily("all", "negative_binomial")
    halves = [joint.Likelihood(name, rows, "count", level, family) for name, rows in CELLS.groupby("half")]
    pooled = joint.Likelihood("all", CELLS, "count", level, "negative_binomial")
    np.testing.assert_allclose(
        *(joint.fit(each).coefficients[["estimate", "se"]] for each in (halves, pooled)), 1e-3
    )


def test_a_shared_detection_function_does_not_average_its_error():
    plain, level = densurf.example_fit(), joint.Effects("level")
    sources = [joint.distance_sampling(name, plain.survey, level, plain.detection) for name in "ab"]
    one, two = (
        joint.fit(each).coefficients.loc["level Intercept", "se"] ** 2 for each in (sources[0], sources)
    )
    assert one - two == pytest.approx(0.5 / plain.observed.sum(), rel=0.02)


def test_a_study_finds_what_a_planned_source_buys():
    plots, level = pd.DataFrame({"seen": [4, 6] * 10, "area": 1.0}), joint.Effects("level")
    truth = joint.fit(
        joint.Likelihood("plots", plots, "seen", level), {"n": joint.Total(joint.exp(level), plots)}
    )
    cameras = joint.Likelihood("cameras", plots, "seen", level + np.log(3))
    measures = (
        JointStudy(truth, {"now": {"cameras": False}, "more": {}}, planned=[cameras], replicates=100)
        .run()
        .measures
    )
    np.testing.assert_allclose(measures["cv"], [0.1, 0.05], rtol=0.03)
    np.testing.assert_allclose(measures["rmse"], [0.1, 0.05], rtol=0.2)
    np.testing.assert_allclose(measures["crps"], 100 * measures["rmse"] / np.pi**0.5, rtol=0.12)


def test_observers_who_overlap_search_the_union_of_their_views():
    cells = densurf.make_grid(shapely.box(-5, -5, 5, 5), spacing=1, shape="square", units="km")
    stations = pd.DataFrame({"x": [0.0, 1.5], "y": 0.0, "time_start": [0.0, 1], "time_end": [3.0, 4]})
    effort = joint.search_effort(cells, stations=stations, radius=2, overlap="union")
    union = (shapely.Point(0, 0).buffer(2, 64) | shapely.Point(1.5, 0).buffer(2, 64)).area
    assert effort["effort"] @ effort["area"] == pytest.approx(2 * 4 * np.pi + 2 * union, rel=0.01)


def test_a_model_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("densurf._support.memory.available_bytes", lambda: 2**24)
    field = joint.Latent("field", densurf.OverTime(term=densurf.SPDE(max_edge=0.3), time="count"))
    with pytest.raises(densurf.InputError, match=r"latent values.*would need"):
        joint.fit(joint.Likelihood("counts", CELLS, "count", field))
