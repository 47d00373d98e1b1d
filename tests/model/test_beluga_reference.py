"""The beluga models against the authors' TMB code."""

import json

import numpy as np
import pytest

import densurf
from densurf.inference.bootstrap.schemes import read_draws
from tests.beluga import beluga_fit

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")

FIELDS = [(2017, "spde"), (2022, "spde"), (2022, "barrier")]
SPLINES = [(year, name) for year in (2017, 2022) for name in ("thin_plate", "thin_plate_k30")]
BASES = [(2022, "spde"), (2022, "barrier"), (2017, "thin_plate"), (2017, "tensor"), (2017, "soap")]


@pytest.fixture(scope="module")
def reference(reference_data):
    return json.loads((reference_data / "beluga" / "reference.json").read_text())


def assert_close(estimate, truth, keys, tolerance):
    assert {key: getattr(estimate, key) for key in keys} == pytest.approx(
        {key: truth[key] for key in keys}, rel=tolerance
    )


@pytest.mark.parametrize(("year", "name"), FIELDS)
def test_fields(reference_data, reference, year, name):
    fit, truth = beluga_fit(reference_data, year, name), reference[str(year)][name]
    assert_close(fit.abundance(), truth, ["plug_in", "abundance"], 1e-3)
    assert_close(fit.abundance(), truth, ["se", "se_plug_in"], 1e-2)
    assert fit.log_likelihood == pytest.approx(truth["log_likelihood"], abs=0.01)
    assert fit.deviance == pytest.approx(truth["deviance"], rel=1e-3)
    assert fit.terms[f"{name}(x, y)"]["range"] == pytest.approx(truth["range"], rel=2e-3)
    if year == 2022:
        assert_close(fit.abundance(1), truth["in_2017_area"], ["plug_in", "abundance"], 1e-3)


@pytest.mark.parametrize(("year", "name"), [*SPLINES, (2017, "tensor")])
def test_splines(reference_data, reference, year, name):
    estimate, truth = beluga_fit(reference_data, year, name).abundance(), reference[str(year)][name]
    assert_close(estimate, truth, ["plug_in", "abundance"], 2e-3)
    assert_close(estimate, truth, truth.keys() & {"se", "se_plug_in"}, 1e-2)


def test_soap_in_2017(reference_data, reference):
    estimate = beluga_fit(reference_data, 2017, "soap").abundance()
    assert_close(estimate, reference["2017"]["soap"], ["plug_in", "abundance"], 2e-3)


def test_soap_in_2022_lies_where_mgcv_is_heading(reference_data, reference):
    """mgcv's total falls as its solution grid is refined: from 15,593 at 200 a side to 15,036 at 600."""
    coarse, fine = reference["2022"]["soap"]["abundance"], 15_036
    # An error in proportion to the grid's spacing leaves half as much again to fall.
    limit = fine - (coarse - fine) / 2
    assert beluga_fit(reference_data, 2022, "soap").abundance().abundance == pytest.approx(limit, rel=5e-3)


def test_the_papers_11_453_follows_from_its_detection_parameters(reference_data, reference):
    """Our own detection fit gives 11,452: mrds stops a little short of the maximum."""
    fit = beluga_fit(reference_data, 2017, "thin_plate_k30")
    theirs = np.array([[reference["detection"]["coefficients"][name][0] for name in fit.detection.names]])
    assert (
        round(densurf.bootstrap(fit, 2, draws=theirs.repeat(2, axis=0)).replicates["abundance"][0]) == 11_453
    )

    likelihood = fit.detection.likelihood
    point = np.linalg.solve(likelihood.parameters(np.eye(4)).T, theirs[0])
    assert likelihood.cases(point[None])[0][0, likelihood.case].sum() < fit.detection.log_likelihood


def test_the_bootstrap_from_the_given_draws(reference_data, reference):
    fit, truth = beluga_fit(reference_data, 2022, "spde"), reference["bootstrap_2022_spde"]
    found = densurf.bootstrap(fit, 500, draws=reference_data / "beluga" / "detection_draws.csv")
    assert list(found.replicates["abundance"][:20]) == pytest.approx(truth["first_20"], rel=2e-4)
    assert found.sd == pytest.approx(truth["sd_of_500"], rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("year", "name"), BASES)
def test_replicates_converge_and_equal_cold_fits(reference_data, year, name):
    fit = beluga_fit(reference_data, year, name)
    draws = read_draws(reference_data / "beluga" / "detection_draws.csv", fit.detection.names)
    found = densurf.bootstrap(fit, 500, draws=draws)
    assert found.converged.sum() >= 499
    totals = found.replicates["abundance"]
    for replicate in (totals.idxmin(), totals.idxmax(), 499):
        batch = fit.problem.counts.at(draws[[replicate]])
        cold = fit.problem.solver().solve(batch).surface.corrected.sum()
        assert totals[replicate] == pytest.approx(cold, rel=1e-4)
