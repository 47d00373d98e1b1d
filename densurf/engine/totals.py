"""Refits whose cells stay on the device. The host gets each member's totals, and sums over the members."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from densurf.engine.backend import Array, Operator
from densurf.engine.batch_fit import BatchFit
from densurf.engine.contracts import CellAbundance
from densurf.engine.correction import CellBlock
from densurf.engine.laplace import Mode
from densurf.engine.model import Batch
from densurf.engine.solver import BaseSolver, Solution, Solver, Start

_ARRAYS_A_CELL = 6
"""Those alive at once for each predictor, on the one block of cells that is in hand."""


class _Span(NamedTuple):
    """One block's columns of the shares, and its part of the centre, on the device."""

    shares: Operator
    centre: Array


class TotalsSolver(BaseSolver[Batch, Mode]):
    """Refits of `whole`'s model, whose surfaces have a column for each row of `shares` (totals, cells).

    A solution's `cell_sums` (2, cells) add up the converged members' corrected cells less `centre`, and the
    squares of those. It has modes only where its start `wants_modes`, and no variances.
    """

    def __init__(self, whole: Solver, shares: sparse.csr_array, centre: np.ndarray) -> None:
        self.whole = whole
        self.shares = shares
        self.centre = centre
        self.information = whole.information
        super().__init__(whole.laplace, whole.correction, whole.tilt)
        self._staging = whole._staging
        backend, by_column = self.backend, sparse.csc_array(shares)
        self.spans = [
            _Span(backend.operator(sparse.csr_array(by_column[:, span])), backend.send(centre[span]))
            for span in whole.cells.blocks
        ]
        self.add_block = backend.compile(self._add_block)

    @property
    def light(self) -> bool:
        return self.whole.light

    @property
    def member_bytes(self) -> int:
        arrays = _ARRAYS_A_CELL * self.whole.correction.predictor_count
        return self.laplace.member_bytes + 8 * arrays * self.whole.cells.blocks[0].stop

    @property
    def host_bytes(self) -> int:
        return self._host_bytes(self.shares.shape[0])

    def _first_capacity(self) -> int:
        """Fixed shapes are those of the programs that `whole` has compiled."""
        shared = self.backend.fixed_shapes or self.information is not None
        return self.whole.capacity if shared else super()._first_capacity()

    @property
    def pool(self) -> int:
        return self.whole.pool if self.backend.fixed_shapes else super().pool

    def _resize(self, capacity: int) -> None:
        self.capacity = capacity
        if self.backend.fixed_shapes:
            self.whole._resize(capacity)

    def _solve(self, batch: Batch, start: Start | None) -> Solution:
        """The few members that need a cold start get it from `whole`, and are summed on the host."""
        assert start is not None, "refits have a start"
        fit = _TotalsFit(self, batch, start)
        solution = fit.solve()
        sums = np.hstack([self.backend.fetch(block) for block in fit.sums])
        failed = np.flatnonzero(~solution.converged)
        for first in range(0, failed.size, self.whole.capacity):
            members = failed[first : first + self.whole.capacity]
            cold = self.whole.solve(batch[members])
            away = cold.surface.corrected[cold.converged] - self.centre
            sums += [away.sum(axis=0), (away * away).sum(axis=0)]
            plug_in, corrected = ((self.shares @ cells.T).T for cells in cold.surface[:2])
            surface = CellAbundance(plug_in, corrected, np.full_like(plug_in, np.nan))
            latent = cold.latent[:, : solution.latent.shape[1]]
            solution.keep_better(members, replace(cold, latent=latent, surface=surface))
        return replace(solution, cell_sums=sums)

    def _add_block(
        self, block: CellBlock, span: _Span, mode: Mode, chosen: Array, totals: Array, sums: Array
    ) -> tuple[Array, Array]:
        """Add one block to the `totals` (rows, 2 totals) and `sums` (2, cells) of the `chosen` members.

        `chosen` (rows, 2) has each one's row of the mode, and 1, or 0 where it only pads.
        """
        xp = self.backend.xp
        cells = self.whole.correction.block_cells(
            block, mode.inputs.theta, mode.latent, mode.inverse, mode.shift
        )
        rows = xp.astype(chosen[:, 0], xp.int64)
        plug_in, corrected = (xp.take(values, rows, axis=0) for values in cells[:2])
        away = corrected - span.centre
        counted = chosen[:, 1:].T
        added = xp.concat([span.shares.apply(plug_in), span.shares.apply(corrected)], axis=1)
        return totals + added, sums + xp.concat([counted @ away, counted @ (away * away)], axis=0)


class _TotalsFit(BatchFit[Batch, Mode]):
    def __init__(self, solver: TotalsSolver, batch: Batch, start: Start) -> None:
        self.solver = solver
        self.sums: list[Any] = [
            solver.backend.send(np.zeros((2, *span.centre.shape))) for span in solver.spans
        ]
        super().__init__(
            solver.laplace,
            solver.correction,
            solver._staging,
            batch,
            start,
            width=solver.capacity,
            light=solver.light,
            information=solver.information,
        )

    @property
    def _surface_columns(self) -> int:
        return int(self.solver.shares.shape[0])

    def _modes(self) -> np.ndarray:
        return super()._modes() if self.start.wants_modes else np.empty((self.size, 0))

    def _surface(self, rows: np.ndarray) -> CellAbundance:
        solver, count = self.solver, int(np.count_nonzero(rows))
        if count == 0:
            return CellAbundance(*np.empty((3, 0, self._surface_columns)))
        positions = self.laplace.pad(np.flatnonzero(rows))
        chosen = self.backend.send(np.column_stack([positions, np.arange(len(positions)) < count]) * 1.0)
        totals = self.backend.send(np.zeros((len(positions), 2 * self._surface_columns)))
        mode = self.latest.mode
        for index, (_, block) in enumerate(solver.whole.correction.blocks()):
            span = solver.spans[index]
            totals, self.sums[index] = solver.add_block(block, span, mode, chosen, totals, self.sums[index])
        plug_in, corrected = np.hsplit(self.backend.fetch(totals)[:count], 2)
        return CellAbundance(plug_in, corrected, np.full_like(plug_in, np.nan))
