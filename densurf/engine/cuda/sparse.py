"""Sparse systems: a block of threads to each small member, and the libraries on the panels of large ones.

Both ways give the same factor, a CuPy array (batch, entries), so each call may choose by its batch.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from densurf.engine.backend import Factor, Matrix, Structure
from densurf.engine.cuda.arrays import Deferred
from densurf.engine.cuda.dense import inverted, log_determinant
from densurf.engine.cuda.gpu import BLOCK, WARP, Gpu, strides
from densurf.engine.cuda.namespace import Namespace
from densurf.engine.cuda.operators import FilledRows
from densurf.engine.cuda.pattern import FactorPattern
from densurf.engine.symbolic import Symbolic

SMALL = 1e7
"""Up to so many operations, one block's factorisation is over before the libraries' launches would be."""

LARGE = 1e8
"""Beyond so many operations, the panels are large enough for the libraries to beat a device full of blocks.

Both limits come from the model in docs/explanations/gpus.md, and are not measured.
"""


class _Triangles:
    """The lower triangles of some symmetric matrices, on a factor's pattern."""

    def __init__(self, triangles: sparse.csr_array, pattern: FactorPattern, gpu: Gpu) -> None:
        self._placed, self._on_diagonal = pattern.placed(triangles)
        self._gpu = gpu

    @cached_property
    def weighted_sum(self) -> FilledRows:
        """From a weight for each matrix to their sum's entries."""
        return FilledRows(self._placed.T, self._gpu)

    @cached_property
    def traces(self) -> FilledRows:
        """From a symmetric matrix's entries to the trace of its product with each."""
        values = self._placed.data * np.where(self._on_diagonal, 1.0, 2.0)
        return FilledRows(
            sparse.coo_array((values, self._placed.coords), shape=self._placed.shape), self._gpu
        )


