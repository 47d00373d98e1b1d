import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from densurf._support.errors import DensurfWarning, InputError
from densurf.distance.detection import Detection, fit_detection, rank_detections
from tests.distance.distance_surveys import as_survey, from_distances, half_normal_quantiles, simulated

COSINES = {"series": "cosine", "orders": [2, 3]}
SPREAD = half_normal_quantiles(100)
EVEN = np.linspace(0.1, 1, 40)


def streams(count):
    return np.random.default_rng(5).spawn(count)


@pytest.fixture(scope="module")
def survey():
    return simulated(1, chance=lambda a: 1 - np.exp(-((a["distance"] / (0.5 - 0.1 * a["beaufort"])) ** -3.0)))


@pytest.fixture(scope="module")
def detection(survey):
    return fit_detection(survey, key="hazard_rate", formula="beaufort", truncation=1)


@pytest.mark.parametrize("options", [{"key": "hazard_rate"}, {"adjustments": {"orders": [2]}}])
@pytest.mark.filterwarnings("ignore:Left free")
def test_units_covariate_scale_and_row_order_do_not_matter(survey, options):
    table = survey.observations
    plain = fit_detection(from_distances(table["distance"], z=table["beaufort"]), formula="z", **options)
    moved = from_distances(1000 * table["distance"][::-1], z=4e6 + 1e3 * table["beaufort"][::-1], units="m")
    other = fit_detection(moved, formula="z", **options)
    assert other.average_p == pytest.approx(plain.average_p, rel=1e-5)
    assert other.average_p_cv == pytest.approx(plain.average_p_cv, rel=1e-4)
    assert other.log_likelihood + other.n * np.log(1000) == pytest.approx(plain.log_likelihood, abs=1e-5)
    drawn = [
        fit.probability(pd.DataFrame({"z": [z]}), fit.draws(streams(3)))
        for fit, z in ((plain, 1), (other, 4.001e6))
    ]
    np.testing.assert_allclose(*drawn, rtol=1e-4)


def test_a_member_does_not_depend_on_its_batch(survey, detection):
    parameters = detection.draws(streams(700))
    parameters[3, 0] = 0.0
    together = detection.probability(survey.segments, parameters)
    weights = np.random.default_rng(0).poisson(1.0, (5, len(survey.observations)))
    refits = detection.refit(weights)[0]
    for member in (0, 3, 4):
        np.testing.assert_array_equal(
            together[member], detection.probability(survey.segments, parameters[member])
        )
        np.testing.assert_allclose(refits[member], detection.refit(weights[[member]])[0][0], rtol=1e-12)
    np.testing.assert_array_equal(parameters[4], detection.draw(streams(5)[4]))


def test_a_refit_equals_a_fit_to_the_repeated_sightings(survey, detection):
    weights = np.random.default_rng(0).poisson(1.0, len(survey.observations))
    rows = survey.observations.iloc[np.repeat(np.arange(len(weights)), weights)].reset_index()
    resample = from_distances(rows["distance"], beaufort=rows["beaufort"])
    cold = fit_detection(resample, key="hazard_rate", formula="beaufort", truncation=1)
    parameters, converged = detection.refit(np.array([weights, 0 * weights]))
    np.testing.assert_allclose(parameters[0], cold.estimates, atol=1e-4)
    assert converged.tolist() == [True, False]


def test_a_level_missing_from_a_resample_keeps_its_scale(survey):
    fit = fit_detection(survey, formula="factor(beaufort)", truncation=1)
    parameters, converged = fit.refit((survey.observations["beaufort"].to_numpy() != 0)[None] * 2.0)
    assert converged[0]
    np.testing.assert_allclose(parameters[0], fit.estimates, atol=1e-3)


def test_draws_have_the_estimates_covariance(detection):
    draws = detection.draws(streams(4000))
    errors = detection.standard_errors
    np.testing.assert_allclose((draws.mean(axis=0) - detection.estimates) / errors, 0, atol=0.06)
    np.testing.assert_allclose(
        (np.cov(draws.T) - detection.covariance) / np.outer(errors, errors), 0, atol=0.08
    )


