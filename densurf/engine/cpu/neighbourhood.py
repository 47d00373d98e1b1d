"""Matrices H + D close to a large one that has been factorised, to first order in D and with no factor.

A solve is H^-1 b - H^-1 D H^-1 b. The inverse changes by -H^-1 D H^-1, which is the mean of -z (H^-1 D z)'
over probes z = L^-T v with random signs v (Hutchinson 1990). The probes' own spread says how many are needed.
Where that many would cost more than a factorisation, H + D is factorised.
"""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from densurf.engine.backend import Factor, System
from densurf.engine.cpu.sparse import Rows
from densurf.engine.cpu.vector import LANES, lane_sum, load, splat
from densurf.engine.jit import lean, reassociating
from densurf.engine.symbolic import EntryLayout

_PROBES = 32
"""Probes are made so many at a time. The first lot measures their spread, to about a quarter."""

_FEW_PROBES = LANES
"""These come first, and end the probing if their spread says that one would have done."""

_PROBES_A_SOLVE = 1.5
"""A factorisation and its inverse take the time of this many probes for each of `solves_a_factorisation`."""


class _Substituting(System, Protocol):
    """What is needed of a `PanelSystem`."""

    size: int
    pattern: EntryLayout

    def substitute(self, factor: np.ndarray, x: np.ndarray, *, forward: bool = True) -> np.ndarray: ...


class _Change(NamedTuple):
    """D on the pattern (entries,), and the inverse of H + D in the system's layout."""

    difference: np.ndarray
    inverse: np.ndarray


class PanelNeighbourhood:
    """The matrices near one member's `matrix`, which has this `factor` and `inverse`."""

    def __init__(
        self, system: _Substituting, matrix: np.ndarray, factor: Factor, inverse: np.ndarray
    ) -> None:
        self.system = system
        self.matrix = matrix
        self.factor = factor
        self.inverse = inverse
        self._probes: dict[int, np.ndarray] = {}
        self._worth_probing = True
        self._few_may_do = True

    def anew(self) -> "PanelNeighbourhood":
        return copy(self)

    def within(self, error: float, scale: float) -> "_FirstOrder":
        return _FirstOrder(self, error, scale)

    def change(self, matrix: np.ndarray, error: float, scale: float) -> _Change | None:
        """None where probes are no cheaper than a factorisation."""
        most = _PROBES_A_SOLVE * self.system.solves_a_factorisation
        if error <= 0 or most < _PROBES or not self._worth_probing:
            return None
        difference = matrix[0] - self.matrix[0]
        products = np.zeros(len(difference))

        def needed(traces: np.ndarray) -> float:
            return float(traces.std(ddof=1) / (error * (2 * scale + traces.mean()))) ** 2

        traces = self._probe(0, _FEW_PROBES, difference, products) if self._few_may_do else np.empty(0)
        self._few_may_do = self._few_may_do and needed(traces) <= 1
        enough = self._few_may_do
        lot = 0
        while not enough:
            lot += 1
            traces = np.append(traces, self._probe(lot, _PROBES, difference, products))
            if needed(traces) > most:
                self._worth_probing = False
                return None
            enough = not needed(traces) > len(traces)  # A NaN ends the probing too.
        products[self.system.pattern.diagonal] *= 0.5
        return _Change(difference, self.inverse - products / (2 * len(traces)))

    def solve(self, difference: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        pattern = self.system.pattern
        solved = self._solve(np.ascontiguousarray(vectors.T[pattern.order]))
        solved -= self._solve(self._times(difference, solved))
        return np.ascontiguousarray(solved[pattern.rank].T)

    def _probe(self, lot: int, size: int, difference: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Add a lot's z w' + w z' to `products`, and give each probe's estimate of tr(H^-1 D H^-1 D)."""
        if lot not in self._probes:
            signs = np.random.default_rng(lot).choice([-1.0, 1.0], (self.system.size, size))
            self._probes[lot] = self.system.substitute(self.factor.values[0], signs, forward=False)
        probes = self._probes[lot]
        changed = self._times(difference, probes)
        solved = self._solve(changed.copy())
        storage = self.system.pattern.storage
        _add_products(storage.row_starts, storage.rows, probes, solved, products)
        return np.asarray(np.einsum("ik,ik->k", changed, solved))

    def _solve(self, vectors: np.ndarray) -> np.ndarray:
        return self.system.substitute(self.factor.values[0], vectors)

    def _times(self, matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        storage = self.system.pattern.storage
        product = np.zeros(vectors.shape)
        _multiply(storage.row_starts, storage.rows, matrix, vectors, product)
        return product


@dataclass(frozen=True, eq=False)
class _FirstOrder:
    """The kernels of `Neighbourhood.within`. A factor is a `_Change`, or else a true one."""

    near: PanelNeighbourhood
    error: float
    scale: float

    def factorise(self, matrix: np.ndarray, batch: int) -> Factor:
        change = self.near.change(matrix, self.error, self.scale)
        if change is None:
            return self.near.system.factorise(matrix, batch)
        return Factor(change, self.near.factor.log_determinant + 2 * self.near.inverse @ change.difference)

    def solve(self, factor: Factor, vectors: np.ndarray) -> np.ndarray:
        if isinstance(factor.values, _Change):
            return self.near.solve(factor.values.difference, vectors)
        return self.near.system.solve(factor, vectors)

    def invert(self, factor: Factor) -> np.ndarray:
        if isinstance(factor.values, _Change):
            return factor.values.inverse
        return self.near.system.invert(factor)

    def traces(self, inverse: np.ndarray, batch: int) -> np.ndarray:
        return self.near.system.traces(inverse, batch)

    def leverages(self, inverse: np.ndarray, rows: Rows, batch: int) -> np.ndarray:
        return self.near.system.leverages(inverse, rows, batch)


@reassociating
def _multiply(
    starts: np.ndarray, rows: np.ndarray, matrix: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """out += M x, for a symmetric M given as its lower triangle by columns. Most of a change is zero."""
    for column in range(len(starts) - 1):
        for entry in range(starts[column], starts[column + 1]):
            value = matrix[entry]
            if value == 0:
                continue
            row = rows[entry]
            for vector in range(x.shape[1]):
                out[row, vector] += value * x[column, vector]
            if row != column:
                for vector in range(x.shape[1]):
                    out[column, vector] += value * x[row, vector]


@lean
def _add_products(
    starts: np.ndarray, rows: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None:
    """out += left right' + right left', on the entries of a lower triangle by columns."""
    lanes = left.shape[1] // LANES
    for column in range(len(starts) - 1):
        for entry in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
            below = above = splat(0.0)
            for lane in range(lanes):
                in_row, in_column = rows[entry] * lanes + lane, column * lanes + lane
                below += load(left, in_row) * load(right, in_column)
                above += load(right, in_row) * load(left, in_column)
            out[entry] += lane_sum(below + above)