class CudaSystem:
    def __init__(self, structure: Structure, symbolic: Symbolic, xp: Namespace) -> None:
        self._symbolic = symbolic
        self._xp = xp
        self._gpu = gpu = xp.gpu
        self.pattern = pattern = FactorPattern(symbolic, merged=symbolic.operations > SMALL)
        self.solves_a_factorisation = symbolic.operations / (4 * symbolic.entries)
        self._tallest = int(pattern.below.max()) + 1
        squares = self._tallest**2 // 2 if symbolic.operations > SMALL else 0
        self.member_bytes = 8 * (pattern.entries + squares)
        self._in_shared = 8 * (pattern.entries + self._tallest) <= gpu.shared_bytes
        self._penalties = _Triangles(symbolic.entries_of(structure.matrices), pattern, gpu)

        # A step has about height^2 / 2 products in a factorisation, and height in a solve.
        height = pattern.below.mean()
        self._threads = WARP if height <= WARP / 4 else BLOCK // 2 if height <= WARP else BLOCK
        self._solve_threads = WARP if height <= 4 * WARP else BLOCK

        def tables(*arrays: np.ndarray) -> list[Any]:
            return [gpu.upload(array.astype(np.int32)) for array in arrays]

        self._diagonal, *others = tables(pattern.diagonal, pattern.diagonal_slots, pattern.below)
        self._columns = (pattern.size, pattern.entries, self._diagonal, *others)
        self._pairs = tables(*pattern.pair_tables())
        self._rows_and_order = tables(pattern.rows, pattern.order)

    def uses_libraries(self, batch: int) -> bool:
        """A batch is small if its blocks would leave multiprocessors idle."""
        return bool(self._symbolic.operations > (SMALL if batch < self._gpu.multiprocessors else LARGE))

    def rows(self, design: Matrix) -> _Triangles:
        return _Triangles(self._symbolic.pairs_of(design), self.pattern, self._gpu)

    def assemble(self, coefficients: Deferred) -> Any:
        return self._penalties.weighted_sum.times(coefficients.array)

    def add(self, matrix: Any, rows: _Triangles, weights: Deferred) -> Any:
        return rows.weighted_sum.multiply(weights.array, matrix, add=True)

    def factorise(self, matrix: Any, batch: int) -> Factor:
        if self.uses_libraries(batch):
            return self._factorise_panels(matrix, batch)
        totals = self._gpu.empty((batch,))
        arguments = (*self._columns, *self._pairs, int(self._in_shared), matrix, totals)
        shared = 8 * self.pattern.entries * self._in_shared
        self._gpu.launch("sparse.cu", "factorise", batch, self._threads, *arguments, shared=shared)
        return Factor(matrix, self._xp.hold(totals))

    def solve(self, factor: Factor, vectors: Deferred) -> Deferred:
        (batch, size), given = vectors.shape, vectors.array
        fits = 8 * size <= self._gpu.shared_bytes
        spare = 0 if fits else self._gpu.empty((batch, size))
        out = self._gpu.empty((batch, size))
        step = self.pattern.entries if len(factor.values) == batch else 0
        arguments = (*self._columns, *self._rows_and_order, factor.values, step, given, *strides(given))
        threads = self._solve_threads
        self._gpu.launch("sparse.cu", "solve", batch, threads, *arguments, spare, out, shared=8 * size * fits)
        return self._xp.hold(out)

    def invert(self, factor: Factor) -> Any:
        inverse = self._gpu.empty(factor.values.shape)
        if self.uses_libraries(len(inverse)):
            return self._invert_panels(factor.values, inverse)
        arguments = (
            *self._columns,
            *self._pairs,
            int(self._in_shared),
            self._tallest,
            factor.values,
            inverse,
        )
        shared = 8 * (self._tallest + self.pattern.entries * self._in_shared)
        self._gpu.launch("sparse.cu", "invert", len(inverse), self._threads, *arguments, shared=shared)
        return inverse

    def traces(self, inverse: Any, batch: int) -> Deferred:
        return self.leverages(inverse, self._penalties, batch)

    def leverages(self, inverse: Any, rows: _Triangles, batch: int) -> Deferred:
        return self._xp.hold(rows.traces.times(inverse))

    def _factorise_panels(self, matrix: Any, batch: int) -> Factor:
        """Each panel: L11 L11' = A11, L21 = A21 L11^-T, and L21 L21' is taken from the panels after it."""
        xp, libraries = self._xp, self._gpu.libraries
        statuses = self._gpu.empty((len(self.pattern.panels), batch), np.int32)
        for index, panel in enumerate(self.pattern.panels):
            own, below = panel.of(matrix)
            libraries.cholesky(own, statuses[index])
            if count := below.shape[1]:
                libraries.divide_by_transpose(below, own)
                update = self._gpu.empty((batch, count, count))
                libraries.multiply(below, below.swapaxes(1, 2), update)
                self._move_squares("subtract_squares", panel.slot, update, matrix)
        pivots = xp.take(xp.hold(matrix), xp.hold(self._diagonal), axis=1)
        return Factor(matrix, log_determinant(xp, pivots, xp.any(xp.hold(statuses), axis=0)))

    def _invert_panels(self, lower: Any, inverse: Any) -> Any:
        """From the last panel back, with Y = L21 L11^-1: Z21 = -Z22 Y, and Z11 = L11^-T L11^-1 - Y'Z21."""
        libraries, batch = self._gpu.libraries, len(lower)
        for panel in reversed(self.pattern.panels):
            own, below = panel.of(lower)
            inverse_own, inverse_below = panel.of(inverse)
            root = inverted(self._xp, own)
            libraries.multiply(root.swapaxes(1, 2), root, inverse_own)
            if count := below.shape[1]:
                multipliers = self._gpu.empty(below.shape)
                libraries.multiply(below, root, multipliers)
                known = self._gpu.empty((batch, count, count))
                self._move_squares("gather_squares", panel.slot, known, inverse)
                libraries.multiply(known, multipliers, inverse_below, sign=-1.0)
                libraries.multiply(
                    multipliers.swapaxes(1, 2), inverse_below, inverse_own, sign=-1.0, add=True
                )
        return inverse

    def _move_squares(self, kernel: str, slot: int, squares: Any, factors: Any) -> None:
        batch, count, _ = squares.shape
        arguments = (*self._pairs, slot, count, squares, factors, self.pattern.entries)
        self._gpu.launch("sparse.cu", kernel, batch * count, 2 * WARP, *arguments)