def test_draws_are_not_wild_where_detection_hardly_falls():
    survey = from_distances(half_normal_quantiles(100, scale=2.5))
    fit = fit_detection(survey, truncation=1)
    p = fit.probability(survey.segments, fit.draws(streams(300)))
    rng = np.random.default_rng(0)
    resampled = fit.probability(survey.segments, fit.refit(rng.multinomial(100, [0.01] * 100, 300))[0])
    assert np.std(1 / p) == pytest.approx(np.std(1 / resampled), rel=0.25)


def test_a_shape_on_its_bound_is_flagged_keeps_its_variance_and_bounds_its_draws():
    with pytest.warns(DensurfWarning, match="lower limit of 1"):
        fit = fit_detection(from_distances(np.linspace(0.03, 1, 300) ** 1.6), key="hazard_rate")
    assert fit.estimates[0] == 0
    assert fit.standard_errors[0] > 0.05
    shapes = fit.draws(streams(100))[:, 0]
    assert shapes.min() >= 0
    assert shapes.max() > 0.05


@pytest.mark.parametrize("key", ["half_normal", "hazard_rate"])
@pytest.mark.parametrize("flat", ["a", "z"])
def test_a_level_seen_equally_at_all_distances_gives_the_limiting_fit(key, flat):
    survey = from_distances([*SPREAD, *EVEN], kind=["m"] * 100 + [flat] * 40)
    with pytest.warns(DensurfWarning, match=f"kind = '{flat}', so its scale runs to infinity"):
        fit = fit_detection(survey, key=key, formula="kind", truncation=1)
    alone = fit_detection(from_distances(SPREAD), key=key, truncation=1)
    levels = pd.DataFrame({"kind": ["m", flat]})
    np.testing.assert_allclose(fit.probability(levels), [alone.average_p, 1], rtol=1e-3)
    assert fit.cv(levels, np.array([1.0, 0.0])) == pytest.approx(alone.average_p_cv, rel=0.01)
    assert fit.summary()["coefficients"][fit.names[-1]]["se"] is None
    p = fit.probability(levels, fit.draws(streams(200)))
    assert p[:, 1].min() > 0.9
    assert np.std(np.log(p[:, 0])) == pytest.approx(alone.average_p_cv, rel=0.3)


def test_no_fall_at_all_gives_a_strip():
    with pytest.warns(DensurfWarning, match="runs to infinity"):
        fit = fit_detection(from_distances(EVEN), truncation=1)
    assert fit.average_p == pytest.approx(1, abs=1e-4)
    json.dumps(fit.summary(), allow_nan=False)


def test_a_level_with_one_sighting_is_named_and_leaves_no_cv():
    survey = from_distances([*SPREAD, 0.3], kind=["common"] * 100 + ["rare"])
    with pytest.warns(DensurfWarning) as caught:
        fit = fit_detection(survey, formula="kind", truncation=1)
    assert "kind = 'rare' has only 1 sighting" in str(caught[0].message)
    summary = fit.summary()
    assert summary["average_p_cv"] is summary["coefficients"]["kind[rare]"]["se"] is None
    assert summary["coefficients"]["Intercept"]["se"] == pytest.approx(0.08, rel=0.2)
    assert not fit.has_variance


@pytest.mark.parametrize(
    "options",
    [
        {"adjustments": COSINES},
        {"adjustments": COSINES, "formula": "z", "left_truncation": 0.1},
        {"adjustments": {"series": "hermite", "orders": [4]}},
        {"key": "uniform", "adjustments": {"series": "polynomial", "orders": [2, 4]}},
        {"key": "hazard_rate", "adjustments": {"series": "cosine", "orders": [2]}},
    ],
)
@pytest.mark.filterwarnings("ignore:The hazard-rate shape", "ignore:The detection key")
@pytest.mark.filterwarnings("ignore:The detection function expects")
@pytest.mark.filterwarnings("ignore:No sighting is beyond")
def test_a_hump_in_the_distances_never_lifts_the_curve(options):
    distances = stats.beta.ppf(np.linspace(0.005, 0.995, 120), 2.5, 4)
    survey = from_distances(distances, z=np.arange(120) % 2 + distances.round())
    with pytest.warns(DensurfWarning, match="constrained"):
        fit = fit_detection(survey, truncation=1, **options)
    form, x = fit.likelihood.curve, np.linspace(0, 1, 301)
    for parameters in [fit.estimates, *fit.draws(streams(8))]:
        for row in fit.likelihood.rows:
            curve = form.value(x, form.settings(parameters[None], row[None]))[0]
            assert curve[0] == 1
            assert np.diff(curve).max() < 1e-5
            assert curve.min() > -1e-5


