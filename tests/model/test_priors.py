"""Priors and fixed values, against posteriors that are maximised directly."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import densurf
from densurf import SPDE, InputError, Model, Normal
from densurf._support.storage import read_state, write_state
from densurf.model.fitting import fit_problem
from densurf.model.problem import Problem


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"x": rng.uniform(0, 10, 80), "y": rng.uniform(0, 10, 80), "area": 0.5})
    table["depth"], table["Sample.Label"] = rng.normal(40, 2, 80), np.arange(80)
    table["count"] = rng.poisson(rng.gamma(2, 0.5, 80) * np.exp(0.2 * (table.depth - 36) + np.sin(table.x)))
    grid = table[["x", "y", "depth", "area"]]
    return densurf.read_survey(table, grid=grid, transect="plot", response="count", units="km")


def fitted(survey, *terms, **options):
    return fit_problem(Problem.build(survey, Model(terms, **options)))


def log_likelihood(survey, intercept, depth, x, log_theta):
    table, size = survey.segments, np.exp(log_theta)
    mean = table.area * np.exp(intercept + depth * table.depth + x * table.x)
    return stats.nbinom.logpmf(table["count"], size, size / (size + mean)).sum()


def maximum(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 9000, "maxfev": 9000}
    return optimize.minimize(lambda v: -function(v), start, method="Nelder-Mead", options=options)


def test_normal_priors_give_the_posterior_mode(survey):
    priors = {"Intercept": Normal(-2, 1.5), "depth": {"mean": 0, "sd": 0.05}, "log_theta": Normal(2, 0.3)}
    fit = fitted(survey, family="negative_binomial", formula="depth + x", priors=priors)
    best = maximum(
        lambda v: (
            log_likelihood(survey, *v) + stats.norm.logpdf(v[[0, 1, 3]], [-2, 0, 2], [1.5, 0.05, 0.3]).sum()
        ),
        [-1.0, 0.1, 0.01, 1.0],
    )
    np.testing.assert_allclose(fit.coefficients.estimate, best.x[:3], atol=2e-4)
    assert np.log(fit.family_parameters["theta"]) == pytest.approx(best.x[3], abs=2e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)


def test_a_fixed_effect_is_an_offset(survey):
    fit = fitted(
        survey, family="negative_binomial", formula="depth + x", priors={"depth": 0.3, "log_theta": 1}
    )
    best = maximum(lambda v: log_likelihood(survey, v[0], 0.3, v[1], 1.0), [-10.0, 0.01])
    np.testing.assert_allclose(fit.coefficients.estimate, [best.x[0], 0.3, best.x[1]], atol=2e-4)
    assert fit.coefficients.se["depth"] == 0


def test_a_model_with_every_parameter_fixed_is_just_evaluated(survey):
    fit = fitted(survey, family="poisson", priors={"Intercept": 1.0})
    assert fit.abundance().abundance == pytest.approx(40 * np.e)


def test_fixing_by_name_is_the_same_as_fixing_in_the_term(survey):
    named = fitted(survey, SPDE(max_edge=2), family="poisson", priors={"spde(x, y) log_range": np.log(5)})
    stated = fitted(survey, SPDE(max_edge=2, range=5), family="poisson")
    assert named.log_likelihood == pytest.approx(stated.log_likelihood, abs=1e-7)


def test_priors_are_saved_with_the_fit(survey, tmp_path):
    priors = {"depth": Normal(0, 0.01), "x": 0.0, "log_range": Normal(1, 0.5)}
    fit = fitted(survey, SPDE(max_edge=2, sd_prior=(1, 0.05)), formula="depth + x", priors=priors)
    write_state(tmp_path / "fit.h5", fit.to_state(), kind="fit")
    problem = densurf.Fit.from_state(read_state(tmp_path / "fit.h5", kind="fit"), survey, None).problem
    assert fit_problem(problem).log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"dept": 0}}, "Did you mean 'depth'"),
        ({"priors": {"depth": {"mean": 0}}}, "`mean` and `sd`"),
        ({"priors": {"depth": {"mean": 0, "sd": 0}}}, "above zero"),
        ({"priors": [1]}, "by name"),
        ({"priors": {"depth": Normal(0, 1)}, "method": "reml"}, "flat prior"),
        ({"priors": {"log_sd": 0}, "family": "delta_gamma"}, "could be any of"),
        ({"priors": {"log_sd": 0, "spde(x, y) log_sd": 0}}, "named twice"),
        ({"priors": {"log_range": 60}}, "natural log"),
        ({"priors": {"logit_power": 0}, "family": densurf.Tweedie(power=1.5)}, "already fixed"),
    ],
)
def test_bad_priors_are_refused(survey, options, message):
    with pytest.raises(InputError, match=message):
        Problem.build(survey, Model(SPDE(max_edge=2), formula="depth", **options))
