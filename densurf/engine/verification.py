"""Test where searches ended with the true outer Hessian, and go on from any end that is no minimum."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from densurf.engine.correction import CellAbundance
from densurf.engine.model import Batch
from densurf.engine.optimiser import FLAT, TOLERANCE, Status, newton_step, restricted
from densurf.engine.solver import Solution, Solver, Start
from densurf.engine.uncertainty import Sensitivities, parameter_covariance, sensitivities

_ATTEMPTS = 6
_STEP_OFF_SADDLE = 0.5
_ARRAYS = [field.name for field in fields(Solution) if field.name != "surface"]


class Verified(NamedTuple):
    """Each member's end, the derivatives there, and the parameters `held` at a bound (batch, parameters).

    Only a member whose status is CONVERGED has derivatives that mean anything.
    """

    solution: Solution
    slopes: Sensitivities
    held: np.ndarray

    def covariance(self) -> np.ndarray:
        """That of theta (batch, parameters, parameters), which is NaN at a saddle."""
        covariance, least = parameter_covariance(self.slopes.hessian, self.held)
        covariance[least < -FLAT] = np.nan
        return covariance


def verify(solver: Solver, batch: Batch, found: Solution, members: slice = slice(None)) -> Verified:
    """Verify some `members` of a batch whose searches ended at `found`.

    A saddle is stepped off. One that the search keeps coming back to is accepted, and its Hessian shows it.
    """
    batch, solution = batch[members], _copied(found, members)
    (size, count), cells = solution.theta.shape, len(solver.cells.area)
    widths = (count, solution.latent.shape[1], cells, cells)
    slopes = Sensitivities(*(np.full((size, count, width), np.nan) for width in widths))
    rows = np.arange(size)
    for attempt in range(1, _ATTEMPTS + 1):
        rows = _differentiate(solver, batch, solution, slopes, rows[solution.converged[rows]])
        rows, start = _unfinished(solver, solution, slopes, rows, accept_saddles=attempt > _ATTEMPTS // 2)
        if start is None:
            break
        solution.status[rows] = Status.STALLED
        if attempt < _ATTEMPTS:
            _overwrite(solution, rows, solver.solve(batch[rows], start))
    return Verified(solution, slopes, solver.model.bounds.held(solution.theta, solution.gradient))


def _differentiate(
    solver: Solver, batch: Batch, solution: Solution, slopes: Sensitivities, rows: np.ndarray
) -> np.ndarray:
    """Fill in those `rows` of `slopes`. Return the rows whose Hessian is finite, and fail the others."""
    if rows.size == 0:
        return rows
    own, theta, latent = batch[rows], solution.theta[rows], solution.latent[rows]
    preconditioner = solver.preconditioner(own, theta[0], latent[0]) if rows.size == 1 else None
    for name, values in vars(sensitivities(solver, own, theta, latent, preconditioner)).items():
        getattr(slopes, name)[rows] = values
    finite = np.isfinite(slopes.hessian[rows]).all(axis=(1, 2))
    solution.status[rows[~finite]] = Status.NOT_FINITE
    return rows[finite]


def _unfinished(
    solver: Solver, solution: Solution, slopes: Sensitivities, rows: np.ndarray, *, accept_saddles: bool
) -> tuple[np.ndarray, Start | None]:
    """Those of the `rows` that are at no minimum, and where they go on from."""
    theta, gradient, hessian = solution.theta[rows], solution.gradient[rows], slopes.hessian[rows]
    held = solver.model.bounds.held(theta, gradient)
    values, vectors = np.linalg.eigh(restricted(hessian, held))
    stationary = newton_step(hessian, gradient, held)[1] < TOLERANCE
    again = ~(stationary & (np.all(values >= -FLAT, axis=1) | accept_saddles))
    if not again.any():
        return rows[again], None
    theta = theta + _STEP_OFF_SADDLE * vectors[:, :, 0] * stationary[:, None]
    return rows[again], Start(theta[again], solution.latent[rows[again]], hessian[again], near=True)


def _copied(solution: Solution, members: slice) -> Solution:
    surface = CellAbundance(*(values[members].copy() for values in solution.surface))
    return Solution(surface=surface, **{name: getattr(solution, name)[members].copy() for name in _ARRAYS})


def _overwrite(solution: Solution, rows: np.ndarray, again: Solution) -> None:
    for name in _ARRAYS:
        getattr(solution, name)[rows] = getattr(again, name)
    for values, found in zip(solution.surface, again.surface, strict=True):
        values[rows] = found
