"""Sparse operators and systems on the CPU."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from densurf.engine.backend import Factor, Matrix, Structure
from densurf.engine.cpu import lane_factors, lanes, panels
from densurf.engine.cpu.vector import SQUARE, blocks
from densurf.engine.symbolic import Symbolic

Rows: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A sparse matrix by rows: (starts, columns, values)."""

Terms: TypeAlias = tuple[tuple[Rows, np.ndarray], ...]
"""A sum of M'w, for matrices M and their weights w (batch, rows)."""

_FEWEST_FOR_LANES = 3


def by_rows(matrix: sparse.csr_array) -> Rows:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(float)


def _work(count: int) -> np.ndarray:
    return blocks(1, count)[0]


class SparseOperator:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self._rows, self._columns = by_rows(matrix), by_rows(sparse.csr_array(matrix.T))

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        return self._multiply(self._rows, vectors)

    def adjoint(self, vectors: np.ndarray) -> np.ndarray:
        return self._multiply(self._columns, vectors)

    @staticmethod
    def _multiply(matrix: Rows, vectors: np.ndarray) -> np.ndarray:
        vectors, out = np.ascontiguousarray(vectors), np.empty((len(vectors), len(matrix[0]) - 1))
        if len(vectors) < _FEWEST_FOR_LANES:
            panels.gather(matrix, vectors, out)
        else:
            lanes.multiply(matrix, vectors, _work(vectors.shape[1] + out.shape[1]), out)
        return out


class _SparseSystem:
    """What both layouts share.

    An inverse has its diagonal halved, so that a trace over its lower triangle is twice an inner product.
    """

    def __init__(self, structure: Structure, symbolic: Symbolic) -> None:
        self.symbolic, self.nodes, self.size = symbolic, symbolic.nodes, structure.size
        self.member_bytes = 8 * symbolic.entries
        self.solves_a_factorisation = symbolic.operations / (4 * symbolic.entries)
        self.penalties = by_rows(symbolic.entries_of(structure.matrices))
        self.tallest = int(np.diff(self.nodes.row_starts).max())

    def rows(self, design: Matrix) -> Rows:
        return by_rows(self.symbolic.pairs_of(design))


class LaneSystem(_SparseSystem):
    """A matrix is only its terms until it is factorised, so that each block is assembled in the cache."""

    def assemble(self, coefficients: np.ndarray) -> Terms:
        return self.add((), self.penalties, coefficients)

    def add(self, matrix: Terms, rows: Rows, weights: np.ndarray) -> Terms:
        # A copy is always writable, and Numba loops only over terms of one type.
        return (*matrix, (rows, np.array(weights, dtype=float, order="C")))

    def factorise(self, matrix: Terms, batch: int) -> Factor:
        # A square of the inverse reads up to three columns past the last panel that has rows below it.
        factor = blocks(batch, self.symbolic.entries + SQUARE * self.tallest)
        products = blocks(batch, -(-self.size // SQUARE))
        products.fill(1.0)
        work = _work(max(SQUARE**2, *(weights.shape[1] for _, weights in matrix)))
        lane_factors.factorise(self.nodes, matrix, factor, work, products)
        total = -2 * np.log(products).sum(axis=1).ravel()[:batch]
        return Factor(factor, np.where(np.isfinite(total), total, np.nan))

    def solve(self, factor: Factor, vectors: np.ndarray) -> np.ndarray:
        vectors, out = np.ascontiguousarray(vectors), np.empty(vectors.shape)
        lanes.solve(self.nodes, self.symbolic.order, factor.values, vectors, _work(2 * self.size), out)
        return out

    def invert(self, factor: Factor) -> np.ndarray:
        inverse = blocks(len(factor.log_determinant), self.symbolic.entries)
        lane_factors.invert(self.nodes, factor.values, _work(SQUARE**2 + self.tallest**2), inverse)
        inverse[:, self.symbolic.diagonal] *= 0.5
        return inverse

    def traces(self, inverse: np.ndarray, batch: int) -> np.ndarray:
        return self.leverages(inverse, self.penalties, batch)

    def leverages(self, inverse: np.ndarray, rows: Rows, batch: int) -> np.ndarray:
        out = np.empty((batch, len(rows[0]) - 1))
        lanes.gather(rows, inverse, _work(out.shape[1]), out)
        return 2 * out


class PanelSystem(_SparseSystem):
    def assemble(self, coefficients: np.ndarray) -> np.ndarray:
        return self.add(np.zeros((len(coefficients), self.symbolic.entries)), self.penalties, coefficients)

    def add(self, matrix: np.ndarray, rows: Rows, weights: np.ndarray) -> np.ndarray:
        panels.scatter(rows, np.ascontiguousarray(weights), matrix)
        return matrix

    def factorise(self, matrix: np.ndarray, batch: int) -> Factor:
        positive = panels.factorise(self.nodes, matrix, np.empty(self.tallest**2))
        matrix[~positive] = np.nan
        return Factor(matrix, 2 * np.log(matrix[:, self.symbolic.diagonal]).sum(axis=1))

    def solve(self, factor: Factor, vectors: np.ndarray) -> np.ndarray:
        permuted = np.take(vectors, self.symbolic.order, axis=1)
        panels.solve(self.nodes, factor.values, permuted)
        return np.take(permuted, self.symbolic.rank, axis=1)

    def invert(self, factor: Factor) -> np.ndarray:
        inverse = factor.values.copy()
        panels.invert(self.nodes, inverse, np.empty(self.tallest**2), np.empty(self.tallest**2))
        inverse[:, self.symbolic.diagonal] *= 0.5
        return inverse

    def traces(self, inverse: np.ndarray, batch: int) -> np.ndarray:
        return self.leverages(inverse, self.penalties, batch)

    def leverages(self, inverse: np.ndarray, rows: Rows, batch: int) -> np.ndarray:
        out = np.empty((batch, len(rows[0]) - 1))
        panels.gather(rows, inverse, out)
        return 2 * out
