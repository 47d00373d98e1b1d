"""Dense kernels on 8 x 24 register tiles.

At a few hundred columns LAPACK spends most of its time outside its matrix products, and BLAS packs the design
anew at every call. Here the design is packed once, and the inverse is never formed. A matrix is
(batch, size, stride), each member a column-major lower triangle, with the size padded by an identity.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from densurf.engine.backend import Factor, Matrix, Structure
from densurf.engine.cpu.products import tile
from densurf.engine.cpu.vector import LANES, TILE, aligned, load, splat, store
from densurf.engine.jit import inner, lean, reassociating
from densurf.engine.structure import as_dense

_WIDE = LANES * TILE
_DEPTH = 128
_LARGEST = 640


@dataclass(frozen=True, eq=False)
class _Rows:
    """A design, packed in each of two ways when that is first needed. Its columns are `padded`."""

    design: np.ndarray
    padded: int

    @cached_property
    def across(self) -> np.ndarray:
        """(size / 24, rows, 24), for A'WA."""
        return _packed(self.design, len(self.design))

    @cached_property
    def down(self) -> np.ndarray:
        """(rows / 24, size, 24), for the leverages."""
        return _packed(self.design.T, self.padded)


def _packed(matrix: np.ndarray, rows: int) -> np.ndarray:
    """(columns / 24, rows, 24), padded with zeros."""
    (height, width), whole = matrix.shape, matrix.shape[1] // _WIDE
    panels = aligned((-(-width // _WIDE), rows, _WIDE))
    panels[:whole, :height] = matrix[:, : whole * _WIDE].reshape(height, whole, _WIDE).transpose(1, 0, 2)
    panels[:whole, height:] = panels[whole:] = 0.0
    panels[whole:, :height, : width % _WIDE] = matrix[:, whole * _WIDE :]
    return panels


class TiledSystem:
    """For diagonal S_k, which is what every dense basis of one or two penalties gives."""

    def __init__(self, structure: Structure) -> None:
        self.size = structure.size
        self.padded = -(-self.size // LANES) * LANES
        self.stride = -(-self.size // _WIDE) * _WIDE
        self.member_bytes = 8 * self.padded * self.stride
        self.solves_a_factorisation = self.size / 2
        self._diagonals = np.array([m.diagonal() for m in structure.matrices]).reshape(-1, self.size)
        self._identity = _packed(np.eye(self.size), self.padded)

    @staticmethod
    def suits(structure: Structure) -> bool:
        diagonal = all(m.count_nonzero() == np.count_nonzero(m.diagonal()) for m in structure.matrices)
        return diagonal and 0 < structure.size <= _LARGEST

    def rows(self, design: Matrix) -> _Rows:
        return _Rows(as_dense(design), self.padded)

    def assemble(self, coefficients: np.ndarray) -> np.ndarray:
        matrix = aligned((len(coefficients), self.padded, self.stride))
        _assemble(coefficients @ self._diagonals, matrix)
        return matrix

    def add(self, matrix: np.ndarray, rows: _Rows, weights: np.ndarray) -> np.ndarray:
        _add(matrix, rows.across, np.ascontiguousarray(weights), aligned((_DEPTH + _WIDE, LANES)))
        return matrix

    def factorise(self, matrix: np.ndarray, batch: int) -> Factor:
        _factorise(matrix, aligned((LANES, _WIDE)))
        total = -2 * np.log(np.diagonal(matrix, axis1=1, axis2=2)).sum(axis=1)
        return Factor(matrix, np.where(np.isfinite(total), total, np.nan))

    def solve(self, factor: Factor, vectors: np.ndarray) -> np.ndarray:
        if len(factor.values) < len(vectors):
            panels = _packed(vectors.T, self.padded)
            _solve_shared(factor.values[0], panels, aligned((LANES, _WIDE)), aligned((self.padded, LANES)))
            return panels.transpose(0, 2, 1).reshape(-1, self.padded)[: len(vectors), : self.size]
        out = np.zeros((len(vectors), self.padded))
        out[:, : self.size] = vectors
        _solve_each(factor.values, out)
        return out[:, : self.size]

    def invert(self, factor: Factor) -> np.ndarray:
        return np.asarray(factor.values)

    def traces(self, inverse: np.ndarray, batch: int) -> np.ndarray:
        return self._norms(inverse, self._identity, _WIDE)[:, : self.size] @ self._diagonals.T

    def leverages(self, inverse: np.ndarray, rows: _Rows, batch: int) -> np.ndarray:
        return self._norms(inverse, rows.down, 0)[:, : len(rows.design)]

    def _norms(self, factor: np.ndarray, panels: np.ndarray, skip: int) -> np.ndarray:
        out = np.empty((len(factor), len(panels) * _WIDE))
        _norms(factor, panels, skip, aligned((self.padded + LANES, _WIDE)), out)
        return out


@lean
def _assemble(diagonals: np.ndarray, matrix: np.ndarray) -> None:
    for member in range(len(matrix)):
        for column in range(matrix.shape[1]):
            entries = matrix[member, column]
            for at in range(column // _WIDE * TILE, len(entries) // LANES):
                store(entries, at, splat(0.0))
            entries[column] = diagonals[member, column] if column < diagonals.shape[1] else 1.0


@lean
def _add(matrix: np.ndarray, across: np.ndarray, weights: np.ndarray, work: np.ndarray) -> None:
    count, lanes = across.shape[1], matrix.shape[2] // LANES
    sums, scaled = work[:_WIDE], work[_WIDE:]
    for member in range(len(matrix)):
        own, target = weights[member], matrix[member]
        for start in range(0, count, _DEPTH):
            depth = min(_DEPTH, count - start)
            for block in range(matrix.shape[1] // LANES):
                source = across[block // TILE]
                for row in range(depth):
                    store(
                        scaled,
                        row,
                        splat(own[start + row]) * load(source, (start + row) * TILE + block % TILE),
                    )
                for panel in range(block // TILE, len(across)):
                    tile(scaled, across[panel, start], (LANES, _WIDE), depth, sums)
                    for r in range(LANES):
                        for v in range(TILE):
                            at = (block * LANES + r) * lanes + panel * TILE + v
                            store(target, at, load(target, at) + load(sums, r * TILE + v))


@inner
def _eliminate(lower: np.ndarray, first: int, sums: np.ndarray) -> None:
    """Solve in place with the 8 x 8 diagonal block at `first`, whose pivots are held as reciprocals."""
    for r in range(LANES):
        a, b, c = load(sums, r * TILE), load(sums, r * TILE + 1), load(sums, r * TILE + 2)
        for k in range(r):
            entry = splat(lower[first + k, first + r])
            a -= entry * load(sums, k * TILE)
            b -= entry * load(sums, k * TILE + 1)
            c -= entry * load(sums, k * TILE + 2)
        pivot = splat(lower[first + r, first + r])
        store(sums, r * TILE, a * pivot)
        store(sums, r * TILE + 1, b * pivot)
        store(sums, r * TILE + 2, c * pivot)


@lean
def _factorise(matrix: np.ndarray, sums: np.ndarray) -> None:
    """Left-looking Cholesky by blocks of eight columns. Entries above the diagonal end as junk."""
    stride = matrix.shape[2]
    lanes = stride // LANES
    for member in range(len(matrix)):
        lower = matrix[member]
        for first in range(0, len(lower), LANES):
            for panel in range(first // _WIDE, stride // _WIDE):
                tile(lower[0, first:], lower[0, panel * _WIDE :], (stride, stride), first, sums)
                corner = first * lanes + panel * TILE
                for r in range(LANES):
                    for v in range(TILE):
                        entry = load(lower, corner + r * lanes + v)
                        store(sums, r * TILE + v, entry - load(sums, r * TILE + v))
                if panel == first // _WIDE:
                    _factorise_diagonal(lower, first, sums)
                _eliminate(lower, first, sums)
                for r in range(LANES):
                    for v in range(TILE):
                        if (panel * TILE + v) * LANES > first:
                            store(lower, corner + r * lanes + v, load(sums, r * TILE + v))


@inner
def _factorise_diagonal(lower: np.ndarray, first: int, sums: np.ndarray) -> None:
    """The 8 x 8 diagonal block at `first`, from its Schur complement among `sums` (8, 24)."""
    for r in range(first, first + LANES):
        for i in range(r, first + LANES):
            value = sums[r - first, i % _WIDE]
            for k in range(first, r):
                value -= lower[k, r] * lower[k, i]
            lower[r, i] = 1 / math.sqrt(value) if i == r else value * lower[r, r]


@inner
def _forward(
    lower: np.ndarray, given: np.ndarray, solved: np.ndarray, first: int, top: int, sums: np.ndarray
) -> None:
    """Eight more rows of L^-1 B, for 24 columns that are zero above the row `top`."""
    tile(lower[top, first:], solved[top], (lower.shape[1], _WIDE), first - top, sums)
    for at in range(_WIDE):
        store(sums, at, load(given, first * TILE + at) - load(sums, at))
    _eliminate(lower, first, sums)
    for at in range(_WIDE):
        store(solved, first * TILE + at, load(sums, at))


@lean
def _norms(factor: np.ndarray, panels: np.ndarray, skip: int, work: np.ndarray, out: np.ndarray) -> None:
    """The squared norm of each column of L^-1 B. Panel p of B is zero above the row p * skip."""
    sums, solved = work[:LANES], work[LANES:]
    for member in range(len(factor)):
        lower = factor[member]
        for panel in range(len(panels)):
            a = b = c = splat(0.0)
            for first in range(panel * skip, len(lower), LANES):
                _forward(lower, panels[panel], solved, first, panel * skip, sums)
                for r in range(LANES):
                    x, y, z = load(sums, r * TILE), load(sums, r * TILE + 1), load(sums, r * TILE + 2)
                    a, b, c = a + x * x, b + y * y, c + z * z
            store(out[member], panel * TILE, a)
            store(out[member], panel * TILE + 1, b)
            store(out[member], panel * TILE + 2, c)


@lean
def _solve_shared(lower: np.ndarray, panels: np.ndarray, sums: np.ndarray, turned: np.ndarray) -> None:
    """H^-1 B in place, for panels of 24 right-hand sides."""
    size = len(lower)
    for first in range(0, size, LANES):
        for panel in range(len(panels)):
            x = panels[panel]
            _forward(lower, x, x, first, np.int64(0), sums)
    for first in range(size - LANES, -1, -LANES):
        after = first + LANES
        for r in range(LANES):
            for row in range(after, size):
                turned[row - after, r] = lower[first + r, row]
        for panel in range(len(panels)):
            x = panels[panel]
            tile(turned, x[after:], (LANES, _WIDE), size - after, sums)
            for r in range(LANES - 1, -1, -1):
                for v in range(TILE):
                    value = load(x, (first + r) * TILE + v) - load(sums, r * TILE + v)
                    for k in range(r + 1, LANES):
                        value -= splat(lower[first + r, first + k]) * load(x, (first + k) * TILE + v)
                    store(x, (first + r) * TILE + v, value * splat(lower[first + r, first + r]))


@reassociating
def _solve_each(factor: np.ndarray, vectors: np.ndarray) -> None:
    size = vectors.shape[1]
    for member in range(len(vectors)):
        lower, x = factor[member], vectors[member]
        for column in range(size):
            x[column] *= lower[column, column]
            value, entries, rest = x[column], lower[column, column + 1 : size], x[column + 1 :]
            for row in range(len(rest)):
                rest[row] -= value * entries[row]
        for column in range(size - 1, -1, -1):
            value, entries, rest = x[column], lower[column, column + 1 : size], x[column + 1 :]
            for row in range(len(rest)):
                value -= rest[row] * entries[row]
            x[column] = value * lower[column, column]
