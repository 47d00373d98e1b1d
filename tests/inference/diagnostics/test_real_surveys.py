"""Checks on the public surveys, and the dolphins against dsm."""

import numpy as np
import pandas as pd
import pytest

import densurf
from tests.beluga import beluga_basis, real_survey, reference
from tests.surveys import (
    beluga,
    failed,
    fit,
    message,
    plots,
    poisson_survey,
    rejections,
    results_of,
)


def assert_like_dsm(fitted, expected):
    assert fitted.abundance().plug_in == pytest.approx(expected["plug_in"], rel=0.01)
    assert fitted.edf == pytest.approx(expected["edf"], abs=0.03)


@pytest.fixture(scope="module")
def dsm(reference_data):
    return reference(reference_data / "dolphins")


@pytest.mark.parametrize("name", ["xy", "xy_depth", "depth_nb"])
def test_the_dolphins_match_dsm(reference_data, dsm, name):
    assert_like_dsm(results_of(reference_data / "dolphins" / "run.toml").fits[name], dsm[name])


def test_the_dolphins_estimated_abundance_matches_dsm(reference_data, dsm):
    survey = real_survey(reference_data / "dolphins" / "run.toml")[0]
    detection = densurf.fit_detection(survey, key="half_normal", formula="log(size)", truncation=8000)
    options = {"family": "tweedie", "method": "reml", "response": "horvitz_thompson", "detection": detection}
    fitted = fit(survey, densurf.ThinPlate(on="depth", k=10), **options)
    assert_like_dsm(fitted, dsm["estimated_abundance_depth"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["beluga/2017", "beluga/2022", "dolphins/run", "seals/hooded"])
def test_the_published_models_draw_no_warning(reference_data, name):
    """All but the seals' homogeneous model, which the paper gives as the one to beat."""
    results = results_of(reference_data / f"{name}.toml")
    assert len(results.fits) >= 3
    for model, fitted in results.fits.items():
        found = failed(fitted) | failed(results.diagnostics[model])
        assert found >= {"family", "dispersion"} if model == "homogeneous" else not found, model


@pytest.mark.slow
def test_the_seals_three_totals_match_mgcv_and_tmb(reference_data):
    expected = reference(reference_data / "seals")["hooded"]
    fits = results_of(reference_data / "seals" / "hooded.toml").fits
    assert fits["homogeneous"].abundance().plug_in == pytest.approx(expected["homogeneous"], rel=0.001)
    assert fits["thin_plate_nb"].abundance().plug_in == pytest.approx(expected["thin_plate_nb"], rel=0.01)
    assert 10_480 < fits["cox"].abundance().abundance < 11_950


@pytest.mark.slow
def test_no_unsampled_cell_of_2017_exceeds_the_sampled_ones(reference_data):
    """As in the paper's Table S6.1."""
    found = results_of(reference_data / "beluga" / "2017.toml").diagnostics.values()
    assert [0 < each.extrapolation["ratio"].max() < 1 for each in found] == [True] * 4


def test_the_deviance_explained_is_the_papers(reference_data):
    fitted = beluga(reference_data, densurf.ThinPlate(k=30, shrink=True))
    assert fitted.deviance_explained_refitted == pytest.approx(0.457, abs=5e-4)
    assert not failed(fitted)


def test_a_poisson_model_of_the_belugas_is_flagged(reference_data):
    fitted = beluga(reference_data, beluga_basis(reference_data, 2017, "spde"), family="poisson")
    assert "overdispersed for the poisson family" in message(fitted, "family")
    assert failed(densurf.diagnose(fitted)) >= {"uniformity", "dispersion", "zeros", "outliers"}


@pytest.mark.parametrize("year", [2017, 2022])
@pytest.mark.parametrize("shrink", [True, False])
def test_a_thin_plate_of_ten_is_too_small_for_the_belugas(reference_data, year, shrink):
    fitted = beluga(reference_data, densurf.ThinPlate(k=10, shrink=shrink), year)
    assert "basis is probably too small" in message(fitted, "basis_size")


@pytest.mark.slow
def test_harp_seals_on_a_coarse_mesh_are_flagged(reference_data):
    survey = real_survey(reference_data / "seals" / "hooded.toml", response="harp")[0]
    fitted = fit(survey, densurf.SPDE(max_edge=3), formula="x + y")
    assert "Use the negative_binomial family" in message(fitted, "short_range")
    assert failed(fitted) >= {"correction", "concentration", "extrapolation", "precision"}


@pytest.mark.study
def test_each_residual_test_keeps_its_level(reference_data, measured):
    field = beluga(reference_data, beluga_basis(reference_data, 2017, "spde"))
    spline = beluga(reference_data, densurf.ThinPlate(k=30, shrink=True))
    sparse = poisson_survey(
        lambda t: 0.2 * np.exp(2 * np.sin(t["x"] / 8) * np.cos(t["y"] / 8)), 0, plots(600)
    )
    rates = pd.DataFrame(
        {
            "Belugas 2017, SPDE": rejections(field, 200),
            "Thin plate, `k = 30`": rejections(spline, 200),
            "Sparse counts, new fields": rejections(
                fit(sparse, densurf.SPDE(max_edge=8)), 200, new_fields=True
            ),
        }
    )
    rows = [[f"`{test}`", *(f"{rate:.1%}" for rate in row)] for test, row in rates.iterrows()]
    measured("levels", ["Test", *rates], rows)
    assert rates.max(axis=None) <= 0.09
