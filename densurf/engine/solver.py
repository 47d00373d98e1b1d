"""Many fits of one model. A single fit is a batch of one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from densurf._support.errors import BackendError
from densurf.engine.backend import Array, Backend, Factor
from densurf.engine.cells import Cells
from densurf.engine.correction import CellAbundance, Correction
from densurf.engine.laplace import Evaluation, Laplace
from densurf.engine.mode import CHEAP, TOLERANCE
from densurf.engine.model import Batch, LatentModel
from densurf.engine.optimiser import Status, minimise
from densurf.engine.structure import is_dense
from densurf.engine.tilt import Tilt

_ARRAYS_A_CELL = 4
_SAME_PEAK = 1e-5
_LINEAR = 2.0
_POOLED_BATCHES = 8
_POOLED_CAPACITY = 64

Part = TypeVar("Part")


@dataclass(frozen=True, eq=False)
class Start:
    """Where fits begin. `theta` and `latent` have one row, or one a member.

    `hessian` is an outer Hessian to begin with, `preconditioner` the factor from `Solver.preconditioner`, and
    `latent_jacobian`
    (parameters, latent) how a nearby fit's mode moves with theta. A `near` start may be the optimum already.
    """

    theta: np.ndarray
    latent: np.ndarray
    hessian: np.ndarray | None = None
    preconditioner: Factor | None = None
    latent_jacobian: np.ndarray | None = None
    near: bool = False

    def __getitem__(self, members: slice) -> "Start":
        theta, latent = (a if a.ndim == 1 or len(a) == 1 else a[members] for a in (self.theta, self.latent))
        hessian = self.hessian
        if hessian is not None and hessian.ndim == 3 and len(hessian) > 1:
            hessian = hessian[members]
        return replace(self, theta=theta, latent=latent, hessian=hessian)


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
    surface: CellAbundance

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED


class Solver:
    """A model and its cells, prepared on a backend. Several threads may call one solver at once.

    `capacity` is the size of batch that runs best. It is halved whenever the memory runs out.
    """

    def __init__(self, model: LatentModel, cells: Cells, backend: Backend) -> None:
        self.model, self.cells, self.backend = model, cells, backend
        spans = [] if is_dense(model.design) else cells.blocks
        self.laplace = Laplace(
            model, backend, (design for span in spans for _, design in cells.predictors(span))
        )
        self.correction = Correction(self.laplace, cells)
        self.tilt = Tilt(self.correction)
        self.keep, self.stage = backend.compile(self._keep), backend.compile(self._stage)
        self._resize(backend.capacity(self.laplace.member_bytes + 8 * _ARRAYS_A_CELL * len(cells.area)))

    @property
    def light(self) -> bool:
        """Whether a fit is so little arithmetic that the steps around it, and idle lanes, are its cost."""
        return self.backend.name == "cpu" and self.laplace.system.solves_a_factorisation < CHEAP

    @property
    def rough(self) -> bool:
        """Whether refits stop short of the mode on their way. Dear factors serve many steps as it is."""
        return self.light

    @property
    def pool(self) -> int:
        """The fits to search together. Light ones pool batches, so that the slowest still fill one."""
        return self.capacity * (_POOLED_BATCHES if self.light and self.capacity == _POOLED_CAPACITY else 1)

    def in_parts(self, count: int, work: Callable[[slice], Part], *, pooled: bool = False) -> list[Part]:
        """Do `work` on `count` rows, as many at a time as there is memory for."""
        parts, done = [], 0
        while done < count:
            with self.backend.reserve():
                rows = slice(done, min(done + (self.pool if pooled else self.capacity), count))
                try:
                    parts.append(work(rows))
                    done = rows.stop
                except MemoryError as error:
                    held = self.capacity if self.backend.fixed_shapes else rows.stop - done
                    self._halve(min(held, self.capacity), error)
        return parts

    def evaluate(self, batch: Batch, theta: np.ndarray, latent: np.ndarray) -> Evaluation:
        """The Laplace objective and the mode at given parameters, searching from `latent`."""
        laplace, members = self.laplace, np.arange(len(theta)) % len(batch)
        start = self.backend.send(laplace.pad(np.broadcast_to(latent, (len(theta), self.model.latent))))
        return laplace.evaluate(laplace.load(batch), members, theta, start)

    def preconditioner(self, batch: Batch, theta: np.ndarray, latent: np.ndarray) -> Factor:
        """The factor of one fit's inner Hessian, with which the modes of fits near it need no other."""
        return self.in_parts(1, lambda _: self.evaluate(batch, theta[None], latent[None]).mode.factor)[0]

    def solve(self, batch: Batch, start: Start | None = None) -> Solution:
        """Fit every member. One that a warm start does not bring home is tried again from cold."""
        size = max(len(batch), len(start.theta) if start else 1)
        return _joined(
            self.in_parts(size, lambda rows: self._solve(batch[rows], start and start[rows]), pooled=True)
        )

    def best_from(self, batch: Batch, starts: Iterable[Start]) -> Solution:
        """Fit every member from each start, and keep its best end."""
        best, *others = (self.solve(batch, start) for start in starts)
        for other in others:
            _keep_better(best, np.arange(len(best.status)), other)
        return best

    def _solve(self, batch: Batch, start: Start | None) -> Solution:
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

    def _resize(self, capacity: int) -> None:
        self.capacity = capacity
        self.laplace.width = capacity if self.backend.fixed_shapes else 1

    def _halve(self, failed: int, error: MemoryError) -> None:
        if failed == 1:
            raise BackendError(
                f"The {self.backend.name} backend ran out of memory on a single fit of {self.model.rows:,} "
                f"observations and {self.model.latent:,} latent values. Free some memory, or use a coarser "
                "mesh or a smaller basis."
            ) from error
        self._resize(min(self.capacity, failed // 2))

    def _keep(self, kept: Array, latest: Array, sources: Array) -> Array:
        """The modes to keep: the rows `sources` of those kept so far, followed by the latest."""
        xp = self.backend.xp
        return xp.take(xp.concat([kept, latest], axis=0), xp.astype(sources, xp.int64), axis=0)

    def _stage(self, kept: Array, latest: Array, sent: Array) -> tuple[Array, Array, Array]:
        """Unpack a step's one transfer: the modes to keep, the request, and where its searches start."""
        xp, count = self.backend.xp, kept.shape[0]
        kept = self._keep(kept, latest, sent[:count])
        request = xp.reshape(sent[count:], (-1, self.laplace.request_columns))
        return kept, request, xp.take(kept, xp.astype(request[:, 0], xp.int64), axis=0)


def _joined(parts: list[Solution]) -> Solution:
    if len(parts) == 1:
        return parts[0]
    names = [name for name in vars(parts[0]) if name != "surface"]
    surface = CellAbundance(*map(np.concatenate, zip(*(part.surface for part in parts), strict=True)))
    return Solution(surface=surface, **{n: np.concatenate([getattr(p, n) for p in parts]) for n in names})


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
        self.size, self.width = max(len(batch), len(start.theta)), solver.capacity
        self.start = replace(start, theta=np.broadcast_to(start.theta, (self.size, start.theta.shape[1])))
        self.data = self.laplace.load(batch)
        latent = np.broadcast_to(start.latent, (self.size, solver.model.latent))
        self.latent, self.preconditioner = self.backend.send(self.laplace.pad(latent)), start.preconditioner
        self.found, self.sources = self.latent, np.arange(self.latent.shape[0], dtype=float)
        self.surface = CellAbundance(*np.full((3, self.size, len(solver.cells.area)), np.nan))
        self.rough = solver.rough and start.hessian is not None and not start.near
        self.anchors = np.array(self.start.theta)
        self.begun, self.corrected = np.zeros((2, self.size), dtype=bool)

    def solve(self) -> Solution:
        bounds, start, width = self.solver.model.bounds, self.start, self.width
        optimum = minimise(
            self._objective,
            start.theta,
            bounds,
            hessian=start.hessian,
            accept=self._accept,
            width=width,
            rough=self._rough if self.rough else None,
        )
        left, self.preconditioner = np.flatnonzero(optimum.converged & ~self.corrected), None
        for waiting in (left[at : at + width] for at in range(0, left.size, width)):
            found = np.isfinite(self._evaluate(waiting, optimum.point[waiting]).value)
            optimum.status[waiting[~found]] = Status.NOT_FINITE
            self._correct(found)
        kept = self.solver.keep(self.latent, self.found, self.backend.send(self.sources))
        latent = np.array(self.backend.fetch(kept)[: self.size])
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
        step = self.width  # Differences for a Hessian multiply the rows.
        parts = [
            self._evaluate(members[at : at + step], theta[at : at + step])[:2]
            for at in range(0, len(theta), step)
        ]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _rough(
        self, members: np.ndarray, theta: np.ndarray, slack: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._answer(members, theta, self.laplace.request(members, theta, slack + TOLERANCE))[:2]

    def _evaluate(self, members: np.ndarray, theta: np.ndarray) -> Evaluation:
        return self._answer(members, theta, self.laplace.request(members, theta))

    def _answer(self, members: np.ndarray, theta: np.ndarray, request: np.ndarray) -> Evaluation:
        request = self.laplace.pad(request)
        sent = self.backend.send(np.concatenate([self.sources, request.ravel()]))
        self.latent, request, latent = self.solver.stage(self.latent, self.found, sent)
        self.members, self.theta, self.sources = members, theta, np.arange(len(self.sources), dtype=float)
        if self.solver.rough and self.start.latent_jacobian is not None:
            moved = theta - self.anchors[members]
            small = np.abs(moved).max(axis=1, keepdims=True) < _LINEAR
            latent = latent + (moved * small) @ self.start.latent_jacobian
        # Where factorisations are cheap, another fit's factor is worth its steps only at the start.
        stale = self.size > 1 and self.solver.light and self.begun[members].all()
        self.latest = self.laplace.answer(
            self.data, request, theta, latent, None if stale else self.preconditioner
        )
        self.begun[members] = True
        return self.latest

    def _accept(self, accepted: np.ndarray, finished: np.ndarray) -> None:
        """The accepted modes replace their members' own when the next step is staged."""
        mode = self.latest.mode
        self.found, self.anchors[self.members[accepted]] = mode.latent, self.theta[accepted]
        self.sources[self.members[accepted]] = len(self.sources) + np.flatnonzero(accepted)
        if self.size == 1 and accepted[0]:
            self.preconditioner = mode.factor
        # The factors in hand serve the correction, unless so few need it that a later batch costs less.
        if (12 if self.solver.light else 3) * np.count_nonzero(finished) >= len(finished):
            self._correct(finished)

    def _correct(self, rows: np.ndarray) -> None:
        surface = self.solver.correction(self.latest.mode, len(rows))
        for values, found in zip(self.surface, surface, strict=True):
            values[self.members[rows]] = found[rows]
        self.corrected[self.members[rows]] = True
