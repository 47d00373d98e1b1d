"""Fits of counts that were simulated without the bases, from exact Matérn covariances."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial import distance

from densurf.bases.over_time import OverTime
from densurf.bases.random_intercept import RandomIntercept
from densurf.bases.spde import SPDE
from densurf.model.fitting import fit
from densurf.survey.read import read_survey


def plots_of(table, eta, random):
    table = table.assign(area=1.0, count=random.poisson(np.exp(eta)))
    table["Sample.Label"] = np.arange(len(table))
    return read_survey(table, transect="plot", response="count", units="km")


@pytest.mark.slow
def test_an_ar1_field_is_recovered_across_missing_years():
    random = np.random.default_rng(3)
    years, points = np.array([2001, 2002, 2003, 2005, 2006, 2009]), random.uniform(0, 100, (250, 2))
    scaled = np.sqrt(8) / 35 * np.maximum(distance.cdist(points, points), 1e-9)
    in_space, in_time = 0.8**2 * scaled * special.k1(scaled), 0.7 ** np.abs(years[:, None] - years)
    field = np.linalg.cholesky(in_time) @ random.normal(size=(6, 250)) @ np.linalg.cholesky(in_space).T
    table = pd.DataFrame(np.tile(points, (6, 1)), columns=["x", "y"]).assign(year=years.repeat(250))
    basis = OverTime(term=SPDE(max_edge=9), time="year", correlation="ar1")
    fitted = fit(plots_of(table, 1 + field.ravel(), random), basis, family="poisson")
    (found,) = fitted.terms.values()
    estimates = np.array([np.log(found["range"]), np.log(found["sd"]), np.arctanh(found["rho"])])
    errors = np.sqrt(np.diag(fitted.optimum.covariance))[-3:]
    assert errors.max() < 0.15
    assert (np.abs(estimates - [np.log(35), np.log(0.8), np.arctanh(0.7)]) < 3 * errors).all()


def test_the_spread_of_random_intercepts_is_recovered():
    random = np.random.default_rng(0)
    effects, site = random.normal(0, 0.6, 150), np.arange(150).repeat(8)
    table = pd.DataFrame(random.uniform(0, 100, (1200, 2)), columns=["x", "y"]).assign(site=site)
    fitted = fit(plots_of(table, 2 + effects[site], random), RandomIntercept(on="site"), family="poisson")
    assert fitted.terms["random_intercept(site)"]["sd"] == pytest.approx(effects.std(), rel=0.05)
