"""Each remedy is followed on a case that triggers it, and the estimate must be the better for it.

Those for separation and for a small basis are followed in test_checks.py.
"""

import numpy as np
import pytest

import densurf
from densurf import SPDE, ThinPlate
from tests.beluga import real_survey, reference
from tests.model.advice import followed
from tests.surveys import (
    beluga,
    cells,
    failed,
    fit,
    message,
    plots,
    poisson_survey,
    quietly,
    survey_of,
    waves,
)


def total_of(density, grid=None):
    grid = cells() if grid is None else grid
    return float(density(grid) @ grid["area"])


def error(fitted, truth):
    return abs(np.log(fitted.abundance().abundance / truth))


def grave(fitted):
    return {check.name for check in fitted.checks if check.grave}


def clumped(seed, count=300, shape=0.25):
    segments, rng = plots(count, seed), np.random.default_rng([seed, 5])
    return survey_of(segments, rng.poisson(5 * waves(segments) * rng.gamma(shape, 1 / shape, count)))


@pytest.mark.slow
def test_a_wider_family_makes_the_interval_of_overdispersed_counts_cover():
    truth, before, after = 5 * total_of(waves), [], []
    for seed in range(12):
        fitted = fit(clumped(seed), ThinPlate(k=10))
        for covered, each in ((before, fitted), (after, followed(fitted, "family"))):
            low, high = each.abundance().interval
            covered.append(low < truth < high)
    assert sum(before) <= 6
    assert sum(after) >= 11


def test_a_field_that_has_taken_up_overdispersion_is_given_a_family_and_priors():
    fitted, truth = fit(clumped(1, shape=0.1), SPDE(max_edge=5)), 5 * total_of(waves)
    assert {"short_range", "correction"} <= grave(fitted)
    for name in ("short_range", "correction"):
        refit = followed(fitted, name)
        assert not grave(refit)
        assert error(refit, truth) < 0.3 < 0.7 < error(fitted, truth)


def test_a_mesh_is_refined_only_as_far_as_the_data_can_fill_it():
    def ripples(table):
        return 4 * np.exp(1.2 * np.sin(table["x"] / 5) * np.cos(table["y"] / 5)).to_numpy()

    grid = cells(50)
    fitted = fit(poisson_survey(ripples, segments=plots(900), grid=grid), SPDE(max_edge=14), family="tweedie")
    refit = followed(fitted, "short_range")
    assert 3 < refit.problem.bases[0].max_edge < 10
    before, after = (np.abs(each.cells["density"] - ripples(grid)).mean() for each in (fitted, refit))
    assert after < 0.7 * before


def test_the_false_peak_of_a_tweedie_on_whole_numbers_is_left_for_a_count_family():
    survey = poisson_survey()
    fitted = fit(survey, ThinPlate(k=20), family="tweedie")
    refit, right = followed(fitted, "bound"), fit(survey, ThinPlate(k=20))
    assert "false peak" in message(fitted, "bound")
    assert not grave(refit)
    assert refit.abundance().cv == pytest.approx(right.abundance().cv, rel=0.05)


def test_a_false_peak_on_multiples_of_a_step_is_left_by_holding_the_power():
    segments = plots()
    amounts = 0.37 * np.random.default_rng(3).poisson(waves(segments))
    fitted = fit(survey_of(segments, amounts), ThinPlate(k=20), family="tweedie")
    refit = followed(fitted, "bound")
    assert grave(fitted) and not grave(refit)
    assert fitted.log_likelihood > refit.log_likelihood + 50
    assert error(refit, 0.37 * total_of(waves)) < 2 * refit.abundance().cv


def test_amounts_without_zeros_are_sent_to_the_gamma_family():
    segments = plots()
    amounts = waves(segments) * np.random.default_rng(4).lognormal(0, 1, len(segments))
    fitted = fit(survey_of(segments, amounts), ThinPlate(k=20), family="tweedie")
    refit = followed(fitted, "bound")
    assert (refit.problem.family.name, failed(refit)) == ("gamma", set())
    assert refit.aic < fitted.aic + 1


def test_a_negative_binomial_at_its_bound_loses_nothing_as_a_poisson():
    survey = survey_of(plots(), np.random.default_rng(5).binomial(10, 0.4, 300))
    fitted = fit(survey, family="negative_binomial")
    assert "poisson family is simpler" in message(fitted, "bound")
    simpler = fit(survey).abundance()
    assert (simpler.abundance, simpler.cv) == pytest.approx(
        (fitted.abundance().abundance, fitted.abundance().cv), 1e-2
    )


def test_priors_give_a_collapsed_field_a_cv_that_allows_for_unseen_ground():
    segments = plots().assign(x=lambda table: table["x"] / 2)
    fitted = fit(survey_of(segments, np.random.default_rng(1).binomial(2, 0.06, 300)), SPDE(max_edge=12))
    assert followed(fitted, "variance").abundance().cv > 1.05 * fitted.abundance().cv


