"""Every result pickles, so that it can go to multiprocessing and joblib, and still computes there."""

import multiprocessing
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely

import densurf
from densurf import (
    SPDE,
    By,
    Cyclic,
    Exponential,
    OverTime,
    RandomIntercept,
    RandomWalk,
    Tensor,
    ThinPlate,
    joint,
)
from densurf.simulation import Study, Truth
from tests.joint.small import counted, disguised, plot
from tests.requirements import needs
from tests.simulation import cases
from tests.surveys import cells, fit, plots, poisson_survey, quietly

TERMS = [
    SPDE(max_edge=30),
    densurf.Barrier(max_edge=30, habitat=shapely.box(-1, -1, 101, 101)),
    densurf.Soap(boundary=shapely.box(-1, -1, 101, 101), k=8, knots=9),
    ThinPlate(k=10),
    Tensor(k=4),
    Exponential(on=("column", "row")),
    Cyclic(on="x", k=5),
    RandomWalk(on="column"),
    RandomIntercept(on="column"),
    By(term=ThinPlate(on="x", k=4), by="factor(year)"),
    OverTime(term=SPDE(max_edge=40), time="year", correlation="ar1"),
]


def copied(result):
    return pickle.loads(pickle.dumps(result))


def binned(table):
    return table.assign(column=table["x"] // 25, row=table["y"] // 25)


@pytest.fixture(scope="module")
def survey():
    segments = binned(plots(150)).assign(year=2001 + np.arange(150) % 3)
    return poisson_survey(segments=segments, grid=binned(cells(8)))


@pytest.fixture(scope="module")
def fits(survey):
    return {"field": fit(survey, TERMS[0]), "spline": fit(survey, TERMS[3])}


@pytest.mark.parametrize("term", TERMS, ids=lambda term: term.name)
def test_a_fit_with_any_term_predicts_after_pickling(survey, term):
    fitted = fit(survey, term, time="year")
    text, terms = str(fitted), fitted.terms
    copy = copied(fitted)
    assert (str(copy), copy.terms) == (text, terms)
    again = quietly(copy.predict, binned(cells(8))).abundance()
    assert again.abundance == pytest.approx(fitted.abundance().abundance, rel=1e-6)
    assert again.se == pytest.approx(fitted.abundance().se, rel=1e-4)


def test_what_is_made_from_fits_pickles(survey, fits):
    boots = {name: quietly(densurf.bootstrap, each, replicates=4, threads=1) for name, each in fits.items()}
    models = {"flat": densurf.Model(family="poisson"), "field": densurf.Model(TERMS[0], "poisson")}
    results = [
        boots["field"],
        quietly(densurf.ensemble, fits),
        quietly(densurf.ensemble, boots),
        densurf.totals(fits["field"], {"west": shapely.box(0, 0, 50, 100)}),
        quietly(densurf.design_based, survey),
        quietly(densurf.diagnose, fits["field"], simulations=99),
        quietly(densurf.predictive, fits["field"], draws=200),
        quietly(densurf.compare, survey, models, folds=2, threads=1),
        fits["field"].prediction,
    ]
    for result in results:
        text = str(result)
        assert str(copied(result)) == text


def test_a_study_pickles_with_a_function_of_the_users(fits):
    truths = {
        "slope": Truth(lambda table: 1 + table["x"] / 40, region=cases.box()),
        "fitted": Truth(fits["field"], region=cases.box()),
    }
    study = Study(truths, {"lines": cases.lines(spacing=10)}, replicates=2)
    found = cases.quietly(study)
    copy = copied(found)
    pd.testing.assert_frame_equal(copy.measures, found.measures)
    assert copy.study.survey(1, truth="slope").sightings == study.survey(1, truth="slope").sightings


@pytest.mark.parametrize("path", ["tuned", "jax"])
def test_a_joint_fit_draws_after_pickling(path):
    if path == "jax":
        needs("jax")
    table = plot(side=4)[0]
    likelihood, density = counted(table, **({"through": disguised} if path == "jax" else {}))
    total = joint.Total(joint.exp(density), table)
    fitted = quietly(joint.fit, likelihood, {"animals": total})
    copy = copied(fitted)
    assert str(copy) == str(fitted)
    pd.testing.assert_frame_equal(copy.draws(total, 5), fitted.draws(total, 5), rtol=1e-4)


def first_replicates(fitted):
    return quietly(densurf.bootstrap, fitted, replicates=2, seed=3, threads=1)


def test_a_fit_goes_to_another_process_and_its_bootstrap_comes_back(fits):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        returned = pool.apply(first_replicates, (fits["field"],))
    np.testing.assert_allclose(
        returned.replicates["abundance"], first_replicates(fits["field"]).replicates["abundance"], rtol=1e-8
    )
