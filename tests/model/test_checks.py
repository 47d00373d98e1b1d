"""Each check speaks when its fault is built into a survey, and is silent when it is not."""

import math
from dataclasses import replace

import numpy as np
import pytest

import densurf
from densurf._support.storage import read_state, write_state
from densurf.model.check import CHECKS
from densurf.model.checks.parameters import check_parameters
from densurf.model.fit_checks import evidence_of
from densurf.model.surface_checks import check_surface
from tests.surveys import (
    cells,
    failed,
    fit,
    message,
    plots,
    poisson_survey,
    survey_of,
    waves,
)

FIELD = densurf.SPDE(max_edge=12)


def zoned(table):
    return table.assign(zone=np.where(table["x"] < 30, "a", np.where(table["x"] < 60, "b", "c")))


def assert_like_a_plain_mean(fitted, tolerance):
    counts, total = fitted.observed, fitted.abundance()
    assert total.abundance == pytest.approx(1e4 * counts.mean(), rel=tolerance)
    assert total.cv == pytest.approx(counts.sum() ** -0.5, rel=10 * tolerance)


@pytest.mark.parametrize(
    "term", [densurf.SPDE(max_edge=6), densurf.ThinPlate(k=40)], ids=["spde", "thin_plate"]
)
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_sound_model_passes_every_check(term, method):
    survey = poisson_survey(lambda table: np.exp(np.sin(table["x"] / 10) * np.cos(table["y"] / 20)))
    assert fit(survey, term, method=method).warnings == ()


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_field_without_variance_gives_the_homogeneous_fit(method):
    fitted = fit(poisson_survey(lambda table: 2.0), FIELD, method=method)
    assert failed(fitted) == {"variance"}
    assert_like_a_plain_mean(fitted, 1e-3)


