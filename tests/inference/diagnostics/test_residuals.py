"""Residuals, their tests, and the tables of `diagnose`."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import densurf
from densurf._support.storage import read_state, write_state
from densurf.engine.model import Batch
from densurf.inference.diagnostics import residuals
from densurf.inference.diagnostics.nearby import NearbySurfaces
from densurf.likelihoods import parts
from densurf.model.checks.scores import mean_scores
from tests.surveys import (
    cells,
    failed,
    fit,
    plots,
    poisson_survey,
    quietly,
    rejections,
    survey_of,
    waves,
)

SMOOTH = densurf.ThinPlate(k=20)
DRAWS = {
    "poisson": lambda rng, mean: rng.poisson(mean),
    "negative_binomial": lambda rng, mean: rng.negative_binomial(2, 2 / (2 + mean)),
    "tweedie": lambda rng, mean: rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean)),
    "bernoulli": lambda rng, mean: 1 * (rng.poisson(mean) > 0),
    "gamma": lambda rng, mean: rng.gamma(3, mean / 3),
    "lognormal": lambda rng, mean: mean * rng.lognormal(0, 0.5, len(mean)),
    "delta_gamma": lambda rng, mean: rng.gamma(3, mean) * (rng.random(len(mean)) < mean / (1 + mean)),
    "delta_lognormal": lambda rng, mean: rng.lognormal(np.log(mean)) * (rng.random(len(mean)) < 0.6),
}


def fitted_to(truth, family=None, *terms, **options):
    counts = DRAWS[truth](np.random.default_rng(2), waves(plots()))
    return fit(survey_of(plots(), counts), *(terms or [SMOOTH]), family=family or truth, **options)


@pytest.mark.parametrize("family", DRAWS)
def test_the_right_family_has_uniform_residuals(family):
    found = densurf.diagnose(fitted_to(family, method="reml"))
    assert stats.kstest(found.residuals["pit"], "uniform").pvalue > 0.01
    assert found.tests["p_value"].min() > 0.01
    assert ("zeros" in found.tests.index) == (family not in ("gamma", "lognormal"))
    assert found.simulations == 199
    assert found.envelope.eval("lower <= observed <= upper").mean() > 0.8


def test_residuals_are_those_of_the_distribution():
    fitted = fitted_to("poisson")
    table, counts = densurf.diagnose(fitted).residuals, stats.poisson(fitted.fitted)
    assert (table["pit"].between(counts.cdf(fitted.observed - 1), counts.cdf(fitted.observed))).all()
    assert table["quantile"].to_numpy() == pytest.approx(stats.norm.ppf(table["pit"]))
    assert np.square(table["deviance"]).sum() == pytest.approx(fitted.deviance)


@pytest.mark.parametrize(("below", "upto"), [(0, 0.7), (0.2, 0.21), (0.99, 1)])
def test_a_mean_score_is_the_mean_of_the_randomised_residual(below, upto):
    exact = integrate.quad(stats.norm.ppf, below, upto)[0] / (upto - below)
    assert mean_scores(np.array([below]), np.array([upto]))[0] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("family", ["poisson", "tweedie", "delta_gamma"])
@pytest.mark.parametrize("term", [SMOOTH, densurf.SPDE(max_edge=15)], ids=["dense", "sparse"])
def test_a_quick_refit_finds_the_engines_mode(family, term):
    fitted = fitted_to(family, family, term)
    problem, optimum, own = fitted.problem, fitted.optimum, fitted.problem.counts.batch
    responses = DRAWS[family](np.random.default_rng(9), waves(plots()))[None].astype(float)
    batch = parts.stacked(problem.family, Batch(responses, own.offset, own.weights))
    move = (
        problem.solver().evaluate(batch, optimum.theta[None], optimum.latent).mode.latent[0] - optimum.latent
    )
    exact = problem.model.design @ move
    error = NearbySurfaces(fitted).refitted(responses)[0] - optimum.eta(problem) - exact
    assert np.linalg.norm(error) < 0.05 * np.linalg.norm(exact)


def test_overdispersion_is_found_by_the_fit_and_by_the_tests():
    counts = np.random.default_rng(0).negative_binomial(0.5, 0.5 / (0.5 + 3 * waves(plots())))
    fitted = fit(survey_of(plots(), counts), SMOOTH)
    assert "family" in failed(fitted)
    assert failed(densurf.diagnose(fitted)) >= {"uniformity", "dispersion", "zeros", "outliers"}


def test_the_test_of_zeros_shows_their_number():
    fitted = fit(poisson_survey(lambda table: 1.0))
    row = densurf.diagnose(fitted).tests.loc["zeros"]
    assert row["statistic"] == pytest.approx(np.sum(fitted.observed == 0))
    assert row["expected"] == pytest.approx(np.exp(-fitted.fitted).sum(), rel=0.02)


def test_a_negative_binomials_deviance_is_explained_at_one_theta():
    fitted = fitted_to("negative_binomial")
    y, theta = fitted.observed, fitted.family_parameters["theta"]
    saturated, own, null = (
        stats.nbinom.logpmf(y, theta, theta / (theta + mean)).sum() for mean in (y, fitted.fitted, y.mean())
    )
    assert fitted.deviance_explained == pytest.approx((own - null) / (saturated - null), rel=1e-4)
    assert np.isnan(fit(survey_of(plots(), 2)).deviance_explained)


def test_underdispersion_is_told_from_overdispersion():
    found = densurf.diagnose(fit(survey_of(plots(), np.random.default_rng(0).binomial(4, 0.7, 300))))
    assert any("underdispersed" in warning for warning in found.warnings)


def test_a_missed_pattern_shows_along_transects_whatever_the_order_of_rows():
    survey = poisson_survey(lambda table: 5 * np.exp(np.sin(table["x"] / 5)))
    found = densurf.diagnose(fit(survey, family="negative_binomial"))
    assert "autocorrelation" in failed(found)
    for _, transect in found.residuals.assign(x=survey.segments["x"]).groupby("transect"):
        assert transect["along"].to_numpy() == pytest.approx(transect["x"] - transect["x"].min(), abs=0.2)


def test_levels_show_a_missed_effect():
    segments = plots().assign(depth=np.linspace(0, 1, 300), sea=np.tile(["calm", "rough", "fog"], 100))
    grid = cells().assign(depth=0.5, sea="calm")
    survey = poisson_survey(lambda table: 10 * np.exp(-8 * (table["depth"] - 0.5) ** 2), 0, segments, grid)
    table = densurf.diagnose(fit(survey, formula="depth + sea")).levels.set_index(["covariate", "level"])
    counts = survey.segments.groupby("sea", observed=True)["count"].sum()
    assert table.loc["sea", "observed"].to_dict() == counts.to_dict()
    assert table.loc["sea", "expected"].to_numpy() == pytest.approx(counts.to_numpy(), rel=1e-4)
    assert table.loc["depth"].eval("observed > upper").tolist() == [False, True, True, True, False]
    assert (table.groupby("covariate")["segments"].sum() == 300).all()


def test_extrapolation_is_measured_cell_by_cell():
    grid = cells(10).assign(depth=lambda table: table["x"])
    segments = grid[grid["x"] < 70].assign(area=1.0, **{"Sample.Label": range(70)})
    fitted = fit(poisson_survey(lambda table: np.exp(table["x"] / 30), 0, segments, grid), formula="depth")
    found, x = densurf.diagnose(fitted, simulations=19), grid["x"].to_numpy()
    table, slope = found.extrapolation, fitted.coefficients["estimate"]["depth"]
    assert table["sampled"].tolist() == list(x < 70) == (~table["outside_range"]).tolist()
    assert table["ratio"].to_numpy() == pytest.approx(
        np.where(x < 70, np.nan, np.exp(slope * (x - 65))), nan_ok=True
    )
    assert table["excess"].to_numpy() == pytest.approx(np.maximum(x - 65, 0) / 60)
    assert found.summary()["extrapolation"]["above_one"] == 30


def test_a_long_segment_samples_every_cell_that_it_crosses():
    segments = pd.DataFrame({"Sample.Label": range(4), "Transect.Label": "A", "Effort": 25.0})
    segments = segments.assign(x=[62.5, 12.5, 37.5, 87.5], y=52.0)
    seen = pd.DataFrame({"Sample.Label": np.arange(40) % 4, "distance": np.linspace(0.1, 1, 40) ** 2})
    survey = quietly(densurf.read_survey, segments, seen, grid=cells(), units="km")
    fitted = fit(survey, detection=quietly(densurf.fit_detection, survey, truncation=1.0))
    sampled = densurf.diagnose(fitted, simulations=19).extrapolation["sampled"]
    assert sampled.tolist() == (cells()["y"] == 52.5).tolist()


def test_a_cell_is_sampled_only_in_its_own_year():
    segments = plots().assign(year=lambda table: np.where(table["x"] < 50, 2020, 2021))
    fitted = fit(poisson_survey(segments=segments), time="year")
    sampled = fitted.cells[densurf.diagnose(fitted, simulations=19).extrapolation["sampled"].to_numpy()]
    assert len(sampled) > 100
    assert ((sampled["x"] < 50) == (sampled["year"] == 2020)).all()


def test_a_survey_without_positions_or_a_grid_has_diagnostics():
    table = plots().drop(columns=["x", "y"]).assign(count=np.random.default_rng(0).poisson(2, 300))
    survey = densurf.read_survey(table, transect="plot", response="count", units={"area": "km2"})
    found = densurf.diagnose(fit(survey))
    assert found.extrapolation is None
    assert list(found.tests.index) == ["uniformity", "dispersion", "zeros", "outliers", "quantile_deviation"]


def test_diagnostics_repeat_by_seed_for_any_batch_size_and_survive_storage(tmp_path, monkeypatch):
    fitted = fitted_to("tweedie")
    first = densurf.diagnose(fitted, simulations=39, seed=4)
    monkeypatch.setattr(residuals, "_ENTRIES_AT_ONCE", 2000)
    write_state(
        tmp_path / "found.h5", densurf.diagnose(fitted, simulations=39, seed=4).to_state(), kind="test"
    )
    again = densurf.Diagnostics.from_state(read_state(tmp_path / "found.h5", kind="test"))
    for name in ("residuals", "tests", "envelope", "levels", "bases", "extrapolation"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(first, name), rtol=1e-4)
    assert str(again) == str(first) != str(densurf.diagnose(fitted, simulations=39, seed=5))
    assert json.loads(json.dumps(again.summary(), allow_nan=False))["simulations"] == 39


@pytest.mark.parametrize("options", [{"simulations": 5}, {"simulations": 99.5}, {"seed": -1}])
def test_bad_options_are_refused(options):
    with pytest.raises(densurf.InputError, match="whole number"):
        densurf.diagnose(fit(poisson_survey()), **options)


@pytest.mark.slow
def test_the_tests_keep_their_level():
    """Of 40 surveys, 7 or more are rejected by chance once in 300."""
    assert rejections(fitted_to("poisson"), 40, simulations=39).max() <= 6 / 40


def test_quartiles_that_change_with_the_fitted_value_are_found():
    """Counts are Poisson where they are many and clumped where they are few, which no one theta describes."""
    segments, rng = plots(1500), np.random.default_rng(11)
    mean = np.exp(segments["x"] / 25).to_numpy()
    counts = rng.poisson(mean * np.where(mean < 7, rng.gamma(0.4, 2.5, 1500), 1))
    wrong = densurf.diagnose(fit(survey_of(segments, counts), formula="x", family="negative_binomial"))
    assert "quantile_deviation" in {check.name for check in wrong.checks}
    right = densurf.diagnose(fit(survey_of(segments, rng.poisson(mean)), formula="x"))
    assert right.tests.loc["quantile_deviation", "p_value"] > 0.05
