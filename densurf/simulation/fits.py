"""One model fitted to many surveys of one layout, each with its standard errors.

Every member meets the tests of a single fit, and should end on the same peak. So it starts from a pilot's
optimum only where the terms have one start, and keeps that result only if the data fix the terms' parameters.
Any other member starts just where a fit of its survey alone would.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from densurf._support.errors import InputError
from densurf.distance.counts import Counts
from densurf.engine.model import Batch, LatentModel
from densurf.engine.optimiser import Status
from densurf.engine.solver import Solution, Start
from densurf.engine.uncertainty import latent_covariances, outer_covariances
from densurf.engine.verification import Verified, verify
from densurf.likelihoods.parts import stacked
from densurf.model.estimate import Estimate
from densurf.model.fitting import cold_starts
from densurf.model.grid import Grid
from densurf.model.prediction import by_source
from densurf.model.problem import Problem
from densurf.model.propagation import Errors, Propagation

_FIRM_SE = 1.0
_FEW_OCCUPIED = 10
_HEAVY = 10


class Pilot(NamedTuple):
    """A typical optimum `theta` (parameters,), and the outer Hessian there."""

    theta: np.ndarray
    curvature: np.ndarray


class Result(NamedTuple):
    """What an estimator made of one survey. `cells` (2, cells) are its plug-in and corrected maps.

    `firm` is its optimum, if the parameters of the terms are inside their bounds and well determined.
    `times` has its estimate at each time, where the grid has any. `point` is its theta and latent values.
    """

    status: int
    estimate: Estimate | None = None
    cells: np.ndarray | None = None
    firm: Pilot | None = None
    times: tuple[Estimate, ...] = ()
    point: tuple[np.ndarray, ...] = ()


def fit_together(
    problem: Problem, counts: Sequence[Counts], backend: str, pilot: Pilot | None
) -> list[Result]:
    """`problem` is the model on the layout that all the `counts` share."""
    if not counts:
        return []
    if problem.propagate and (len(counts) > 1 or counts[0] is not problem.counts):
        return [_alone(problem, each, backend, pilot) for each in counts]
    fits = _Fits(problem, counts, backend)
    largest = np.array([each.batch.response.max() for each in counts])
    # A family's series is as long as a batch's largest response needs, so the largest go by themselves.
    heavy = (largest > _HEAVY * np.median(largest)) & (len(counts) > fits.solver.capacity)
    occupied = np.array([np.count_nonzero(each.batch.response) for each in counts])
    for group in (~heavy, heavy):
        if pilot is not None and len(pilot.theta) == len(problem.model.parameters):
            fits.warm(np.flatnonzero(group & (occupied >= _FEW_OCCUPIED)), pilot)
        fits.cold(np.flatnonzero(group & [each.firm is None for each in fits.results]))
    return fits.results


def _alone(problem: Problem, counts: Counts, backend: str, pilot: Pilot | None) -> Result:
    """A survey's own errors of detection are columns of its model, which no other survey shares."""
    try:
        return fit_together(replace(problem, counts=counts), [counts], backend, pilot)[0]
    except InputError:  # Their variance is unknown.
        return Result(Status.DETECTION_FAILED)


def takes_pilot(model: LatentModel) -> bool:
    return len(model.starts) == 1


def pilot_of(results: Sequence[Result]) -> Pilot | None:
    """The medians of the firm optima, if most are firm."""
    firm = [result.firm for result in results if result.firm is not None]
    if 2 * len(firm) <= len(results):
        return None
    return Pilot(*(np.median(parts, axis=0) for parts in zip(*firm, strict=True)))


def batch_of(counts: Sequence[Counts]) -> Batch:
    """Several surveys' data, with a row for each segment."""
    response, offset = (
        np.vstack([getattr(each.batch, part) for each in counts]) for part in ("response", "offset")
    )
    return Batch(response, offset[:1] if (offset == offset[0]).all() else offset, counts[0].batch.weights)