def test_a_random_intercept_without_variance_is_flagged():
    survey = survey_of(plots(), np.arange(300) // 10 % 4)
    fitted = fit(survey, densurf.RandomIntercept(on="Transect.Label", absent="zero"))
    assert failed(fitted) == {"variance"}
    assert_like_a_plain_mean(fitted, 1e-3)


def test_one_level_of_a_field_can_lose_its_variance():
    segments = plots(600).assign(side=np.tile(np.repeat(["calm", "wild"], 10), 30))
    wild = np.random.default_rng(0).poisson(3 * waves(segments) ** 2)
    survey = survey_of(segments, np.where(segments["side"] == "wild", wild, 3), cells().assign(side="wild"))
    fitted = fit(survey, densurf.By(term=FIELD, by="side"), formula="side")
    assert "[calm]" in message(fitted, "variance")
    assert "[wild]" not in message(fitted, "variance")


def test_a_range_under_the_mesh_spacing_leaves_a_usable_total():
    survey = poisson_survey(lambda table: 3 * np.exp(np.random.default_rng(3).normal(0, 0.6, len(table))))
    fitted = fit(survey, FIELD)
    assert failed(fitted) == {"short_range"}
    assert fitted.abundance().abundance == pytest.approx(3e4 * math.exp(0.18), rel=0.1)
    assert 0.02 < fitted.abundance().cv < 0.1


def test_a_range_past_the_extent_leaves_a_usable_total():
    survey = poisson_survey(lambda table: np.exp(table["x"] / 50))
    fitted, trend = fit(survey, FIELD), fit(survey, formula="x").abundance()
    assert failed(fitted) == {"long_range"}
    assert fitted.abundance().abundance == pytest.approx(trend.abundance, rel=trend.cv)
    assert fitted.abundance().cv == pytest.approx(trend.cv, rel=0.05)
    assert not failed(fit(survey, densurf.SPDE(max_edge=12, range=300)))


def test_a_tweedie_power_at_its_bound_suggests_the_family_and_can_be_fixed():
    survey = poisson_survey(lambda table: 2.0)
    with pytest.warns(densurf.DensurfWarning, match="Tweedie power is 1.01.*poisson"):
        fitted = densurf.fit(survey)
    assert_like_a_plain_mean(fitted, 3e-3)
    assert "Warning: The Tweedie power" in str(fitted)
    held = fit(survey, family=densurf.Tweedie(power=1.2))
    assert "bound" not in failed(held)
    assert held.family_parameters["power"] == pytest.approx(1.2)


def test_a_tweedie_power_at_its_upper_bound_suggests_gamma():
    survey = survey_of(plots(), np.random.default_rng(0).lognormal(0, 1, 300))
    assert "gamma" in message(fit(survey, family="tweedie"), "bound")


def test_a_negative_binomial_of_poisson_counts_is_flagged():
    fitted = fit(survey_of(plots(), np.arange(300) % 4), family="negative_binomial")
    assert failed(fitted) == {"bound"}
    assert_like_a_plain_mean(fitted, 1e-3)


@pytest.mark.parametrize(("seen", "words"), [(0, "no segment has any animals"), (1, "only one segment has")])
def test_no_sightings_or_one_is_said_plainly(seen, words):
    with pytest.raises(densurf.InputError, match=words):
        fit(survey_of(plots(), 5 * (np.arange(300) < seen)), FIELD)


def test_few_sightings_point_to_the_wider_interval():
    few, enough = (fit(survey_of(plots(), 1 * (np.arange(300) < seen))) for seen in (19, 20))
    assert "Only 19 segments" in message(few, "few_sightings")
    assert not failed(enough)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", densurf.Tweedie(power=1.3)])
@pytest.mark.parametrize("level", ["a", "b"])
def test_an_empty_level_gives_the_fit_without_it(family, level):
    segments, grid = zoned(plots()), zoned(cells())
    kept = (segments["zone"] != level).to_numpy()
    counts = np.random.default_rng(0).negative_binomial(2, 2 / (2 + waves(segments))) * kept
    fitted = fit(survey_of(segments, counts, grid), formula="zone", family=family)
    without = survey_of(segments[kept], counts[kept], grid[grid["zone"] != level])
    limit = fit(without, formula="zone", family=family).abundance()
    assert failed(fitted) == {"separation"}
    assert f"No segment has animals in zone = '{level}'" in message(fitted, "separation")
    assert fitted.abundance().abundance == pytest.approx(limit.abundance, rel=1e-4)
    assert fitted.abundance().cv == pytest.approx(limit.cv, rel=1e-3)


@pytest.mark.parametrize("options", [{"method": "reml"}, {"family": "delta_gamma"}])
@pytest.mark.parametrize("terms", [(), (FIELD,)])
def test_an_empty_level_without_a_limiting_fit_is_refused(options, terms):
    survey = poisson_survey(lambda table: 2.0 * (table["zone"] != "b"), 0, zoned(plots()), zoned(cells()))
    with pytest.raises(densurf.InputError, match=r"zone = 'b'.*separation.*Merge"):
        fit(survey, *terms, formula="zone", **options)


def test_the_remedies_for_an_empty_level_work():
    survey = poisson_survey(lambda table: 2.0 * (table["zone"] != "b"), 0, zoned(plots()), zoned(cells()))
    random = fit(survey, densurf.RandomIntercept(on="zone"), method="reml")
    with_prior = fit(survey, formula="zone", priors={"zone[b]": densurf.Normal(0, 3)})
    for fitted in (random, with_prior):
        assert not failed(fitted)
        assert fitted.abundance().abundance == pytest.approx(14_000, rel=0.1)


def test_presences_that_a_covariate_divides_are_separated():
    segments = zoned(plots())
    present = (segments["zone"] == "c") | (np.arange(300) % 3 == 0)
    fitted = fit(survey_of(segments, 1 * present, zoned(cells())), formula="zone", family="bernoulli")
    assert "Every segment has animals in zone = 'c'" in message(fitted, "separation")


def test_reml_without_any_outer_parameter_is_the_plain_mean():
    assert_like_a_plain_mean(fit(poisson_survey(lambda table: 2.0), method="reml"), 1e-3)


def test_two_terms_that_do_the_same_work_leave_the_hessian_flat():
    survey = poisson_survey(lambda table: np.exp(np.sin(3.0 * table["Transect.Label"])))
    term = densurf.RandomIntercept(on="Transect.Label", absent="zero")
    assert "do not determine 'random_intercept" in message(fit(survey, term, term), "hessian")
    assert failed(fit(survey, term)) == {"absent_term"}


def test_a_saddle_is_named():
    fitted = fit(poisson_survey(), formula="x + y")
    saddle = replace(fitted.optimum, curvature=np.diag([1, -1, 1]), covariance=np.full((3, 3), np.nan))
    (check,) = check_parameters(evidence_of(replace(fitted, optimum=saddle)))
    assert "not positive definite, mainly in x" in check.symptom


def test_a_small_basis_is_flagged_until_it_grows():
    survey = poisson_survey(lambda table: 3 * np.exp(np.sin(table["x"] / 4)))
    small, large = (fit(survey, densurf.ThinPlate(on="x", k=k)) for k in (5, 40))
    assert "k-index" in message(small, "basis_size")
    assert not failed(large)


@pytest.mark.parametrize("slope", [1.0, -1.0])
def test_a_covariate_far_past_its_sampled_range_is_named(slope):
    segments = plots().assign(depth=np.random.default_rng(5).uniform(0, 100, 300))
    near, far = (cells().assign(depth=np.linspace(0, deepest, 400)) for deepest in (104, 400))

    def fitted(grid):
        survey = poisson_survey(lambda table: np.exp(slope * table["depth"] / 100), 0, segments, grid)
        return fit(survey, formula="depth")

    assert "takes 'depth' from 0 to 400, but it was sampled" in message(fitted(far), "extrapolation")
    assert not failed(fitted(near))
    with pytest.warns(densurf.DensurfWarning) as heard:
        prediction = fitted(near).predict(far)
    assert prediction.warnings == tuple(str(each.message) for each in heard)
    assert "'depth'" in message(prediction, "extrapolation")


def test_one_cell_with_a_code_for_no_data_is_found():
    segments, depths = plots().assign(depth=np.linspace(0, 100, 300)), np.full(400, 50.0)
    depths[7] = -9999
    fitted = fit(
        poisson_survey(lambda table: 2.0, 0, segments, cells().assign(depth=depths)), formula="depth"
    )
    assert "1 of 400 cells" in message(fitted, "extrapolation")


def test_new_combinations_of_sampled_values_are_found():
    rng, depth = np.random.default_rng(0), np.linspace(0, 1, 300)
    segments = plots().assign(depth=depth, warmth=depth + rng.normal(0, 0.05, 300))
    grid = cells().assign(depth=rng.uniform(0, 1, 400), warmth=rng.uniform(0.1, 0.9, 400))
    fitted = fit(poisson_survey(lambda table: 2.0, 0, segments, grid), formula="depth + warmth")
    assert "combinations of depth, warmth" in message(fitted, "extrapolation")


def test_a_grid_mostly_outside_the_survey_is_flagged():
    corner = plots().assign(x=lambda table: table["x"] / 2, y=lambda table: table["y"] / 2)
    assert "outside the surveyed area" in message(
        fit(poisson_survey(lambda table: 2.0, 0, corner)), "extrapolation"
    )


def test_a_trend_that_climbs_off_the_survey_is_flagged():
    short = plots().assign(x=lambda table: 0.9 * table["x"])
    fitted = fit(poisson_survey(lambda table: np.exp(table["x"] / 10 - 6), 0, short), formula="x")
    assert "denser than any sampled cell" in message(fitted, "extrapolation")


@pytest.mark.parametrize(
    ("spike", "changes", "names"),
    [
        (1, {}, set()),
        (1000, {}, {"concentration"}),
        (1, {"plug_in": 150.0}, {"correction"}),
        (1, {"plug_in": 900.0}, {"correction"}),
        (-50, {}, {"correction"}),
        (1, {"components": {"model": 1.2}}, {"precision"}),
        (1, {"components": {"model": math.nan}}, {"precision"}),
        (math.inf, {}, {"precision"}),
    ],
)
def test_a_nonsense_surface_is_flagged(spike, changes, names):
    fitted, abundance = fit(poisson_survey()), np.ones(400)
    abundance[
        np.argmin(np.hypot(*(cells()[["x", "y"]] - plots().loc[0, ["x", "y"]].astype(float)).to_numpy().T))
    ] = spike
    total = replace(densurf.Estimate(abundance.sum(), 1, abundance.sum(), 1, {"model": 0.1}), **changes)
    assert {check.name for check in check_surface(fitted.problem, abundance, total)} == names <= set(CHECKS)


def test_checks_survive_storage_and_reach_the_summary(tmp_path):
    corner = plots().assign(x=lambda table: table["x"] / 3)
    fitted = fit(poisson_survey(lambda table: 2.0, 0, corner), family="tweedie")
    write_state(tmp_path / "fit.h5", fitted.to_state(), kind="fit")
    restored = densurf.Fit.from_state(read_state(tmp_path / "fit.h5", kind="fit"), fitted.survey, None)
    assert restored.checks == fitted.checks
    assert [check["name"] for check in restored.summary()["checks"]] == ["bound", "extrapolation"]
