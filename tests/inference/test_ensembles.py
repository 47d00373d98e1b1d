"""Averages of models."""

import json

import numpy as np
import pytest

import densurf
from tests.surveys import (
    cells,
    failed,
    fit,
    message,
    poisson_survey,
    quietly,
    sided,
)


def unconditional(weights, values, cvs):
    """Burnham and Anderson's equation 4.9, with the shared multiplier's CV of 0.2 kept outside it."""
    mean = sum(w * value for w, value in zip(weights, values, strict=True))
    terms = zip(weights, values, cvs, strict=True)
    se = sum(w * np.sqrt((cv**2 - 0.04) * value**2 + (value - mean) ** 2) for w, value, cv in terms)
    return mean, np.sqrt((se / mean) ** 2 + 0.04)


@pytest.mark.parametrize("region", [None, "west"])
def test_an_ensemble_has_the_unconditional_variance(fits, region):
    members = [each.abundance(region) for each in fits.values()]
    total = densurf.ensemble(fits, {"field": 5, "sides": 2, "smooth": 3}).abundance(region)
    expected = unconditional([0.2, 0.3, 0.5], [m.abundance for m in members], [m.cv for m in members])
    assert (total.abundance, total.cv) == pytest.approx(expected)


def test_an_ensembles_cells_are_averaged_like_its_total(fits):
    averaged, tables = densurf.ensemble(fits), [each.cells for each in fits.values()]
    mean, cv = unconditional([1 / 3] * 3, [t["abundance"] for t in tables], [t["cv"] for t in tables])
    assert averaged.cells[["abundance", "cv"]].to_numpy() == pytest.approx(np.column_stack([mean, cv]))
    assert averaged.cells["abundance"].sum() == pytest.approx(averaged.abundance().abundance)
    assert averaged.cells["plug_in"].sum() == pytest.approx(averaged.abundance().plug_in)
    assert json.loads(json.dumps(averaged.summary(), allow_nan=False))["checks"] == []


def test_members_can_be_left_out(fits):
    alone = densurf.ensemble(fits, {"sides": 0, "field": 1}, exclude="smooth")
    assert alone.weights == {"field": 1.0}
    assert alone.abundance().interval == pytest.approx(fits["field"].abundance().interval)
    assert alone.differences.shape == (400, 0)


def test_scaled_differences_are_the_papers(fits):
    table = densurf.ensemble({**fits, "again": fits["field"]}).differences
    gaps = fits["sides"].cells["abundance"] - fits["field"].cells["abundance"]
    assert table["sides", "field"].to_numpy() == pytest.approx(gaps / gaps.abs().max())
    assert table.shape == (400, 6)
    assert not table["field", "again"].any()


def test_a_member_far_from_the_rest_is_named(survey, fits):
    wild = fit(survey, multipliers={"availability": 0.1})
    with pytest.warns(densurf.DensurfWarning, match="Member 'wild'"):
        averaged = densurf.ensemble({"wild": wild, "smooth": fits["smooth"], "field": fits["field"]})
    assert len(averaged.checks) == 1
    pair = quietly(densurf.ensemble, {"wild": wild, "field": fits["field"]})
    assert "far from 'wild'" in message(pair, "outlying_member")
    assert not failed(densurf.ensemble({**fits, "wild": wild}, exclude=["wild"]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"exclude": ["feild"]}, "Did you mean 'field'"),
        ({"exclude": ["sides", "smooth", "field"]}, "no member"),
        ({"weights": {"sides": 1, "smooth": 1}}, "weight of 0 or more for field"),
        ({"weights": {"sides": 1, "smooth": -1, "field": "2"}}, "for smooth, field"),
        ({"weights": [1, 1, 1]}, "by name"),
    ],
)
def test_bad_weights_are_refused(fits, options, words):
    with pytest.raises(densurf.InputError, match=words):
        densurf.ensemble(fits, **options)


def test_members_on_other_cells_are_refused(fits):
    reordered = poisson_survey(grid=sided(cells()).iloc[::-1], regions="side")
    with pytest.raises(densurf.InputError, match="their grids differ"):
        densurf.ensemble({**fits, "other": fit(reordered)})
