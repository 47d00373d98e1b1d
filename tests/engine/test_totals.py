"""Totals that are summed on the device, against the cells of the same refits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import densurf
from densurf.engine.totals import TotalsSolver
from tests.engine.backends.surveys import replicates
from tests.engine.models import line_model


@pytest.mark.parametrize("capacity", [2, 64])
def test_totals_and_sums_are_those_of_the_cells_with_each_converged_member_once(capacity, monkeypatch):
    monkeypatch.setattr("densurf.engine.cells._BLOCK", 8)
    whole, batch = line_model(densurf.Poisson())
    many, start = replicates(whole, batch, 9)
    many.offset[4] = np.nan  # This member fails, and member 6 is saved by a cold start.
    latent = np.repeat(start.latent, 9, axis=0)
    latent[6] = np.nan
    start = replace(start, latent=latent)
    shares, centre = sparse.csr_array(np.tri(3, 30, 20)), np.linspace(1, 2, 30)
    solver = TotalsSolver(whole, shares, centre)
    solver.capacity = capacity

    found, cells = solver.solve(many, start), whole.solve(many, start)
    assert list(found.converged) == list(cells.converged) == [member != 4 for member in range(9)]
    for totals, values in zip(found.surface[:2], cells.surface[:2], strict=True):
        np.testing.assert_allclose(totals, values @ shares.T, rtol=1e-6)
    away = cells.surface.corrected[cells.converged] - centre
    np.testing.assert_allclose(
        found.cell_sums, [away.sum(axis=0), (away**2).sum(axis=0)], rtol=1e-5, atol=1e-5
    )
    assert found.latent.size == 0
    modes = solver.solve(many, replace(start, wants_modes=True)).latent
    np.testing.assert_allclose(modes[cells.converged], cells.latent[cells.converged], atol=1e-5)
