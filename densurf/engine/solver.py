"""Many fits of one model. A single fit is a batch of one."""

from dataclasses import dataclass, replace

import numpy as np

from densurf.engine.backend import Backend, Factor
from densurf.engine.cells import Cells
from densurf.engine.correction import Correction, Surface
from densurf.engine.laplace import Evaluation, Laplace
from densurf.engine.model import Batch, LatentModel
from densurf.engine.optimiser import Status, minimise
from densurf.engine.structure import is_dense

_ARRAYS_A_CELL = 4
_SAME_PEAK = 1e-5


@dataclass(frozen=True, eq=False)
class Start:
    """Where fits begin. `theta` and `latent` have one row, or one a member.

    `curvature` is an outer Hessian to begin with, and `guide` the factor from `Solver.guide`.
    """

    theta: np.ndarray
    latent: np.ndarray
    curvature: np.ndarray | None = None
    guide: Factor | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """Each member's end: `theta` and `gradient` (batch, parameters), `latent` (batch, latent), and the rest.

    `value` is the Laplace objective. The surface of a member that did not converge is NaN.
    """

    theta: np.ndarray
    latent: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    status: np.ndarray
    evaluations: np.ndarray
    surface: Surface

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED


class Solver:
    """A model and its cells, prepared on a backend. Several threads may call one solver at once."""

    def __init__(self, model: LatentModel, cells: Cells, backend: Backend) -> None:
        self.model, self.cells, self.backend = model, cells, backend
        spans = [] if is_dense(model.design) else cells.blocks
        self.laplace = Laplace(
            model, backend, (design for span in spans for _, design in cells.predictors(span))
        )
        self.correction = Correction(self.laplace, cells)

    @property
    def capacity(self) -> int:
        """The size of batch that runs best."""
        return self.backend.capacity(self.laplace.member_bytes + 8 * _ARRAYS_A_CELL * len(self.cells.area))

    def evaluate(self, batch: Batch, theta: np.ndarray, latent: np.ndarray) -> Evaluation:
        """The Laplace objective and the mode at given parameters, searching from `latent`."""
        laplace, members = self.laplace, np.arange(len(theta))
        start = self.backend.send(laplace.pad(np.broadcast_to(latent, (len(theta), self.model.latent))))
        return laplace.evaluate(laplace.observations.load(batch), members, theta, start)

    def guide(self, batch: Batch, theta: np.ndarray, latent: np.ndarray) -> Factor:
        """The factor of one fit's inner Hessian, with which the modes of fits near it need no other."""
        return self.evaluate(batch, theta[None], latent[None]).mode.factor

    def solve(self, batch: Batch, start: Start | None = None) -> Solution:
        """Fit every member. One that a warm start does not bring home is tried again from cold."""
        latent = np.zeros(self.model.latent) if self.model.initial is None else self.model.initial
        cold = [Start(theta[None], latent[None]) for theta in self.model.starts]
        solution = _Run(self, batch, start or cold.pop(0)).solve()
        members = np.arange(len(solution.status)) if start is None else np.flatnonzero(~solution.converged)
        for each in cold if members.size else ():
            again = _Run(
                self, batch[members], replace(each, theta=each.theta.repeat(members.size, axis=0))
            ).solve()
            _keep_better(solution, members, again)
        return solution


def _keep_better(solution: Solution, members: np.ndarray, again: Solution) -> None:
    better = again.converged & (
        ~solution.converged[members] | (again.value < solution.value[members] - _SAME_PEAK)
    )
    for name in ("theta", "latent", "value", "gradient", "status"):
        getattr(solution, name)[members[better]] = getattr(again, name)[better]
    for values, found in zip(solution.surface, again.surface, strict=True):
        values[members[better]] = found[better]
    solution.evaluations[members] += again.evaluations


class _Run:
    """One batch on its way through the optimiser. Each member's latest mode stays on the device."""

    def __init__(self, solver: Solver, batch: Batch, start: Start) -> None:
        self.solver, self.laplace, self.backend = solver, solver.laplace, solver.backend
        self.size = max(len(batch), len(start.theta))
        self.start = replace(start, theta=np.broadcast_to(start.theta, (self.size, start.theta.shape[1])))
        self.data = self.laplace.observations.load(batch)
        latent = np.broadcast_to(start.latent, (self.size, solver.model.latent))
        self.latent, self.guide = self.backend.send(self.laplace.pad(latent)), start.guide
        self.surface = Surface(*np.full((3, self.size, len(solver.cells.area)), np.nan))
        self.corrected = np.zeros(self.size, dtype=bool)

    def solve(self) -> Solution:
        bounds, start = self.solver.model.bounds, self.start
        optimum = minimise(
            self._objective, start.theta, bounds, curvature=start.curvature, accept=self._accept
        )
        waiting = np.flatnonzero(optimum.converged & ~self.corrected)
        if waiting.size:
            self.guide = None
            found = np.isfinite(self._evaluate(waiting, optimum.point[waiting]).value)
            optimum.status[waiting[~found]] = Status.NOT_FINITE
            self._correct(found)
        latent = np.array(self.backend.fetch(self.latent)[: self.size])
        return Solution(
            optimum.point,
            latent,
            optimum.value,
            optimum.gradient,
            optimum.status,
            optimum.evaluations,
            self.surface,
        )

    def _objective(self, members: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = max(self.size, self.solver.capacity)  # Differences for a Hessian multiply the rows.
        parts = [
            self._evaluate(members[at : at + step], theta[at : at + step])[:2]
            for at in range(0, len(theta), step)
        ]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _evaluate(self, members: np.ndarray, theta: np.ndarray) -> Evaluation:
        latent = self.backend.xp.take(self.latent, self.backend.send(self.laplace.pad(members)), axis=0)
        self.members = members
        self.latest = self.laplace.evaluate(self.data, members, theta, latent, guide=self.guide)
        return self.latest

    def _accept(self, accepted: np.ndarray, finished: np.ndarray) -> None:
        xp, send, mode = self.backend.xp, self.backend.send, self.latest.mode
        source = np.arange(self.latent.shape[0])
        source[self.members[accepted]] = len(source) + np.flatnonzero(accepted)
        self.latent = xp.take(xp.concat([self.latent, mode.latent], axis=0), send(source), axis=0)
        if self.size == 1 and accepted[0]:
            self.guide = mode.factor
        # The factors in hand serve the correction, unless so few need it that a later batch costs less.
        if 3 * np.count_nonzero(finished) >= len(finished):
            self._correct(finished)

    def _correct(self, rows: np.ndarray) -> None:
        surface = self.solver.correction(self.latest.mode, len(rows))
        for values, found in zip(self.surface, surface, strict=True):
            values[self.members[rows]] = found[rows]
        self.corrected[self.members[rows]] = True
