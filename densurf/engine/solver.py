"""Many fits of one model. A single fit is a batch of one."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Generic, TypeVar

import numpy as np

from densurf._support.errors import BackendError
from densurf.engine.backend import Backend, Extrapolating, Factor
from densurf.engine.batch_fit import BatchFit, Staging
from densurf.engine.cells import Cells
from densurf.engine.contracts import (
    BatchT,
    CellCorrection,
    CellCovariances,
    Evaluation,
    LaplaceObjective,
    ModeT,
)
from densurf.engine.correction import Correction, first_predictors
from densurf.engine.information import AverageInformation
from densurf.engine.laplace import Laplace, Mode
from densurf.engine.linearisation import Linearisation
from densurf.engine.mode import CHEAP
from densurf.engine.model import Batch, LatentModel
from densurf.engine.solution import Solution, Start
from densurf.engine.structure import is_dense
from densurf.engine.tilt import Tilt

__all__ = ["BaseSolver", "Solution", "Solver", "Start"]

_POOLED_CAPACITY = 64
"""A model with batches so large is small enough for several of them to be held at once."""

_POOL = 512
"""So that a round in which only a few members are still running fills its lanes."""

_DEVICE_DEPTH = 4
"""On a device, so many batches wait for its slots, and each launch is packed with those still running."""

HOST_BYTES = 2 * 2**30
"""The most that the members in a device's pool may take of the host's memory."""

_HOST_ARRAYS_A_CELL = 9
_HOST_ARRAYS_A_ROW = 12
"""What a member's surface and data take on the host, with their copies on the way."""

Result = TypeVar("Result")


