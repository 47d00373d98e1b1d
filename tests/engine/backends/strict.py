"""The engine on a second device of array-api-strict, which refuses any mixing with the host's arrays."""

from contextlib import nullcontext

import numpy as np
from scipy import linalg, special

from densurf.engine.backend import Factor
from densurf.engine.cpu.backend import CpuBackend
from densurf.engine.device.dense import DenseOperator, DenseSystem
from densurf.engine.structure import as_dense
from tests.requirements import needs


class StrictBackend:
    name, device, fixed_shapes = "strict", "device1", False
    compile = CpuBackend.compile

    def __init__(self):
        self.xp = needs("array_api_strict")

    def send(self, values):
        return self.xp.asarray(np.array(values), device=self.xp.Device(self.device))

    def fetch(self, values):
        assert values.device == self.xp.Device(self.device)
        return np.from_dlpack(values.to_device(self.xp.Device("CPU_DEVICE")))

    def gammaln(self, x):
        return self.send(special.gammaln(self.fetch(x)))

    def digamma(self, x):
        return self.send(special.digamma(self.fetch(x)))

    def shortcut(self, valid, quick, general):
        return general()

    def operator(self, matrix):
        return DenseOperator(self.send(as_dense(matrix)))

    def system(self, structure):
        return DenseSystem(structure, self, self._whiten)

    def repeat(self, going, step, carry):
        while self.fetch(going(carry)).any():
            carry = step(carry)
        return carry

    def reserve(self):
        return nullcontext()

    def capacity(self, member_bytes):
        return 8

    def _whiten(self, matrices):
        roots = np.full(matrices.shape, np.nan)
        for root, matrix in zip(roots, self.fetch(matrices), strict=True):
            lower, status = linalg.lapack.dpotrf(matrix, lower=True)
            if status == 0:
                root[:] = linalg.lapack.dtrtri(lower, lower=True)[0]
        return Factor(self.send(roots), self.send(-2 * np.log(np.einsum("bii->bi", roots)).sum(axis=1)))
