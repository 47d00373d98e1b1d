"""Test where searches ended with the true outer Hessian, and go on from any end that is no minimum."""

from typing import NamedTuple

import numpy as np

from densurf.engine.contracts import BatchT, ModeT
from densurf.engine.flatness import parameter_covariance
from densurf.engine.optimiser import FLAT, TOLERANCE, Status, newton_step, restricted
from densurf.engine.solver import BaseSolver, Solution, Start
from densurf.engine.steps import report_standard_errors
from densurf.engine.uncertainty import Sensitivities, sensitivities

_ATTEMPTS = 6
"""Three to step off a saddle, and three more to settle where the search keeps returning."""

_STEP_OFF_SADDLE = 0.5
"""On the working scale: far enough for the gradient to lead away."""


class Verified(NamedTuple):
    """Each member's end, the derivatives there, and the parameters `held` at a bound (batch, parameters).

    Only a member whose status is CONVERGED has derivatives that mean anything.
    """

    solution: Solution
    slopes: Sensitivities
    held: np.ndarray

    def covariance(self) -> np.ndarray:
        """That of theta (batch, parameters, parameters), which is NaN at a saddle."""
        covariance, saddle = parameter_covariance(self.slopes.hessian, self.held)
        covariance[saddle] = np.nan
        return covariance


def verify(
    solver: BaseSolver[BatchT, ModeT], batch: BatchT, ends: Solution, members: slice = slice(None)
) -> Verified:
    """Verify some `members` of a batch whose searches ended at `ends`.

    A saddle is stepped off. One that the search keeps coming back to is accepted, and its Hessian shows it.
    """
    batch = batch[members]
    solution = ends.copy(members)
    size, count = solution.theta.shape
    cells = solver.correction.cell_count
    widths = (count, solution.latent.shape[1], cells, cells)
    # A large grid's derivatives take much memory, so none is touched until they are known.
    slopes = Sensitivities(*(np.empty((size, count, width)) for width in widths))
    for values in vars(slopes).values():
        values[~solution.converged] = np.nan
    rows = np.arange(size)
    for attempt in range(1, _ATTEMPTS + 1):
        rows = _differentiate(solver, batch, solution, slopes, rows[solution.converged[rows]])
        rows, start = _unfinished(solver, solution, slopes, rows, accept_saddles=attempt > _ATTEMPTS // 2)
        if start is None:
            break
        solution.status[rows] = Status.STALLED
        if attempt < _ATTEMPTS:
            solution.overwrite(rows, solver.solve(batch[rows], start))
    return Verified(solution, slopes, solver.model.bounds.held(solution.theta, solution.gradient))


def _differentiate(
    solver: BaseSolver[BatchT, ModeT],
    batch: BatchT,
    solution: Solution,
    slopes: Sensitivities,
    rows: np.ndarray,
) -> np.ndarray:
    """Fill in those `rows` of `slopes`. Return the rows whose Hessian is finite, and fail the others."""
    if rows.size == 0:
        return rows
    report_standard_errors()
    batch = batch[rows]
    theta = solution.theta[rows]
    latent = solution.latent[rows]
    preconditioner = solver.preconditioner(batch, theta[0], latent[0]) if rows.size == 1 else None
    for name, values in vars(sensitivities(solver, batch, theta, latent, preconditioner)).items():
        getattr(slopes, name)[rows] = values
    finite = np.isfinite(slopes.hessian[rows]).all(axis=(1, 2))
    solution.status[rows[~finite]] = Status.NOT_FINITE
    return rows[finite]


def _unfinished(
    solver: BaseSolver[BatchT, ModeT],
    solution: Solution,
    slopes: Sensitivities,
    rows: np.ndarray,
    *,
    accept_saddles: bool,
) -> tuple[np.ndarray, Start | None]:
    """Those of the `rows` that are at no minimum, and where they go on from."""
    theta = solution.theta[rows]
    gradient = solution.gradient[rows]
    held = solver.model.bounds.held(theta, gradient)
    # A search that goes on must have the Hessian of this test, or it may stop where it begins.
    hessian = restricted(slopes.hessian[rows], held)
    values, vectors = np.linalg.eigh(hessian)
    stationary = newton_step(hessian, gradient, held)[1] < TOLERANCE
    again = ~(stationary & (np.all(values >= -FLAT, axis=1) | accept_saddles))
    if not again.any():
        return rows[again], None
    theta = theta + _STEP_OFF_SADDLE * vectors[:, :, 0] * stationary[:, None]
    return rows[again], Start(theta[again], solution.latent[rows[again]], hessian[again], near=True)