class BaseSolver(Generic[BatchT, ModeT]):
    """The search, restarts and statuses, for any model that meets `engine.contracts`.

    Several threads may call one solver at once. `capacity` is the size of batch that runs best. It is halved
    whenever the memory runs out. A large model has `information`, and is fitted a member at a time.
    """

    information: AverageInformation | None = None

    def __init__(
        self,
        laplace: LaplaceObjective[BatchT, ModeT],
        correction: CellCorrection[ModeT],
        tilt: CellCovariances[ModeT],
    ) -> None:
        self.laplace = laplace
        self.correction = correction
        self.tilt = tilt
        self.model = laplace.model
        self.backend = laplace.backend
        self._staging = Staging(laplace)
        self._resize(self._first_capacity())

    @property
    def member_bytes(self) -> int:
        """The device's memory for each of the members that are evaluated together."""
        return self.laplace.member_bytes + self.correction.member_bytes

    @property
    def host_bytes(self) -> int:
        """The host's memory for each member of a pool."""
        return self._host_bytes(self.correction.cell_count)

    @property
    def light(self) -> bool:
        """Whether a fit is so little arithmetic that the steps around it, and idle lanes, are its cost."""
        return not self.backend.fixed_shapes and self.laplace.system.solves_a_factorisation < CHEAP

    @property
    def pool(self) -> int:
        """The fits to search together. A pool of several batches leaves the slowest enough to fill one."""
        if self.backend.name != "cpu":
            return self.capacity * min(_DEVICE_DEPTH, max(HOST_BYTES // (self.capacity * self.host_bytes), 1))
        pooled = self.light and self.capacity >= _POOLED_CAPACITY
        return _POOL - _POOL % self.capacity if pooled else self.capacity

    def in_parts(self, count: int, work: Callable[[slice], Result], *, pooled: bool = False) -> list[Result]:
        """Do `work` on `count` rows, as many at a time as there is memory for."""
        results = []
        done = 0
        while done < count:
            with self.backend.reserve():
                size = self.pool if pooled else self.capacity
                rows = slice(done, min(done + size, count))
                try:
                    results.append(work(rows))
                    done = rows.stop
                except MemoryError as error:
                    held = self.capacity if self.backend.fixed_shapes else rows.stop - done
                    self._halve(min(held, self.capacity), error)
        return results

    def evaluate(self, batch: BatchT, theta: np.ndarray, latent: np.ndarray) -> Evaluation[ModeT]:
        """The Laplace objective and the mode at given parameters, searching from `latent`."""
        members = np.arange(len(theta)) % len(batch)
        latent = np.broadcast_to(latent, (len(theta), self.model.latent))
        start = self.backend.send(self.laplace.pad(latent))
        return self.laplace.evaluate(self.laplace.load(batch), members, theta, start)

    def linearisation(self, batch: BatchT, theta: np.ndarray, latent: np.ndarray) -> Linearisation | None:
        """That of one member at its mode, if the model is large."""
        return None

    def preconditioner(self, batch: BatchT, theta: np.ndarray, latent: np.ndarray) -> Factor:
        """The factor of one fit's inner Hessian, with which the modes of fits near it need no other."""
        return self.in_parts(1, lambda _: self.evaluate(batch, theta[None], latent[None]).mode.factor)[0]

    def solve(self, batch: BatchT, start: Start | None = None) -> Solution:
        """Fit every member. One that a warm start does not bring home is tried again from cold."""

        def solve_rows(rows: slice) -> Solution:
            return self._solve(batch[rows], None if start is None else start[rows])

        size = len(batch) if start is None else max(len(batch), len(start.theta))
        return Solution.joined(self.in_parts(size, solve_rows, pooled=True))

    def best_from(self, batch: BatchT, starts: Iterable[Start]) -> Solution:
        """Fit every member from each start, and keep its best end."""
        best, *others = (self.solve(batch, start) for start in starts)
        for other in others:
            best.keep_better(np.arange(len(best.status)), other)
        return best

    def _solve(self, batch: BatchT, start: Start | None) -> Solution:
        model = self.model
        cold_thetas = list(model.starts)
        cold_latent = np.zeros((1, model.latent)) if model.initial is None else model.initial[None]

        # 1. Search from the start that was given, or else from the model's first.
        solution = self._search(batch, start or Start(cold_thetas.pop(0)[None], cold_latent))

        # 2. Try the model's remaining starts: for every member of a cold fit, and for a warm one's failures.
        members = np.arange(len(solution.status)) if start is None else np.flatnonzero(~solution.converged)
        if members.size:
            for theta in cold_thetas:
                restart = Start(np.tile(theta, (members.size, 1)), cold_latent)
                solution.keep_better(members, self._search(batch[members], restart))
        return solution

    def _search(self, batch: BatchT, start: Start) -> Solution:
        return BatchFit(
            self.laplace,
            self.correction,
            self._staging,
            batch,
            start,
            width=self.capacity,
            light=self.light,
            information=self.information,
        ).solve()

    def _host_bytes(self, cells: int) -> int:
        return 8 * (_HOST_ARRAYS_A_CELL * cells + _HOST_ARRAYS_A_ROW * self.model.rows + self.model.latent)

    def _first_capacity(self) -> int:
        capacity = self.backend.capacity(self.member_bytes)
        while self.backend.name != "cpu" and capacity > 1 and capacity * self.host_bytes > HOST_BYTES:
            capacity //= 2
        return capacity

    def _resize(self, capacity: int) -> None:
        self.capacity = capacity
        if self.backend.fixed_shapes:
            self.laplace.width = capacity
            self.laplace.depth = self.pool // capacity

    def _halve(self, failed: int, error: MemoryError) -> None:
        if failed == 1:
            raise BackendError(
                f"The {self.backend.name} backend ran out of memory on a single fit of {self.model.rows:,} "
                f"observations and {self.model.latent:,} latent values. Free some memory, or use a coarser "
                "mesh or a smaller basis."
            ) from error
        self._resize(min(self.capacity, failed // 2))


class Solver(BaseSolver[Batch, Mode]):
    """A latent Gaussian model and its cells, prepared on a backend."""

    laplace: Laplace
    correction: Correction
    tilt: Tilt

    def __init__(self, model: LatentModel, cells: Cells, backend: Backend) -> None:
        self.cells = cells
        made = [] if is_dense(model.design) else first_predictors(cells)
        later = [] if is_dense(model.design) else cells.blocks[len(made) :]
        blocks = chain(made, map(cells.predictors, later))
        laplace = Laplace(model, backend, (design for block in blocks for _, design in block))
        correction = Correction(laplace, cells, made)
        super().__init__(laplace, correction, Tilt(correction))
        self._latest: tuple[list[bytes], Linearisation] | None = None
        if isinstance(laplace.system, Extrapolating):
            self.information = AverageInformation(laplace)
            self._resize(1)

    @property
    def light(self) -> bool:
        return self.information is None and super().light

    def evaluate(self, batch: Batch, theta: np.ndarray, latent: np.ndarray) -> Evaluation[Mode]:
        linearisation = self.linearisation(batch[:1], theta[0], latent.ravel()) if len(theta) == 1 else None
        return super().evaluate(batch, theta, latent) if linearisation is None else linearisation.evaluation

    def linearisation(self, batch: Batch, theta: np.ndarray, latent: np.ndarray) -> Linearisation | None:
        """The latest is kept, since a fit's errors, checks and diagnostics all start from its optimum."""
        if self.information is None:
            return None
        key = [values.tobytes() for values in (theta, latent, batch.response, batch.offset, batch.weights)]
        latest = self._latest
        if latest is None or latest[0] != key:
            latest = self._latest = None  # Its memory serves the next.
            latest = self._latest = key, Linearisation(self.tilt, self.information, batch, theta, latent)
        return latest[1]
