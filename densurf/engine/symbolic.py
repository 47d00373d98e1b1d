"""The one analysis of a sparse pattern: an ordering, and the supernodes of its Cholesky factor.

A supernode is a run of columns that share their rows. It is stored as a dense column-major panel whose rows
are its own columns and then the rows below, so the entry in row i of its column c is at
`offsets[s] + c * height + i`. The part above the diagonal is unused.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from densurf.engine.backend import Matrix
from densurf.engine.elimination import Elimination, cheapest_elimination
from densurf.engine.jit import inner, lean
from densurf.engine.structure import lower_triangles

_PADDING = 0.08
"""The share of a supernode's entries that may be zeros, for the sake of fewer and wider ones."""


class OutsidePatternError(ValueError):
    """A design needs entries that were not analysed."""


class Storage(NamedTuple):
    """Where a lower triangle's entries lie. These are the first four arrays of `Supernodes`."""

    first: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray


class Supernodes(NamedTuple):
    """All indices are in the permuted order.

    first: (supernodes + 1,) each one's first column.
    rows, row_starts: each one's rows, sorted.
    offsets: (supernodes + 1,) where each panel starts in the factor.
    updates, update_starts: for each one, the positions in the factor of the pairs of its rows below, as a
        lower triangle by columns. The factorisation subtracts there, and the inverse reads there.
    """

    first: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    update_starts: np.ndarray
    updates: np.ndarray


