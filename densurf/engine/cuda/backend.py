"""The CuPy backend: fused elementwise kernels, sparse kernels of its own, and cuBLAS and cuSOLVER."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any, cast

import numpy as np
from scipy import sparse

from densurf.engine.backend import Carry, Factor, Function, Matrix, Operator, Structure, System
from densurf.engine.cuda.arrays import Deferred, Namespace
from densurf.engine.cuda.gpu import Gpu
from densurf.engine.cuda.sparse import SparseOperator, ThreadSystem
from densurf.engine.device.dense import DenseOperator, DenseSystem, dense_operations
from densurf.engine.device.memory import members_in
from densurf.engine.structure import as_dense, is_dense
from densurf.engine.symbolic import Symbolic

_LARGEST_BATCH = 8192
_SPARSE_PENALTY = 150
"""The dense operations that one of a sparse factorisation is taken to cost.

The inverse does two more for each, and they read memory at about a fiftieth of the rate of a matrix product.
That is the ratio of a data-centre GPU's stated float64 rate to its stated bandwidth, and is not measured.
"""

_TURN = threading.RLock()


class CupyBackend:
    name = "cupy"
    fixed_shapes = False

    def __init__(self) -> None:
        self._gpu = Gpu()
        self.device, self.xp = self._gpu.name, Namespace(self._gpu)
        # CuPy loads NVRTC and cuSOLVER at their first use, which should not be in the middle of a run.
        self.fetch(self.compile(self._whiten)(self.send(np.ones((1, 1, 1)))).log_determinant)

    def gammaln(self, x: Deferred) -> Deferred:
        return self.xp.elementwise("lgamma({0})", np.dtype(float), x)

    def digamma(self, x: Deferred) -> Deferred:
        return self.xp.call(self._gpu.special.digamma, x)

    def shortcut(self, valid: Deferred, quick: Callable[[], Carry], general: Callable[[], Carry]) -> Carry:
        """To choose would cost a transfer."""
        return general()

    def send(self, values: np.ndarray) -> Deferred:
        with self._gpu.session():
            # Without `blocking`, the caller could change `values` while they are being copied.
            return self.xp.hold(self._gpu.cupy.asarray(np.ascontiguousarray(values), blocking=True))

    def fetch(self, values: Deferred) -> np.ndarray:
        with self._gpu.session():
            return self._gpu.cupy.asnumpy(values.array)

    def operator(self, matrix: Matrix) -> Operator:
        if is_dense(matrix):
            return DenseOperator(self.send(as_dense(matrix)))
        return SparseOperator(sparse.csr_array(matrix), self.xp)

    def system(self, structure: Structure) -> System:
        if structure.pattern is not None and structure.size:
            symbolic = Symbolic(structure.pattern)
            if _SPARSE_PENALTY * symbolic.operations < dense_operations(structure.size):
                with self._gpu.session():
                    return ThreadSystem(structure, symbolic, self.xp)
        return DenseSystem(structure, self, self._whiten)

    def compile(self, function: Function) -> Function:
        @wraps(function)
        def run(*arguments: Any) -> Any:
            with self._gpu.session():
                try:
                    results = function(*arguments)
                    self.xp.flush()  # Another thread may be given the results.
                    return results
                finally:
                    self.xp.abandon()

        return cast(Function, run)

    def repeat(
        self, going: Callable[[Carry], Deferred], step: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        while self.fetch(going(carry)).any():
            carry = step(carry)
        return carry

    def reserve(self) -> AbstractContextManager[Any]:
        return _TURN

    def capacity(self, member_bytes: int) -> int:
        return members_in(self._gpu.free_bytes, member_bytes, _LARGEST_BATCH)

    def _whiten(self, matrix: Deferred) -> Factor:
        """CuPy says nothing of a member that is not positive definite, and cuSOLVER leaves it half done.

        Such a member is known by a pivot that is not positive, or by LL' missing the matrix's diagonal.
        """
        xp = self.xp
        lower = xp.call(self._gpu.cupy.linalg.cholesky, matrix)
        identity = xp.broadcast_to(xp.eye(matrix.shape[1]), matrix.shape)
        root = xp.call(self._gpu.linalg.solve_triangular, lower, identity, lower=True)
        pivots, given = (xp.diagonal(each, axis1=1, axis2=2) for each in (lower, matrix))
        sound = (pivots > 0) & (xp.abs(xp.vecdot(lower, lower) - given) < 1e-9 * given)
        return Factor(root, xp.sum(xp.where(sound, 2 * xp.log(pivots), xp.nan), axis=1))
