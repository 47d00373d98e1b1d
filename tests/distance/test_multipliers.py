import numpy as np
import pandas as pd
import pytest
from scipy import stats

from densurf._support.errors import InputError
from densurf._support.intervals import log_normal_interval
from densurf.distance.multipliers import Multiplier, as_multipliers, combined

TABLE = pd.DataFrame({"beaufort": [1.0, 2.0, 2.0], "g0": [0.9, 0.8, 0.4]})
BY_SEA = Multiplier({"2": 0.5, "1": 0.8, "6": 0.1}, {1: 0.02, 2: 0.05, 6: 0.9}, by="beaufort")


def test_multipliers_combine_row_by_row():
    multipliers = {"cue_rate": 25, "sea": BY_SEA, "own": Multiplier(column="g0")}
    np.testing.assert_allclose(combined(multipliers, TABLE), [18, 10, 5])
    np.testing.assert_array_equal(combined(None, TABLE), 1)


def test_cv_matches_a_simulation_of_the_multipliers_errors():
    shares, errors = np.array([0.5, 0.3, 0.2]), np.random.default_rng(0).normal(size=(3, 200_000))
    totals = (0.5 / (1 + 0.02 * errors[0]) + 0.5 / (1 + 0.05 * errors[1])) / (1 + 0.03 * errors[2])
    multipliers = {"sea": BY_SEA, "own": Multiplier(column="g0", cv=0.03), "known": 0.5}
    cvs = [each.cv_of_total(TABLE, shares) for each in as_multipliers(multipliers).values()]
    assert np.linalg.norm(cvs) == pytest.approx(totals.std(), rel=0.015)


@pytest.mark.parametrize("multiplier", [BY_SEA, Multiplier(0.5, 0.1), Multiplier(column="g0", cv=0.2)])
def test_state_round_trip(multiplier):
    again = Multiplier.from_state(multiplier.to_state())
    assert str(again) == str(multiplier)
    np.testing.assert_array_equal(again.at(TABLE), multiplier.at(TABLE))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a `value` or a `column`"),
        ({"value": 0}, "above 0"),
        ({"value": float("nan")}, "above 0"),
        ({"value": 0.5, "cv": -1}, "at least 0"),
        ({"value": {1: 0.5}}, "both a column and a value"),
        ({"value": {1: 0.5}, "cv": {2: 0.1}, "by": "beaufort"}, "same levels"),
        ({"value": {1: 0.5}, "by": "beaufort"}, "no value for beaufort = '2', in rows 1, 2"),
        ({"column": "g00"}, "Did you mean 'g0'"),
    ],
)
def test_bad_multipliers_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Multiplier(**options).at(TABLE)


def test_log_normal_interval_holds_the_quantiles_of_a_log_normal_with_that_cv():
    truth = stats.lognorm(0.4, scale=100)
    cv = truth.std() / truth.mean()
    assert log_normal_interval(100, cv, 0.9) == pytest.approx(truth.interval(0.9))
    assert log_normal_interval(100, cv, degrees_of_freedom=4)[1] == pytest.approx(
        100 * np.exp(0.4 * 2.776445)
    )