@pytest.mark.filterwarnings("ignore:Left free")
def test_orders_are_chosen_by_aic():
    distances = np.concatenate([half_normal_quantiles(200, 0.12), half_normal_quantiles(300, 0.6)])
    survey = from_distances(distances)
    chosen = fit_detection(survey, truncation=1, adjustments={"series": "cosine"})
    assert chosen.names[1] == "cosine[2]"
    assert chosen.aic < fit_detection(survey, truncation=1).aic - 10
    assert fit_detection(from_distances(SPREAD), truncation=1, adjustments={}).names == ("Intercept",)


def test_truncation_by_percentage():
    fit = fit_detection(from_distances(SPREAD), truncation="5%", left_truncation="10%")
    assert (fit.n, fit.left, fit.right) == (85, *np.quantile(SPREAD, [0.1, 0.95]))


def test_recorded_bins_equal_bins_cut_from_distances():
    distances, edges = SPREAD.round(2), np.array([0, 0.1, 0.25, 0.5, 1])
    index = pd.cut(distances, edges, include_lowest=True, labels=False)
    recorded = fit_detection(from_distances(distbegin=edges[index], distend=edges[index + 1]))
    cut = fit_detection(from_distances(distances), bins=edges)
    assert recorded.summary() == cut.summary()
    masses = np.diff(stats.norm.cdf(edges, scale=np.exp(cut.estimates[0])))
    peer = stats.chisquare(np.bincount(index), 100 * masses / masses.sum(), ddof=1)
    tests = cut.summary()["goodness_of_fit"]
    assert list(tests) == ["chi_squared"]
    assert (tests["chi_squared"]["statistic"], tests["chi_squared"]["p"]) == pytest.approx(tuple(peer))


def test_cramer_von_mises_matches_scipy():
    survey = simulated(3, chance=lambda a: np.exp(-2.5 * a["distance"]))
    fit = fit_detection(survey, truncation=1)
    scale = np.exp(fit.estimates[0])
    peer = stats.cramervonmises(fit.distances, stats.truncnorm(0, 1 / scale, scale=scale).cdf)
    found = fit.summary()["goodness_of_fit"]["cramer_von_mises"]
    assert found["statistic"] == pytest.approx(peer.statistic)
    assert found["p"] == pytest.approx(peer.pvalue, abs=1e-3)
    assert 0.001 < found["p"] < 0.5


@pytest.mark.parametrize("transect", ["line", "point"])
def test_curves_density_and_simulated_distances_agree(transect):
    survey = simulated(2, 8, transect=transect)
    fit = fit_detection(survey, formula="beaufort", left_truncation=0.1, truncation=0.9)
    x = np.linspace(0.1, 0.9, 401)
    assert integrate.simpson(fit.density(x), x=x) == pytest.approx(1)
    calm = pd.DataFrame({"beaufort": np.zeros(len(x))})
    g = np.exp(-(x**2) / (2 * np.exp(2 * fit.estimates[0])))
    np.testing.assert_allclose(fit.curve(x, calm)[0], g)
    np.testing.assert_allclose(fit.probability_at(x, calm), g)
    mass = integrate.cumulative_trapezoid(g * x ** (transect == "point"), x, initial=0)
    drawn = fit.sample_distances(calm, np.random.default_rng(0))
    assert stats.kstest(drawn, lambda d: np.interp(d, x, mass / mass[-1])).pvalue > 0.05


def test_a_radial_distance_of_zero_is_fitted_and_flagged():
    radii = stats.rayleigh.ppf(np.linspace(0, 0.95, 80), scale=0.3)
    with pytest.warns(DensurfWarning, match="exactly 0"):
        fit = fit_detection(from_distances(radii, transect="point"), truncation=3)
    assert np.exp(2 * fit.estimates[0]) == pytest.approx(np.mean(radii**2) / 2, rel=1e-4)
    assert np.isfinite(fit.aic)


def test_a_covariate_that_the_segments_lack_points_to_horvitz_thompson():
    survey = from_distances(SPREAD, size=1.0 + np.arange(100) % 7)
    with pytest.raises(InputError, match=r"'size'.*horvitz_thompson"):
        fit_detection(survey, formula="log(size)").probability(survey.segments)


