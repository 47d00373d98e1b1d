"""One model fitted to many surveys of one layout, each with its standard errors.

Each member starts where a fit of its survey alone would, and meets the same tests. A start from a
neighbour's optimum would save about a third, but new populations are unlike, and it could end elsewhere.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from densurf.analysis.counts import Counts
from densurf.analysis.estimate import Estimate
from densurf.analysis.problem import Problem
from densurf.engine.model import Batch
from densurf.engine.optimiser import FLAT, TOLERANCE, Status, newton_step, restricted
from densurf.engine.solver import Solution, Solver, Start
from densurf.engine.uncertainty import (
    latent_covariances,
    outer_covariances,
    parameter_covariance,
    sensitivities,
)
from densurf.likelihoods.parts import stacked

_RESTARTS = 6
_SAME_PEAK = 1e-5


class Result(NamedTuple):
    """What an estimator made of one survey. `cells` (2, cells) are its plug-in and corrected maps."""

    status: int
    estimate: Estimate | None = None
    cells: np.ndarray | None = None


def fit_together(problem: Problem, counts: Sequence[Counts], backend: str) -> list[Result]:
    """`problem` is the model on the layout that all the `counts` share."""
    solver = problem.solver(backend)
    chunks = (counts[at : at + solver.capacity] for at in range(0, len(counts), solver.capacity))
    return [result for chunk in chunks for result in _Fits(problem, solver, chunk).run()]


def batch_of(counts: Sequence[Counts]) -> Batch:
    """Several surveys' data, with a row for each segment."""
    response, offset = (
        np.vstack([getattr(each.batch, part) for each in counts]) for part in ("response", "offset")
    )
    return Batch(response, offset[:1] if (offset == offset[0]).all() else offset, counts[0].batch.weights)


class _Fits:
    def __init__(self, problem: Problem, solver: Solver, counts: Sequence[Counts]) -> None:
        self.problem, self.solver, self.counts = problem, solver, counts
        self.batch = stacked(problem.family, batch_of(counts))
        self.results = [Result(Status.STALLED)] * len(counts)

    def run(self) -> list[Result]:
        members, solution = np.arange(len(self.counts)), self._first()
        for attempt in range(_RESTARTS):
            members, start = self._verify(members, solution, lenient=attempt >= _RESTARTS // 2)
            if start is None:
                break
            solution = self.solver.solve(self.batch[members], start)
        return self.results

    def _first(self) -> Solution:
        """The best of each member's own cold starts."""
        models = [self.problem.model_for(counts.batch) for counts in self.counts]
        latent = np.array(
            [np.zeros(each.latent) if each.initial is None else each.initial for each in models]
        )
        starts = np.stack([model.starts for model in models], axis=1)
        best, *others = (self.solver.solve(self.batch, Start(theta, latent)) for theta in starts)
        for other in others:
            better = other.converged & (~best.converged | (other.value < best.value - _SAME_PEAK))
            for name in ("theta", "latent", "value", "gradient", "status"):
                getattr(best, name)[better] = getattr(other, name)[better]
            for ours, theirs in zip(best.surface, other.surface, strict=True):
                ours[better] = theirs[better]
        return best

    def _verify(
        self, members: np.ndarray, found: Solution, *, lenient: bool
    ) -> tuple[np.ndarray, Start | None]:
        """Record the members that the true Hessian shows at a minimum. Return the rest, with a start."""
        for member, status in zip(members[~found.converged], found.status[~found.converged], strict=True):
            self.results[member] = Result(int(status))
        rows = np.flatnonzero(found.converged)
        if rows.size == 0:
            return rows, None
        members, theta, latent, gradient = (
            members[rows],
            found.theta[rows],
            found.latent[rows],
            found.gradient[rows],
        )
        solver, batch, whole = self.solver, self.batch[members], self.problem.grid.shares[[0]]
        slopes, held = sensitivities(solver, batch, theta, latent), solver.model.bounds.held(theta, gradient)
        covariance, least = parameter_covariance(slopes.curvature, held)
        finite, curvature = np.isfinite(least), np.nan_to_num(slopes.curvature, posinf=0, neginf=0)
        stationary = newton_step(curvature, gradient, held)[1] < TOLERANCE
        done = finite & stationary & ((least >= -FLAT) | lenient)
        covariance[least < -FLAT] = np.nan
        with np.errstate(all="ignore"):
            variances = latent_covariances(solver, batch, theta, latent, whole)
            variances += outer_covariances(slopes, covariance, whole)
        for at in np.flatnonzero(done):
            self.results[members[at]] = self._result(members[at], found, rows[at], variances[:, at, 0, 0])
        for member in members[~finite]:
            self.results[member] = Result(Status.NOT_FINITE)
        if not (again := finite & ~done).any():
            return members[again], None
        downhill = np.linalg.eigh(restricted(curvature, held))[1][:, :, 0]
        theta = theta + 0.5 * downhill * stationary[:, None]
        return members[again], Start(theta[again], latent[again], curvature[again])

    def _result(self, member: int, found: Solution, row: int, variances: np.ndarray) -> Result:
        model, theta = self.solver.model, found.theta[row]
        cells = np.array([found.surface.plug_in[row], found.surface.corrected[row]])
        plug_in, abundance = map(float, cells.sum(axis=1))
        if not np.isfinite(plug_in + abundance):
            return Result(Status.NOT_FINITE)
        offset = self.batch.offset[member % len(self.batch.offset)]
        eta = offset + model.fixed @ theta[: len(model.effects)] + model.design @ found.latent[row]
        expected = self.problem.family.moments(eta, theta[model.block_parameters[-1]])[0]
        detection, multipliers = map(float, self.counts[member].added_cvs(expected))
        se_plug_in, se = map(float, np.sqrt(np.where(variances >= 0, variances, np.nan)))
        own = se / abundance if abundance > 0 else np.nan
        components = {"model": own, "detection": detection, "multipliers": multipliers}
        return Result(Status.CONVERGED, Estimate(abundance, se, plug_in, se_plug_in, components), cells)
