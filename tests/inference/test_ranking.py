"""Ranking by AIC."""

import numpy as np
import pytest
from scipy import stats

import densurf
from tests.surveys import (
    cells,
    fit,
    plots,
    poisson_survey,
    quietly,
)


def test_fits_are_ranked_by_aic(survey, fits):
    table = densurf.rank_fits(fits)
    exact = -2 * stats.poisson.logpmf(fits["sides"].observed, fits["sides"].fitted).sum() + 4
    assert table["aic"]["sides"] == pytest.approx(exact)
    assert table.index[-1] == "sides"
    assert table["weight"].to_numpy() == pytest.approx(
        np.exp(-table["delta_aic"] / 2) * table["weight"].iloc[0]
    )
    assert densurf.ensemble(fits, table["weight"]).weights == pytest.approx(table["weight"].to_dict())
    held = {"free": fit(survey, family="tweedie"), "held": fit(survey, family=densurf.Tweedie(power=1.3))}
    assert quietly(densurf.rank_fits, held)["parameters"].to_dict() == {"free": 3, "held": 2}


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ({"family": "tweedie"}, {}, "tweedie likelihood is a density and the poisson is the probability"),
        ({"family": "negative_binomial"}, {"family": "delta_gamma"}, "not on one scale"),
        ({"method": "reml"}, {}, "restricted"),
        ({"method": "reml", "formula": "x"}, {"method": "reml", "formula": "y"}, "different fixed effects"),
    ],
)
def test_likelihoods_that_cannot_be_compared_are_not_ranked(survey, first, second, words):
    with pytest.raises(densurf.InputError, match=words):
        densurf.rank_fits({"a": fit(survey, **first), "b": fit(survey, **second)})


def test_fits_to_other_data_are_not_ranked(fits):
    with pytest.raises(densurf.InputError, match="responses differ"):
        densurf.rank_fits({**fits, "other": fit(poisson_survey(seed=1))})


def test_reml_fits_with_the_same_effects_in_other_units_are_ranked():
    segments, grid = (table.assign(metres=1000 * table["x"]) for table in (plots(), cells()))
    survey = poisson_survey(segments=segments, grid=grid)
    table = densurf.rank_fits({name: fit(survey, formula=name, method="reml") for name in ("x", "metres")})
    assert table["delta_aic"].max() < 1e-6
