"""The tally of each member's distinct responses."""

import numpy as np
import pytest

from densurf.engine.observations import tallied


@pytest.mark.parametrize("responses", [1, 7])
@pytest.mark.parametrize("weighting", ["unit", "shared", "own"])
def test_each_distinct_response_stands_once_with_its_summed_weight(responses, weighting):
    rng = np.random.default_rng(1)
    response = rng.poisson(np.arange(1, responses + 1)[:, None], (responses, 30)) / 2 - 1
    weights = {
        "unit": np.ones((1, 30)),
        "shared": rng.integers(3, size=(1, 30)) * 0.7,
        "own": rng.integers(3, size=(7, 30)) * 0.7,
    }[weighting]
    found = zip(*np.broadcast_arrays(*tallied(response, weights)), strict=True)
    given = zip(*np.broadcast_arrays(response, weights), strict=True)
    for (values, tallies), (y, weight) in zip(found, given, strict=True):
        distinct = np.unique(y)[::-1]
        padding = (0, len(values) - len(distinct))
        np.testing.assert_array_equal(values, np.pad(distinct, padding, mode="edge"))
        np.testing.assert_allclose(tallies, np.pad([weight[y == value].sum() for value in distinct], padding))
