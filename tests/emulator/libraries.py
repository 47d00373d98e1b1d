"""The routines of cuBLAS and cuSOLVER that densurf calls, on the emulated device's memory.

Each takes its C arguments after the handle, and returns its count of arithmetic. Each refuses what the
library would, and a matrix that leaves its allocation.
"""

import ctypes
from ctypes import c_int, c_longlong, c_void_p

import numpy as np
from scipy.linalg import blas, lapack

_LOWER, _RIGHT = 0, 1


class Libraries:
    def __init__(self, is_allocated):
        self._is_allocated = is_allocated

    def routines(self):
        """By name, each routine and the types of its arguments."""
        pointer, strided = c_void_p, (c_void_p, c_int, c_longlong)
        return {
            "cublasDgemmStridedBatched": (
                self.gemm,
                (*[c_int] * 5, pointer, *strided, *strided, pointer, *strided, c_int),
            ),
            "cublasDtrsmBatched": (self.trsm, (*[c_int] * 6, pointer, pointer, c_int, pointer, c_int, c_int)),
            "cusolverDnDpotrfBatched": (self.potrf, (c_int, c_int, pointer, c_int, pointer, c_int)),
        }

    def gemm(
        self, turn_a, turn_b, m, n, k, alpha, a, lda, step_a, b, ldb, step_b, beta, c, ldc, step_c, count
    ):
        left = self._matrices(a, *((k, m) if turn_a else (m, k)), lda, step_a, count)
        right = self._matrices(b, *((n, k) if turn_b else (k, n)), ldb, step_b, count)
        out, alpha, beta = self._matrices(c, m, n, ldc, step_c, count), _double(alpha), _double(beta)
        with np.errstate(all="ignore"):
            product = ((right if turn_b else right.mT) @ (left if turn_a else left.mT)).mT
            if alpha != 1:
                product *= alpha
            out[:] = product + beta * out if beta else product
        return 2 * m * n * k * count

    def trsm(self, side, part, turn, unit, m, n, alpha, triangles, lda, sides, ldb, count):
        order = n if side == _RIGHT else m
        options = {"side": side, "lower": part == _LOWER, "trans_a": turn, "diag": unit}
        for a, b in zip(self._array(triangles, count, "u8"), self._array(sides, count, "u8"), strict=True):
            triangle, given = self._matrices(a, order, order, lda)[0], self._matrices(b, m, n, ldb)[0]
            given[:] = blas.dtrsm(_double(alpha), triangle, given, **options)
        return order * m * n * count

    def potrf(self, part, n, matrices, lda, statuses, count):
        status = self._array(statuses, count, "i4")
        for member, address in enumerate(self._array(matrices, count, "u8")):
            matrix = self._matrices(address, n, n, lda)[0]
            matrix[:], status[member] = lapack.dpotrf(matrix, lower=part == _LOWER, clean=0)
            # cuSOLVER uses the other triangle as work space.
            (matrix if part == _LOWER else matrix.T)[np.triu_indices(n, 1)] = np.nan
        return n**3 // 3 * count

    def _array(self, address, count, dtype):
        size = count * np.dtype(dtype).itemsize
        assert self._is_allocated(int(address), size), "an array leaves its allocation"
        return np.frombuffer((ctypes.c_char * size).from_address(int(address)), dtype)

    def _matrices(self, address, rows, columns, leading, step=0, count=1):
        assert leading >= rows > 0 and columns > 0 and count > 0 and step >= 0, "a dimension is not valid"
        values = self._array(address, step * (count - 1) + leading * (columns - 1) + rows, "f8")
        return np.lib.stride_tricks.as_strided(values, (count, rows, columns), (8 * step, 8, 8 * leading))


def _double(address):
    return ctypes.c_double.from_address(address).value
