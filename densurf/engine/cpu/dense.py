"""Dense operators and systems on BLAS and LAPACK.

A matrix is (batch, size, size), each member a column-major lower triangle. An inverse holds L^-1.
"""

import numpy as np
from scipy import sparse

from densurf.engine.backend import Factor, Matrix, Structure
from densurf.engine.cpu import csr
from densurf.engine.cpu.blas import (
    LEFT,
    LOWER,
    PLAIN,
    TRANSPOSED,
    lauum,
    potrf,
    syrk,
    trmm,
    trsm,
    trsv,
    trtri,
)
from densurf.engine.cpu.sparse import by_rows
from densurf.engine.jit import kernel, reassociating
from densurf.engine.structure import as_dense

_ROWS_AT_ONCE = 512


class BlasOperator:
    def __init__(self, matrix: Matrix) -> None:
        self._matrix = as_dense(matrix)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ self._matrix.T

    def adjoint(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ self._matrix


class LapackSystem:
    def __init__(self, structure: Structure) -> None:
        self.size = size = structure.size
        self.member_bytes = 8 * size * size
        self.solves_a_factorisation = size / 2
        triangles = [sparse.triu(matrix).reshape((1, size * size)) for matrix in structure.matrices]
        self._penalties = by_rows(
            sparse.vstack([sparse.csr_array((0, size * size)), *triangles], format="csr")
        )
        self._diagonals = np.array([matrix.diagonal() for matrix in structure.matrices]).reshape(
            len(triangles), size
        )
        self._diagonal = np.count_nonzero(self._penalties[2]) == np.count_nonzero(self._diagonals)

    def rows(self, design: Matrix) -> np.ndarray:
        return as_dense(design)

    def assemble(self, coefficients: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(coefficients), self.size**2))
        csr.scatter(self._penalties, np.ascontiguousarray(coefficients), matrix)
        return matrix.reshape(len(coefficients), self.size, self.size)

    def add(self, matrix: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.size:  # A model without terms need not wait for these kernels to compile.
            _add(matrix, rows, np.ascontiguousarray(weights))
        return matrix

    def factorise(self, matrix: np.ndarray, batch: int) -> Factor:
        if self.size:
            _factorise(matrix)
        return Factor(matrix, 2 * np.log(np.diagonal(matrix, axis1=1, axis2=2)).sum(axis=1))

    def solve(self, factor: Factor, vectors: np.ndarray) -> np.ndarray:
        out = np.array(vectors, order="C")
        if self.size:
            _solve(factor.values, out)
        return out

    def invert(self, factor: Factor) -> np.ndarray:
        inverse = np.empty_like(factor.values)
        if self.size:
            _invert(factor.values, inverse)
        return inverse

    def traces(self, inverse: np.ndarray, batch: int) -> np.ndarray:
        if self._diagonal:
            return np.einsum("bij,bij->bi", inverse, inverse) @ self._diagonals.T
        whole, out = inverse.copy(), np.empty((batch, len(self._diagonals)))
        _square(whole)
        csr.gather(self._penalties, whole.reshape(batch, -1), out)
        return 2 * out - np.diagonal(whole, axis1=1, axis2=2) @ self._diagonals.T

    def leverages(self, inverse: np.ndarray, rows: np.ndarray, batch: int) -> np.ndarray:
        out = np.zeros((batch, len(rows)))
        if self.size:
            _leverages(inverse, rows, np.empty((_ROWS_AT_ONCE, self.size)), out)
        return out


@kernel
def _add(matrix: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> None:
    """syrk takes weights of one sign. Rows of weight zero, as resamples and folds have, cost nothing."""
    size = rows.shape[1]
    scaled = np.empty((_ROWS_AT_ONCE, size))
    for member in range(len(matrix)):
        for sign in (1.0, -1.0):
            count = 0
            for row in range(len(rows)):
                if not sign * weights[member, row] <= 0:
                    scale, source, target = np.sqrt(sign * weights[member, row]), rows[row], scaled[count]
                    for column in range(size):
                        target[column] = scale * source[column]
                    count += 1
                if count == _ROWS_AT_ONCE or (count and row == len(rows) - 1):
                    syrk(LOWER, PLAIN, size, count, sign, scaled, size, 1.0, matrix[member], size)
                    count = 0


@kernel
def _factorise(matrix: np.ndarray) -> None:
    size, status = matrix.shape[1], np.zeros(1, np.int32)
    for member in matrix:
        potrf(LOWER, size, member, size, status)
        if status[0] != 0:
            member[:] = np.nan


@kernel
def _solve(factor: np.ndarray, vectors: np.ndarray) -> None:
    batch, size = vectors.shape
    for turn in (PLAIN, TRANSPOSED):
        if len(factor) < batch:
            trsm(LEFT, LOWER, turn, PLAIN, size, batch, 1.0, factor, size, vectors, size)
        else:
            for member in range(batch):
                trsv(LOWER, turn, PLAIN, size, factor[member], size, vectors[member], 1)


@kernel
def _invert(factor: np.ndarray, inverse: np.ndarray) -> None:
    size, status = factor.shape[1], np.zeros(1, np.int32)
    for member in range(len(factor)):
        _copy(factor[member].ravel(), inverse[member].ravel())
        trtri(LOWER, PLAIN, size, inverse[member], size, status)


@kernel
def _square(inverse: np.ndarray) -> None:
    size, status = inverse.shape[1], np.zeros(1, np.int32)
    for member in inverse:
        lauum(LOWER, size, member, size, status)


@reassociating
def _leverages(inverse: np.ndarray, rows: np.ndarray, solved: np.ndarray, out: np.ndarray) -> None:
    size = rows.shape[1]
    for member in range(len(inverse)):
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            count = min(_ROWS_AT_ONCE, len(rows) - start)
            _copy(rows[start : start + count].ravel(), solved.ravel())
            trmm(LEFT, LOWER, PLAIN, PLAIN, size, count, 1.0, inverse[member], size, solved, size)
            for row in range(count):
                total, values = 0.0, solved[row]
                for column in range(size):
                    total += values[column] * values[column]
                out[member, start + row] = total


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Numba's own slice assignment is several times slower than this loop."""
    for index in range(len(source)):
        target[index] = source[index]
