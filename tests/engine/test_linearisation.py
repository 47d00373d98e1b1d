"""A large model's short cuts, tested on small ones against central differences of whole evaluations."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import densurf
from densurf.engine.cpu import backend, neighbourhood
from densurf.engine.cpu.panel_system import PanelSystem
from densurf.engine.linearisation import ERROR, _spanning

MODELS = {
    "tweedie": {},
    "counts": {"family": "negative_binomial"},
    "delta": {"family": "delta_gamma"},
    "reml": {"method": "reml"},
    "priors": {
        "formula": "depth + factor(year)",
        "priors": {"depth": 0.3, "Intercept": densurf.Normal(0, 0.2)},
    },
}


def survey(years=5, counts=False):
    rng = np.random.default_rng(4)
    hauls = pd.DataFrame(rng.uniform(0, 10, (90 * years, 2)), columns=["x", "y"])
    hauls = hauls.assign(year=np.repeat(np.arange(years), 90), depth=rng.normal(size=len(hauls)), area=1.0)
    phase = rng.uniform(0, 6, (2, years))[:, hauls.year]
    mean = np.exp(0.3 * hauls.depth + np.sin(hauls.x / 1.5 + phase[0]) + np.sin(hauls.y / 1.5 + phase[1]))
    caught = rng.negative_binomial(4, 4 / (4 + mean))
    hauls["catch"] = caught if counts else rng.gamma(2.0 * caught + 1e-300, 0.5) * (caught > 0)
    cells = pd.MultiIndex.from_product([np.arange(0.5, 10), np.arange(0.5, 10), range(years)])
    grid = cells.to_frame(index=False, name=["x", "y", "year"]).assign(area=1.0, depth=0.0)
    return densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")


def fitted(years=5, **options):
    data = survey(years, counts=options.get("family") == "negative_binomial")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", densurf.DensurfWarning)
        field = densurf.OverTime(term=densurf.SPDE(max_edge=2.5), time="year", correlation="ar1")
        return densurf.fit(data, field, **{"formula": "0 + factor(year)", **options})


@pytest.fixture
def as_large(monkeypatch):
    """Models are small until this is called. It gives the count of the large ones' inverses."""
    monkeypatch.setattr(backend, "_MOST_ENTRIES_FOR_LANES", np.inf)
    calls = Counter()
    invert = PanelSystem.invert

    def counted(system, factor):
        calls["inverses"] += 1
        return invert(system, factor)

    def switch(probes_a_solve):
        monkeypatch.setattr(backend, "_MOST_ENTRIES_FOR_LANES", 0)
        monkeypatch.setattr(neighbourhood, "_PROBES_A_SOLVE", probes_a_solve)
        monkeypatch.setattr(PanelSystem, "invert", counted)
        calls.clear()
        return calls

    return switch


def correlation_errors(found, truth):
    scale = np.sqrt(np.diagonal(truth))
    scale = np.where(scale > 0, scale, 1.0)
    return np.abs(found - truth) / np.outer(scale, scale)


@pytest.mark.parametrize("name", MODELS)
def test_the_short_cuts_give_what_differences_do(name, as_large):
    truth = fitted(**MODELS[name])
    assert truth.problem.solver().information is None
    for probes_a_solve, tolerance in [(0.0, 1e-3), (np.inf, 4 * ERROR)]:
        as_large(probes_a_solve)
        fit = fitted(**MODELS[name])
        assert fit.problem.solver().information is not None
        assert fit.optimum.value == pytest.approx(truth.optimum.value, abs=1e-6)
        assert fit.prediction.corrected == pytest.approx(truth.prediction.corrected, rel=2e-4)
        assert correlation_errors(fit.optimum.covariance, truth.optimum.covariance).max() < tolerance
        for found, expected in zip(fit.prediction.covariances, truth.prediction.covariances, strict=True):
            assert correlation_errors(found, expected).max() < tolerance
        assert fit.prediction.log_variance == pytest.approx(truth.prediction.log_variance, rel=tolerance)


def test_the_inverses_do_not_grow_with_the_effects_or_the_totals(as_large):
    calls = as_large(np.inf)
    fitted(years=16)
    # Differences would take 114 besides the search's: three for each of 21 parameters and 17 totals.
    assert calls["inverses"] <= 35


def test_the_information_is_close_to_the_hessian_and_gives_the_modes_path(as_large):
    truth = fitted().optimum
    as_large(0.0)
    problem = fitted().problem
    solver = problem.solver()
    hessian, paths = solver.information(truth.mode(problem, solver), truth.theta)
    ratios = np.linalg.eigvals(np.linalg.solve(truth.curvature, hessian)).real
    assert np.all((ratios > 1 / 3) & (ratios < 3))
    assert np.median(ratios) == pytest.approx(1, abs=0.02)
    assert paths == pytest.approx(truth.latent_slopes, abs=1e-4)


def test_a_total_that_is_a_sum_of_others_is_not_tilted():
    shares = np.array([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1], [0, 0, 0, 0], [1e-9, 0, 0, 0]], dtype=float)
    tilted, weights = _spanning(sparse.csr_array(shares))
    assert sorted(tilted) == [1, 2, 4]
    assert weights @ shares[tilted] == pytest.approx(shares, abs=1e-14)
