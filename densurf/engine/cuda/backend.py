"""The CuPy backend: fused elementwise kernels, sparse kernels of its own, and cuBLAS and cuSOLVER."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import sparse

from densurf.engine.backend import Carry, Function, Matrix, Operator, Structure, System
from densurf.engine.cuda.arrays import FLOAT, Deferred
from densurf.engine.cuda.dense import whiten
from densurf.engine.cuda.gpu import TURN, Gpu
from densurf.engine.cuda.namespace import Namespace
from densurf.engine.cuda.operators import CudaOperator
from densurf.engine.cuda.scheduler import Scheduled, record_loop
from densurf.engine.cuda.sparse import CudaSystem
from densurf.engine.device.dense import DenseOperator, DenseSystem, dense_operations
from densurf.engine.device.memory import members_in
from densurf.engine.structure import as_dense, is_dense
from densurf.engine.symbolic import Symbolic

_LARGEST_BATCH = 8192
"""About forty times the blocks that a large card holds at once, so that a launch's last wave costs little."""

_SPARSE_PENALTY = 150
"""The dense operations that one of a sparse factorisation is taken to cost. It is not measured.

An evaluation does about five for each, at about a thirtieth of the rate of a matrix product.
"""


class CupyBackend:
    name = "cupy"
    fixed_shapes = False

    def __init__(self) -> None:
        self._gpu = Gpu()
        self.device = self._gpu.name
        self.xp = Namespace(self._gpu)
        self._whiten = partial(whiten, self.xp)
        # NVRTC and the libraries load their code at first use, which should not be in the middle of a run.
        self.fetch(self.compile(self._whiten)(self.send(np.ones((1, 1, 1)))).log_determinant)

    def gammaln(self, x: Deferred) -> Deferred:
        return self.xp.elementwise("lgamma({0})", FLOAT, x)

    def digamma(self, x: Deferred) -> Deferred:
        return self.xp.elementwise("digamma({0})", FLOAT, x)

    def shortcut(self, valid: Deferred, quick: Callable[[], Carry], general: Callable[[], Carry]) -> Carry:
        """To choose is to wait for the device, which pays only for one flag that spares whole members."""
        return quick() if valid.ndim == 0 and self.xp.to_host(valid) else general()

    def send(self, values: np.ndarray) -> Deferred:
        with self._gpu.session():
            return self.xp.hold(self._gpu.upload(values))

    def fetch(self, values: Deferred) -> np.ndarray:
        with self._gpu.session():
            return self.xp.to_host(values)

    def operator(self, matrix: Matrix) -> Operator:
        if is_dense(matrix):
            return DenseOperator(self.send(as_dense(matrix)))
        return CudaOperator(sparse.csr_array(matrix), self.xp)

    def system(self, structure: Structure) -> System:
        if structure.pattern is not None and structure.size:
            symbolic = Symbolic(structure.pattern)
            if _SPARSE_PENALTY * symbolic.operations < dense_operations(structure.size):
                with self._gpu.session():
                    return CudaSystem(structure, symbolic, self.xp)
        return DenseSystem(structure, self, self._whiten)

    def compile(self, function: Function) -> Function:
        return cast(Function, Scheduled(function, self.xp))

    def repeat(
        self, going: Callable[[Carry], Deferred], step: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        if (recording := self._gpu.recording) is not None:
            return record_loop(self.xp, recording, going, step, carry)
        while self.xp.to_host(self.xp.any(going(carry))):
            carry = step(carry)
        return carry

    def reserve(self) -> AbstractContextManager[Any]:
        return TURN

    def capacity(self, member_bytes: int) -> int:
        return members_in(self._gpu.free_bytes, member_bytes, _LARGEST_BATCH)
