"""Ends that a search calls converged, tested with the true Hessian."""

import numpy as np
import pytest

import densurf
from densurf.engine.model import Batch
from densurf.engine.optimiser import Status
from densurf.engine.verification import verify
from tests.engine.models import line_model


@pytest.fixture
def searched():
    solver, one = line_model(densurf.Poisson())
    batch = Batch(one.response, one.offset + np.arange(4)[:, None] / 2, one.weights)
    return solver, batch, solver.solve(batch)


def test_a_member_that_stopped_short_goes_on_to_its_minimum(searched):
    solver, batch, found = searched
    best, short = found.theta.copy(), found.theta[[2]] + 0.3
    found.theta[2], found.gradient[2] = (
        short[0],
        solver.evaluate(batch[2:3], short, found.latent[2]).gradient[0],
    )
    verified = verify(solver, batch, found, slice(1, 4))
    assert verified.solution.converged.all()
    assert verified.solution.theta == pytest.approx(best[1:], abs=2e-3)
    # An offset moves the intercept alone, so every member has the same covariance.
    covariance = verified.covariance()
    assert covariance[1] == pytest.approx(covariance[0], rel=0.02, abs=1e-3)


@pytest.mark.parametrize("failed", [[1], [0, 1, 2, 3]])
def test_a_failed_search_keeps_its_status_and_has_no_covariance(searched, failed):
    solver, batch, found = searched
    found.status[failed] = Status.NOT_FINITE
    verified = verify(solver, batch, found)
    assert np.array_equal(verified.solution.status, found.status)
    assert np.array_equal(np.isfinite(verified.covariance()).all(axis=(1, 2)), found.converged)
