"""Small plot surveys with known truths, and the real surveys."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import densurf
from densurf.inference.bootstrap.schemes import NewCounts
from densurf.model.fitting import fit_problem
from densurf.model.grid import Grid
from tests.beluga import MULTIPLIERS, beluga_survey


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", densurf.DensurfWarning)
        return function(*arguments, **options)


def fit(survey, *terms, family="poisson", **options):
    return quietly(densurf.fit, survey, *terms, family=family, **options)


def failed(record):
    return {check.name for check in record.checks}


def message(record, name):
    return " ".join(str(check) for check in record.checks if check.name == name)


def plots(count=300, seed=0):
    """Plots of 1 km2 on ten transects across a square of 100 km."""
    rng, transects = np.random.default_rng(seed), np.arange(count) % 10
    columns = {"x": rng.uniform(0, 100, count), "y": 10 * transects + rng.uniform(3, 7, count), "area": 1.0}
    return pd.DataFrame({"Sample.Label": np.arange(count), "Transect.Label": transects, **columns})


def cells(side=20):
    x, y = np.meshgrid(*[(np.arange(side) + 0.5) * 100 / side] * 2)
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "area": (100 / side) ** 2})


def waves(table):
    return np.exp(0.8 * np.sin(table["x"] / 20) + 0.6 * np.cos(table["y"] / 25)).to_numpy()


def survey_of(segments, counts, grid=None, **options):
    table, grid = segments.assign(count=counts), cells() if grid is None else grid
    return quietly(
        densurf.read_survey, table, grid=grid, transect="plot", response="count", units="km", **options
    )


def poisson_survey(density=waves, seed=0, segments=None, grid=None, **options):
    segments = plots(seed=seed) if segments is None else segments
    counts = np.random.default_rng([seed, 1]).poisson(density(segments) * segments["area"])
    return survey_of(segments, counts, grid, **options)


def refitted(fitted, responses):
    """The same model, fitted from cold to other responses."""
    problem, segments = fitted.problem, fitted.survey.segments.assign(simulated=responses)
    survey = replace(fitted.survey, segments=segments, response="simulated", grid=None)
    counts = replace(problem.counts, survey=survey, response="individuals")
    return fit_problem(replace(problem, counts=counts, grid=Grid.over(None, segments, None, None)))


def beluga(data, term, year=2017, family="tweedie"):
    survey, detection = beluga_survey(data, year)
    return fit(survey, term, family=family, detection=detection, multipliers=MULTIPLIERS)


@cache
def results_of(run_file):
    return quietly(densurf.run, run_file, replicates=0)


def rejections(fitted, surveys, *, simulations=199, new_fields=False):
    """How often each test rejects at 5%, over surveys that are simulated from a fit and fitted afresh."""
    responses = NewCounts(fitted, 2024, new_fields)(range(surveys)).batch.response
    tests = [
        densurf.diagnose(refitted(fitted, each), simulations=simulations, seed=seed).tests["p_value"]
        for seed, each in enumerate(responses)
    ]
    return (pd.DataFrame(tests) <= 0.05).mean()


def sided(table):
    return table.assign(side=np.where(table["x"] < 50, "west", "east"))
