"""Sparse operators and systems on the CPU."""

from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from densurf.engine.backend import Factor, Matrix, Structure
from densurf.engine.cpu import csr, lane_factors, lanes
from densurf.engine.cpu.vector import SQUARE, blocks
from densurf.engine.symbolic import Symbolic

Rows: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A sparse matrix by rows: (starts, columns, values)."""

_NO_ROWS: Rows = np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0)
_FEWEST_FOR_LANES = 3


def by_rows(matrix: sparse.csr_array) -> Rows:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(float)


def _work(count: int) -> np.ndarray:
    return blocks(1, count)[0]


class CsrOperator:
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
            csr.gather(matrix, vectors, out)
        else:
            lanes.multiply(matrix, vectors, _work(vectors.shape[1] + out.shape[1]), out)
        return out


class _Sum(NamedTuple):
    """A matrix: its `entries` so far, if any, and up to two terms M'w that are still to be added."""

    entries: np.ndarray | None
    terms: tuple[tuple[Rows, np.ndarray], ...]


class LaneSystem:
    """The last terms of a matrix are added as it is factorised, while each block is in the cache.

    An inverse has its diagonal halved, so that a trace over its lower triangle is twice an inner product.
    """

    def __init__(self, structure: Structure, symbolic: Symbolic) -> None:
        self.symbolic = symbolic
        self.nodes = symbolic.nodes
        self.size = structure.size
        self.member_bytes = 8 * symbolic.entries
        self.solves_a_factorisation = symbolic.operations / (4 * symbolic.entries)
        self.penalties = by_rows(symbolic.entries_of(structure.matrices))
        self.tallest = int(np.diff(self.nodes.row_starts).max())

    def rows(self, design: Matrix) -> Rows:
        return by_rows(self.symbolic.pairs_of(design))

    def assemble(self, coefficients: np.ndarray) -> _Sum:
        return self.add(_Sum(None, ()), self.penalties, coefficients)

    def add(self, matrix: _Sum, rows: Rows, weights: np.ndarray) -> _Sum:
        entries, terms = matrix
        if len(terms) == 2:
            if entries is None:
                entries = self._room(len(weights))
                entries.fill(0.0)
            for (own, values), block in product(terms, range(len(entries))):
                lanes.scatter(own, values, block, _work(values.shape[1]), entries[block])
            terms = ()
        # Numba compiles for each type of argument, and a copy is always writable.
        return _Sum(entries, (*terms, (rows, np.array(weights, dtype=float, order="C"))))

    def _room(self, batch: int) -> np.ndarray:
        # A square of the inverse reads up to three columns past the last panel that has rows below it.
        return blocks(batch, self.symbolic.entries + SQUARE * self.tallest)

    def factorise(self, matrix: _Sum, batch: int) -> Factor:
        terms = (*matrix.terms, (_NO_ROWS, np.empty((batch, 0))))[:2]
        factor = self._room(batch) if matrix.entries is None else matrix.entries
        products = blocks(batch, -(-self.size // SQUARE))
        products.fill(1.0)
        work = _work(max(SQUARE**2, *(weights.shape[1] for _, weights in terms)))
        lane_factors.factorise(self.nodes, terms, factor, matrix.entries is None, work, products)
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
