"""Products with a fixed sparse matrix."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from densurf._support.errors import BackendError
from densurf.engine.cuda.arrays import Deferred
from densurf.engine.cuda.gpu import BLOCK, Gpu, blocks_for, strides, team_size
from densurf.engine.cuda.namespace import Namespace


class FilledRows:
    """The rows of a matrix that are not empty, on the device. A design fills few of a factor's entries."""

    def __init__(self, matrix: sparse.coo_array, gpu: Gpu) -> None:
        if max(matrix.shape) >= 2**31:
            raise BackendError("The model is too large for the cupy backend's indices. Use a coarser mesh.")
        self._gpu = gpu
        self.height = matrix.shape[0]
        targets, rows = np.unique(matrix.row, return_inverse=True)
        packed = sparse.csr_array((matrix.data, (rows, matrix.col)), shape=(len(targets), matrix.shape[1]))
        self._filled = len(targets)
        self._team = team_size(packed.nnz / max(len(targets), 1))
        parts = (
            targets.astype(np.int32),
            packed.indptr.astype(np.int64),
            packed.indices.astype(np.int32),
            packed.data.astype(float),
        )
        with gpu.session():
            self._parts = [gpu.upload(part) for part in parts]

    def times(self, vectors: Any) -> Any:
        """M x, from and to CuPy arrays: (batch, columns) to (batch, rows)."""
        allocate = self._gpu.empty if self._filled == self.height else self._gpu.zeros
        return self.multiply(vectors, allocate((len(vectors), self.height)), add=False)

    def multiply(self, vectors: Any, out: Any, *, add: bool) -> Any:
        items = len(out) * self._filled
        sizes = (items, self._team, self._filled)
        arrays = (*self._parts, vectors, *strides(vectors), out, self.height, int(add))
        self._gpu.launch("rows.cu", "multiply", blocks_for(items * self._team), BLOCK, *sizes, *arrays)
        return out


class CudaOperator:
    """The matrix and its transpose each go to the device when first used."""

    def __init__(self, matrix: sparse.csr_array, xp: Namespace) -> None:
        self._matrix = matrix
        self._xp = xp

    def apply(self, vectors: Deferred) -> Deferred:
        return self._xp.hold(self._rows.times(vectors.array))

    def adjoint(self, vectors: Deferred) -> Deferred:
        return self._xp.hold(self._columns.times(vectors.array))

    @cached_property
    def _rows(self) -> FilledRows:
        return FilledRows(self._matrix.tocoo(), self._xp.gpu)

    @cached_property
    def _columns(self) -> FilledRows:
        return FilledRows(self._matrix.tocoo().T, self._xp.gpu)