def test_segments_use_their_own_covariates_and_an_unseen_level_is_refused(survey):
    fit = fit_detection(survey, formula="factor(beaufort)")
    p = fit.probability(pd.DataFrame({"Beaufort": [2, 0]}))
    assert p[0] < 0.8 * p[1]
    with pytest.raises(InputError, match=r"never saw \('5'\)"):
        fit.probability(pd.DataFrame({"beaufort": [5]}))


@pytest.mark.filterwarnings("ignore:.*too few to estimate abundance")
def test_no_sightings_is_said_plainly(survey):
    with pytest.raises(InputError, match="no sightings"):
        fit_detection(
            as_survey(
                survey.segments.drop(columns="Region.Label"),
                pd.DataFrame(columns=["Sample.Label", "distance"]),
            )
        )


@pytest.mark.parametrize(
    ("distances", "options", "message"),
    [
        ([0.2], {}, "only one sighting"),
        (SPREAD + 5, {"truncation": 1}, "no sightings between 0 and 1 km"),
        (SPREAD, {"bins": [0, 1]}, "single distance bin"),
        (SPREAD, {"bins": [0, 1, 2, 3]}, "single distance bin"),
        (SPREAD, {"bins": [0, 0.5, 1], "key": "hazard_rate"}, "2 distance bins can determine at most 1"),
        (SPREAD, {"bins": [0, 0.5, 0.4]}, "rising edges"),
        (SPREAD, {"bins": [0, 0.5, 1], "truncation": 0.7}, "not one of the edges"),
        (SPREAD, {"key": "hazard"}, "Did you mean 'hazard_rate'"),
        (SPREAD, {"key": "uniform", "formula": "distance"}, "no scale"),
        (SPREAD, {"truncation": "far"}, "neither a distance nor a percentage"),
        (SPREAD, {"truncation": "100%"}, "under 100%"),
        (SPREAD, {"truncation": 0.3, "left_truncation": 0.5}, "left_truncation < truncation"),
        (SPREAD, {"adjustments": {"series": "cos"}}, "Did you mean 'cosine'"),
        (SPREAD, {"adjustments": {"order": [2]}}, "Did you mean 'orders'"),
        (SPREAD, {"adjustments": {"series": "hermite", "orders": [3]}}, "even numbers"),
        (SPREAD, {"observers": "trial"}, "need a column 'observer'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too few to estimate abundance")
def test_bad_input_is_refused(distances, options, message):
    with pytest.raises(InputError, match=message):
        fit_detection(from_distances(distances), **options)


def test_truncation_inside_a_recorded_bin_is_refused():
    with pytest.raises(InputError, match="falls inside the bin"):
        fit_detection(from_distances(distbegin=[0, 0, 1, 2], distend=[1, 1, 2, 4]), truncation=3)


def test_state_round_trip(survey):
    fit = fit_detection(
        survey, formula="factor(beaufort)", bins=[0, 0.2, 0.4, 0.7, 1], adjustments={"orders": []}
    )
    again = Detection.from_state(fit.to_state())
    assert (again.summary(), str(again)) == (fit.summary(), str(fit))
    np.testing.assert_array_equal(again.draws(streams(2)), fit.draws(streams(2)))


def test_ranking_puts_the_true_model_first_and_lists_a_failure_last(survey, detection):
    candidates = [{"formula": "wind"}, {"key": "uniform"}, {}, detection]
    with pytest.warns(DensurfWarning, match="is not ranked"):
        table = rank_detections(survey, candidates, truncation=1)
    assert table["model"].tolist()[:3] == ["hazard_rate ~ beaufort", "half_normal", "uniform"]
    assert table["delta_aic"][1] == pytest.approx(fit_detection(survey, truncation=1).aic - detection.aic)
    assert table["cramer_von_mises_p"][0] > 0.05 > 1e-6 > table["chi_squared_p"][2]
    assert "'wind'" in table["warnings"][3]


@pytest.mark.parametrize("other", [{"truncation": 0.8}, {"bins": [0, 0.2, 0.5, 1]}])
def test_ranking_declines_fits_to_different_distances(survey, other):
    with pytest.raises(InputError, match="different distances"):
        rank_detections(survey, [{}, other], truncation=1)