def hump(table):
    return np.exp(2.5 - 2 * ((table["x"] - 50) / 22) ** 2).to_numpy()


def western_survey(grid=None):
    return poisson_survey(hump, segments=plots().assign(x=lambda table: table["x"] / 2), grid=grid)


def test_a_spline_that_climbs_off_the_survey_is_replaced_by_a_field():
    grid = cells()[cells()["x"] < 60]
    fitted, truth = fit(western_survey(grid), ThinPlate(k=4)), total_of(hump, grid)
    assert "extrapolation" in grave(fitted)
    assert error(followed(fitted, "extrapolation"), truth) < error(fitted, truth) / 2


def test_priors_rein_in_a_field_that_acts_as_a_trend():
    def slope(table):
        return np.exp(np.minimum(table["x"], 50) / 12 - 2).to_numpy()

    survey = poisson_survey(slope, segments=plots().assign(x=lambda table: table["x"] / 2))
    fitted, truth = fit(survey, SPDE(max_edge=12)), total_of(slope)
    assert error(followed(fitted, "long_range"), truth) < error(fitted, truth)


def test_a_trimmed_grid_has_its_true_total():
    west = cells()[cells()["x"] < 50]
    assert "Trim the grid" in message(fit(western_survey(), ThinPlate(k=10)), "extrapolation")
    refit = fit(western_survey(west), ThinPlate(k=20))
    assert not grave(refit)
    assert error(refit, total_of(hump, west)) < 0.08


def test_leaving_out_a_twin_term_restores_the_errors():
    segments = plots().assign(day=np.arange(300) % 15, crew=np.arange(300) % 15)
    levels = np.exp(np.random.default_rng(7).normal(1, 0.6, 15))
    survey = survey_of(
        segments, np.random.default_rng(8).poisson(levels[segments["day"]]), cells().assign(day=0, crew=0)
    )
    terms = [densurf.RandomIntercept(on=column) for column in ("day", "crew")]
    assert "Leave one out" in message(fit(survey, *terms), "hessian")
    refit = fit(survey, terms[0])
    assert "hessian" not in failed(refit)
    assert next(iter(refit.terms.values()))["sd"] == pytest.approx(np.log(levels).std(), rel=0.2)


@pytest.mark.study
def test_the_wider_interval_covers_more_often_with_few_sightings():
    usual, wider = 0, 0
    for seed in range(150):
        rng = np.random.default_rng([seed, 9])
        counts = rng.poisson(0.1, 60) * rng.gamma(1, 5, 60)
        if np.count_nonzero(counts) > 2:
            fitted = fit(survey_of(plots(60), counts), family=densurf.Tweedie(power=1.5))
            assert "small_sample_interval" in message(fitted, "few_sightings")
            for_usual, for_wider = fitted.abundance().interval, densurf.small_sample_interval(fitted)
            usual += not for_usual[0] < 5000 < for_usual[1]
            wider += not for_wider[0] < 5000 < for_wider[1]
    assert wider <= usual / 2 < usual


@pytest.mark.parametrize("edge", [12, 30])
def test_the_belugas_are_never_sent_to_a_mesh_that_runs_wild(reference_data, edge):
    fitted = beluga(reference_data, SPDE(max_edge=edge), 2022)
    refit = followed(fitted, "short_range")
    published = [
        each["abundance"]
        for each in reference(reference_data / "beluga")["2022"].values()
        if each["abundance"] < 3e4
    ]
    assert failed(refit) == set()
    assert min(published) < refit.abundance().abundance < 1.2 * max(published)
    assert not any("tweedie family" in check.remedy for check in fitted.checks)


def test_a_fit_with_a_grave_failure_has_no_weight_and_leads_an_ensembles_warnings(reference_data):
    fits = {f"{edge} km": beluga(reference_data, SPDE(max_edge=edge), 2022) for edge in (12, 45)}
    assert fits["12 km"].aic < fits["45 km"].aic - 10
    with pytest.warns(densurf.DensurfWarning, match="gets no weight: '12 km'"):
        ranking = densurf.rank_fits(fits)
    assert list(ranking["weight"].items()) == [("45 km", 1.0), ("12 km", 0.0)]
    assert "grave failure: '12 km'" in repr(quietly(densurf.ensemble, fits)).splitlines()[0]


def test_the_harp_seals_come_into_the_papers_interval(reference_data):
    survey, _ = real_survey(reference_data / "seals" / "hooded.toml", response="harp")
    fitted = fit(survey, SPDE(max_edge=8))
    assert fitted.abundance().abundance > 1e6
    assert 69_267 < followed(fitted, "family", "precision").abundance().abundance < 357_185
    assert 69_267 < quietly(densurf.recommended, fitted).abundance < 357_185