class EntryLayout:
    """A symmetric matrix as a vector of `entries`, in which `diagonal[k]` is the place of the k-th pivot."""

    def __init__(self, elimination: Elimination, storage: Storage) -> None:
        self.elimination = elimination
        self.order = elimination.order
        self.rank = elimination.rank
        self.storage = storage
        self.entries = int(storage.offsets[-1])
        self.owner = np.repeat(np.arange(len(storage.first) - 1), np.diff(storage.first))
        heights = np.diff(storage.row_starts)[self.owner]
        within = np.arange(len(self.order)) - storage.first[self.owner]
        self.diagonal = storage.offsets[self.owner] + within * (heights + 1)
        self.operations = float(np.sum((heights - within).astype(float) ** 2))

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The positions of entries, given in the order of elimination. One that is not stored has -1."""
        positions = np.empty(len(rows), np.int64)
        _locate_all(self.storage, self.owner, rows, columns, positions)
        return positions

    def entries_of(self, matrices: tuple[sparse.csr_array, ...]) -> sparse.csr_array:
        """(matrices, entries): each symmetric matrix's lower triangle, at its positions."""

        def locate(row: np.ndarray, column: np.ndarray) -> np.ndarray:
            return self.locate(self.rank[row], self.rank[column])

        return self._checked(*lower_triangles(matrices, locate))

    def pairs_of(self, design: Matrix) -> sparse.csr_array:
        """(rows, entries): the lower triangle of each row's outer product with itself."""
        stored = sparse.csr_array(design, dtype=float, copy=True)
        stored.sum_duplicates()
        counts = np.diff(stored.indptr).astype(np.int64)
        starts = np.concatenate([[0], np.cumsum(counts * (counts + 1) // 2)])
        by_rows = stored.indptr.astype(np.int64), self.rank[stored.indices], stored.data
        products, positions = np.empty(starts[-1]), np.empty(starts[-1], np.int64)
        _pairs(self.storage, self.owner, by_rows, products, positions)
        return self._checked(products, positions, starts)

    def _checked(self, values: np.ndarray, positions: np.ndarray, starts: np.ndarray) -> sparse.csr_array:
        if (positions < 0).any():
            raise OutsidePatternError(
                "A design fills entries outside the analysed pattern. Analyse it with the others."
            )
        return sparse.csr_array((values, positions, starts), shape=(len(starts) - 1, self.entries))


class Symbolic(EntryLayout):
    """The layout of the factor, for kernels that look up the position of each update in a table."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        elimination = cheapest_elimination(pattern)
        super().__init__(elimination, factor_storage(elimination, supernode_starts(elimination, _PADDING)))

    @cached_property
    def nodes(self) -> Supernodes:
        below = np.diff(self.storage.row_starts) - np.diff(self.storage.first)
        update_starts = np.concatenate([[0], np.cumsum(below * (below + 1) // 2)])
        updates = np.empty(update_starts[-1], dtype=np.int32 if self.entries < 2**31 else np.int64)
        _fill_updates(self.storage, self.owner, updates)
        return Supernodes(*self.storage, update_starts, updates)


def supernode_starts(elimination: Elimination, padding: float, spare: int = 0) -> np.ndarray:
    """Each supernode's first column, and then the size. Zeros may fill `padding` of it, plus `spare`."""
    below = elimination.below.tolist()
    first = [0]
    zeros = 0
    for column, parent in enumerate(elimination.parent.tolist()):
        width = column + 1 - first[-1]
        if parent == column + 1:
            zeros += width * (below[parent] + 1 - below[column])
            if zeros <= padding * width * (below[column] + width / 2) + spare:
                continue
        first.append(column + 1)
        zeros = 0
    return np.array(first, dtype=np.int64)


def factor_storage(elimination: Elimination, first: np.ndarray) -> Storage:
    """The factor's panels, for supernodes that start at the columns `first`."""
    widths = np.diff(first)
    heights = widths + elimination.below[first[1:] - 1]
    row_starts = np.concatenate([[0], np.cumsum(heights)])
    offsets = np.concatenate([[0], np.cumsum(widths * heights)])
    # A panel's first rows are its own columns. The rest are overwritten.
    rows = np.arange(row_starts[-1]) + np.repeat(first[:-1] - row_starts[:-1], heights)
    next_row = np.full(len(elimination.order), -1)
    next_row[first[1:] - 1] = row_starts[:-1] + widths
    elimination.list_rows(next_row, rows)
    return Storage(first, row_starts, rows, offsets)


def pattern_storage(elimination: Elimination) -> Storage:
    """The pattern's own lower triangle by columns, without the factor's fill."""
    size = len(elimination.order)
    marks = np.ones(len(elimination.columns))
    lower = sparse.csr_array((marks, elimination.columns, elimination.starts), shape=(size, size))
    by_columns = sparse.csc_array(lower + sparse.eye_array(size))
    by_columns.sort_indices()
    starts = by_columns.indptr.astype(np.int64)
    return Storage(np.arange(size + 1), starts, by_columns.indices.astype(np.int64), starts)


@inner
def _locate(nodes: Storage, owner: np.ndarray, row: int, column: int) -> int:
    """The position in the factor of an entry or its mirror image, or -1."""
    if row < column:
        row, column = column, row
    node = owner[column]
    start, stop = nodes.row_starts[node], nodes.row_starts[node + 1]
    low, high = start, stop - 1
    while low < high:
        middle = (low + high) >> 1
        if nodes.rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    if nodes.rows[low] != row:
        return -1
    return int(nodes.offsets[node] + (column - nodes.first[node]) * (stop - start) + low - start)


@lean
def _locate_all(
    nodes: Storage, owner: np.ndarray, rows: np.ndarray, columns: np.ndarray, positions: np.ndarray
) -> None:
    for index in range(len(rows)):
        positions[index] = _locate(nodes, owner, rows[index], columns[index])


@lean
def _pairs(
    nodes: Storage, owner: np.ndarray, design: tuple, products: np.ndarray, positions: np.ndarray
) -> None:
    starts, columns, values = design
    at = 0
    for row in range(len(starts) - 1):
        for one in range(starts[row], starts[row + 1]):
            for other in range(starts[row], one + 1):
                products[at] = values[one] * values[other]
                positions[at] = _locate(nodes, owner, columns[one], columns[other])
                at += 1


@lean
def _fill_updates(nodes: Storage, owner: np.ndarray, updates: np.ndarray) -> None:
    first, row_starts, rows, offsets = nodes
    at = 0
    for node in range(len(first) - 1):
        stop = row_starts[node + 1]
        for one in range(row_starts[node] + first[node + 1] - first[node], stop):
            target = owner[rows[one]]
            start, within = row_starts[target], rows[one] - first[target]
            column = offsets[target] + within * (row_starts[target + 1] - start)
            for other in range(one, stop):
                while rows[start + within] != rows[other]:
                    within += 1
                updates[at] = column + within
                at += 1
