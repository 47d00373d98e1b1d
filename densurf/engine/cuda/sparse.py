"""Sparse operators and systems on the kernels of sparse.cu. A matrix is (entries, batch)."""

from functools import cached_property
from importlib.resources import files
from typing import Any

import numpy as np
from scipy import sparse

from densurf._support.errors import BackendError
from densurf.engine.backend import Factor, Matrix, Structure
from densurf.engine.cuda.arrays import Deferred, Namespace
from densurf.engine.cuda.gpu import strides
from densurf.engine.symbolic import Symbolic

SOURCE = files(__package__).joinpath("sparse.cu").read_text("utf-8")


class SparseOperator:
    """The matrix and its transpose each go to the device by rows, when first used."""

    def __init__(self, matrix: sparse.csr_array, xp: Namespace) -> None:
        if max(matrix.shape) >= 2**31:
            raise BackendError("The model is too large for the cupy backend's indices. Use a coarser mesh.")
        self._matrix, self._xp, self._gpu = matrix, xp, xp.gpu

    def apply(self, vectors: Deferred) -> Deferred:
        out = self._gpu.cupy.empty((vectors.shape[0], self._matrix.shape[0]))
        self._multiply(self._rows, vectors.array, out, accumulate=False)
        return self._xp.hold(out)

    def adjoint(self, vectors: Deferred) -> Deferred:
        out = self._gpu.cupy.empty((vectors.shape[0], self._matrix.shape[1]))
        self.spread(vectors, out, accumulate=False)
        return self._xp.hold(out)

    def spread(self, vectors: Deferred, out: Any, *, accumulate: bool) -> None:
        """Write or add M'v into `out`, a CuPy array (batch, columns) with any strides."""
        self._multiply(self._columns, vectors.array, out, accumulate=accumulate)

    @cached_property
    def _rows(self) -> tuple[Any, ...]:
        return self._sent(self._matrix)

    @cached_property
    def _columns(self) -> tuple[Any, ...]:
        return self._sent(sparse.csr_array(self._matrix.T))

    def _sent(self, matrix: sparse.csr_array) -> tuple[Any, ...]:
        parts = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data.astype(float)
        return tuple(map(self._gpu.cupy.asarray, parts))

    def _multiply(self, matrix: tuple[Any, ...], given: Any, out: Any, *, accumulate: bool) -> None:
        (batch, count), arrays = out.shape, (given, *strides(given), out, *strides(out))
        self._gpu.launch(SOURCE, "multiply", batch * count, batch, *matrix, *arrays, int(accumulate))


class ThreadSystem:
    """Each of the kernels is one launch, with a replicate to a thread."""

    def __init__(self, structure: Structure, symbolic: Symbolic, xp: Namespace) -> None:
        self.symbolic, self.size, self._xp, self._gpu = symbolic, structure.size, xp, xp.gpu
        self.member_bytes = 8 * symbolic.entries
        self.solves_a_factorisation = symbolic.operations / (4 * symbolic.entries)
        self._penalties = SparseOperator(symbolic.entries_of(structure.matrices), xp)
        send, (*arrays, updates) = self._gpu.cupy.asarray, symbolic.nodes
        sent = [send(array.astype(np.int64)) for array in arrays]
        self._nodes = (len(symbolic.nodes.first) - 1, *sent, send(updates.astype(np.int32)))
        self._order = send(symbolic.order.astype(np.int64))

    def rows(self, design: Matrix) -> SparseOperator:
        return SparseOperator(self.symbolic.pairs_of(design), self._xp)

    def assemble(self, coefficients: Deferred) -> Any:
        matrix = self._gpu.cupy.empty((self.symbolic.entries, coefficients.shape[0]))
        self._penalties.spread(coefficients, matrix.T, accumulate=False)
        return matrix

    def add(self, matrix: Any, rows: SparseOperator, weights: Deferred) -> Any:
        rows.spread(weights, matrix.T, accumulate=True)
        return matrix

    def factorise(self, matrix: Any, batch: int) -> Factor:
        log_determinant = self._gpu.cupy.empty((batch,))
        self._gpu.launch(SOURCE, "factorise", batch, *self._nodes, matrix, log_determinant)
        return Factor(matrix, self._xp.hold(log_determinant))

    def solve(self, factor: Factor, vectors: Deferred) -> Deferred:
        batch, given = vectors.shape[0], vectors.array
        out = self._gpu.cupy.empty((self.size, batch))
        arrays = (self._order, factor.values, factor.values.shape[1], given, *strides(given), out)
        self._gpu.launch(SOURCE, "solve", batch, *self._nodes, *arrays)
        return self._xp.hold(out.T)

    def invert(self, factor: Factor) -> Any:
        inverse = self._gpu.cupy.empty(factor.values.shape)
        self._gpu.launch(SOURCE, "invert", inverse.shape[1], *self._nodes, factor.values, inverse)
        return inverse

    def traces(self, inverse: Any, batch: int) -> Deferred:
        return self.leverages(inverse, self._penalties, batch)

    def leverages(self, inverse: Any, rows: SparseOperator, batch: int) -> Deferred:
        return rows.apply(self._xp.hold(inverse.T))