class _Fits:
    def __init__(self, problem: Problem, counts: Sequence[Counts], backend: str) -> None:
        self.problem = problem
        self.solver = problem.solver(backend)
        self.counts = counts
        self.batch = stacked(problem.family, batch_of(counts))
        self.results = [Result(Status.STALLED)] * len(counts)

    def warm(self, members: np.ndarray, pilot: Pilot) -> None:
        if members.size:
            theta = np.tile(pilot.theta, (members.size, 1))
            latent = np.array([self.solver.model.initial])
            self._settle(
                members, self.solver.solve(self.batch[members], Start(theta, latent, pilot.curvature))
            )

    def cold(self, members: np.ndarray) -> None:
        """The best of each member's own starts."""
        if members.size:
            models = [self.problem.model_for(self.counts[member].batch) for member in members]
            self._settle(members, self.solver.best_from(self.batch[members], cold_starts(models)))

    def _settle(self, members: np.ndarray, found: Solution) -> None:
        """Verify and record a part at a time, since each member has derivatives for every cell."""
        batch = self.batch[members]
        size = self.solver.capacity
        for rows in (slice(at, at + size) for at in range(0, members.size, size)):
            self._record(members[rows], verify(self.solver, batch, found, rows))

    def _record(self, members: np.ndarray, verified: Verified) -> None:
        (found, slopes, held), covariance = verified, verified.covariance()
        for member, status in zip(members, found.status, strict=True):
            self.results[member] = Result(int(status))
        rows = np.flatnonzero(found.converged)
        grid = self.problem.grid
        with np.errstate(all="ignore"):
            variances = outer_covariances(slopes, covariance, grid.shares)
            variances[:, rows] += latent_covariances(
                self.solver, self.batch[members[rows]], found.theta[rows], found.latent[rows], grid.shares
            )
        firm = _firm(self.solver.model, covariance, held)
        for row in rows.tolist():
            point = found.theta[row], found.latent[row], covariance[row], slopes.corrected[row]
            problem = self.problem
            counts = self.counts[members[row]]
            errors = Propagation(self.solver, problem.family, counts, *point, problem.propagate).errors()
            result = _result(found, row, grid, np.diagonal(variances[:, row], axis1=1, axis2=2), errors)
            self.results[members[row]] = result._replace(
                firm=Pilot(found.theta[row], slopes.hessian[row]) if firm[row] else None
            )


def _result(
    found: Solution, row: int, grid: Grid, variances: np.ndarray, errors: tuple[Errors, Errors]
) -> Result:
    """`variances` (2, totals) are those of the whole area, then of each time."""
    cells = np.array([found.surface.plug_in[row], found.surface.corrected[row]])
    if not np.isfinite(cells.sum()):
        return Result(Status.NOT_FINITE)
    whole, *times = (
        _estimate(cells * grid.shares[[at]].toarray(), own, errors) for at, own in enumerate(variances.T)
    )
    return Result(
        Status.CONVERGED, whole, cells, times=tuple(times), point=(found.theta[row], found.latent[row])
    )


def _estimate(cells: np.ndarray, variances: np.ndarray, errors: tuple[Errors, Errors]) -> Estimate:
    plug_in, abundance = map(float, cells.sum(axis=1))
    se_plug_in, se = map(float, np.sqrt(np.where(variances >= 0, variances, np.nan)))
    added, carried = (
        {source: np.linalg.norm(each @ cells[1]) for source, each in own.items()} for own in errors
    )
    scale = abundance if abundance > 0 else np.nan
    components = {source: float(error / scale) for source, error in by_source(se, added, carried).items()}
    return Estimate(abundance, se, plug_in, se_plug_in, components)


def _firm(model: LatentModel, covariance: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Whether each member's terms have parameters that are fixed, or else well determined: (batch,)."""
    determined = ~held & (np.diagonal(covariance, axis1=1, axis2=2) < _FIRM_SE**2)
    fixed = model.bounds.lower == model.bounds.upper
    return np.all((determined | fixed)[:, model.block_parameters[-1].stop :], axis=1)
