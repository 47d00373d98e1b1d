"""The one analysis of a sparse pattern: an ordering, and the supernodes of its Cholesky factor.

A supernode is a run of columns that share their rows. It is stored as a dense column-major panel whose rows
are its own columns and then the rows below, so the entry in row i of its column c is at
`offsets[s] + c * height + i`. The part above the diagonal is unused.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from densurf.engine.backend import Matrix
from densurf.engine.caching import cached
from densurf.engine.structure import lower_triangles

_PADDING = 0.08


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


class Symbolic:
    """`order[k]` is the latent value eliminated k-th, and `diagonal[k]` the position of its pivot."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        order = _minimum_degree(pattern)
        order = order[_postorder(_tree(*_permuted(pattern, order)))]
        starts, columns = _permuted(pattern, order)
        first, row_starts, rows = _supernodes(starts, columns, _tree(starts, columns))
        widths, heights = np.diff(first), np.diff(row_starts)
        below = heights - widths
        offsets = np.concatenate([[0], np.cumsum(widths * heights)])
        update_starts = np.concatenate([[0], np.cumsum(below * (below + 1) // 2)])
        updates = np.empty(update_starts[-1], dtype=np.int32 if offsets[-1] < 2**31 else np.int64)
        self.nodes = Supernodes(first, row_starts, rows, offsets, update_starts, updates)
        self.order, self.rank = order, np.argsort(order)
        self.owner = np.repeat(np.arange(len(widths)), widths)
        _fill_updates(self.nodes, self.owner)
        self.entries = int(offsets[-1])
        within = np.arange(len(order)) - first[self.owner]
        self.diagonal = offsets[self.owner] + within * (heights[self.owner] + 1)
        self.operations = float(np.sum((heights[self.owner] - within).astype(float) ** 2))

    def entries_of(self, matrices: tuple[sparse.csr_array, ...]) -> sparse.csr_array:
        """(matrices, entries): each symmetric matrix's lower triangle, at its positions in the factor."""

        def locate(row: np.ndarray, column: np.ndarray) -> np.ndarray:
            return _locate_all(self.nodes, self.owner, self.rank[row], self.rank[column])

        return self._checked(*lower_triangles(matrices, locate))

    def pairs_of(self, design: Matrix) -> sparse.csr_array:
        """(rows, entries): the lower triangle of each row's outer product with itself."""
        held = sparse.csr_array(design, dtype=float, copy=True)
        held.sum_duplicates()
        counts = np.diff(held.indptr).astype(np.int64)
        starts = np.concatenate([[0], np.cumsum(counts * (counts + 1) // 2)])
        row_starts, columns = held.indptr.astype(np.int64), self.rank[held.indices]
        values, positions = _pairs(self.nodes, self.owner, row_starts, columns, held.data, starts[-1])
        return self._checked(values, positions, starts)

    def _checked(self, values: np.ndarray, positions: np.ndarray, starts: np.ndarray) -> sparse.csr_array:
        if (positions < 0).any():
            raise ValueError(
                "A design fills entries outside the analysed pattern. Analyse it with the others."
            )
        return sparse.csr_array((values, positions, starts), shape=(len(starts) - 1, self.entries))


def _minimum_degree(pattern: sparse.csr_array) -> np.ndarray:
    """SuperLU's minimum degree ordering. Nearly full columns go last: they would make it quadratic."""
    degree = np.diff(pattern.indptr)
    full = degree > max(100, 10 * np.sqrt(len(degree)))
    rest = np.flatnonzero(~full)
    if rest.size:
        links = (pattern[rest][:, rest] != 0).astype(float)
        dominant = sparse.csc_array(sparse.diags_array(degree[rest] + 2.0) - links)
        # SciPy gives the ordering only with a factor, so this one drops all its entries.
        symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        factor = spilu(dominant, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **symmetric)
        rest = rest[np.argsort(factor.perm_c)]
    return np.concatenate([rest, np.flatnonzero(full)])


def _permuted(pattern: sparse.csr_array, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lower = sparse.tril(pattern[order][:, order], k=-1, format="csr")
    return lower.indptr.astype(np.int64), lower.indices.astype(np.int64)


@cached()
def _tree(starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The elimination tree of a strictly lower triangle by rows, with path compression."""
    size = len(starts) - 1
    parent, ancestor = np.full(size, -1), np.full(size, -1)
    for row in range(size):
        for node in columns[starts[row] : starts[row + 1]]:
            while node != -1 and node != row:
                above = ancestor[node]
                ancestor[node] = row
                if above == -1:
                    parent[node] = row
                node = above
    return parent


@cached()
def _postorder(parent: np.ndarray) -> np.ndarray:
    """An order in which each subtree is a run that ends at its root, so that supernodes are consecutive."""
    size = len(parent)
    weight = np.ones(size + 1, np.int64)
    for node in range(size):
        weight[parent[node]] += weight[node]
    end, order = np.full(size + 1, size), np.empty(size, np.int64)
    for node in range(size - 1, -1, -1):
        end[node] = end[parent[node]] - 1
        order[end[node]] = node
        end[parent[node]] -= weight[node]
    return order


@cached()
def _supernodes(
    starts: np.ndarray, columns: np.ndarray, parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row i of the factor holds the nodes on the tree's paths from the entries of row i up to i."""
    size = len(parent)
    below, seen = np.zeros(size, np.int64), np.full(size, -1)
    for row in range(size):
        seen[row] = row
        for node in columns[starts[row] : starts[row + 1]]:
            while seen[node] != row:
                seen[node] = row
                below[node] += 1
                node = parent[node]

    first, row_starts = np.zeros(size + 1, np.int64), np.zeros(size + 1, np.int64)
    rows_end = np.full(size, -1)  # For the last column of a supernode, where its next row goes.
    count = zeros = 0
    for column in range(size):
        width = column + 1 - first[count]
        if parent[column] == column + 1:
            padded = zeros + width * (below[column + 1] + 1 - below[column])
            if padded <= _PADDING * width * (below[column] + width / 2):
                zeros = padded
                continue
        rows_end[column] = row_starts[count] + width
        count, zeros = count + 1, 0
        first[count], row_starts[count] = column + 1, rows_end[column] + below[column]

    rows = np.empty(row_starts[count], np.int64)
    for index in range(count):
        for column in range(first[index], first[index + 1]):
            rows[row_starts[index] + column - first[index]] = column
    seen[:] = -1
    for row in range(size):
        seen[row] = row
        for node in columns[starts[row] : starts[row + 1]]:
            while seen[node] != row:
                seen[node] = row
                if rows_end[node] >= 0:
                    rows[rows_end[node]] = row
                    rows_end[node] += 1
                node = parent[node]
    return first[: count + 1], row_starts[: count + 1], rows


@cached(nogil=True)
def _locate(nodes: Supernodes, owner: np.ndarray, one: int, other: int) -> int:
    """The position of an entry in the factor, or -1."""
    row, column = max(one, other), min(one, other)
    node = owner[column]
    start, stop = nodes.row_starts[node], nodes.row_starts[node + 1]
    low, high = start, stop - 1
    while low < high:
        middle = (low + high) // 2
        if nodes.rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    if nodes.rows[low] != row:
        return -1
    return int(nodes.offsets[node] + (column - nodes.first[node]) * (stop - start) + low - start)


@cached(nogil=True)
def _locate_all(nodes: Supernodes, owner: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    positions = np.empty(len(rows), np.int64)
    for index in range(len(rows)):
        positions[index] = _locate(nodes, owner, rows[index], columns[index])
    return positions


@cached(nogil=True)
def _pairs(
    nodes: Supernodes,
    owner: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    products, positions = np.empty(count), np.empty(count, np.int64)
    at = 0
    for row in range(len(starts) - 1):
        for one in range(starts[row], starts[row + 1]):
            for other in range(starts[row], one + 1):
                products[at] = values[one] * values[other]
                positions[at] = _locate(nodes, owner, columns[one], columns[other])
                at += 1
    return products, positions


@cached()
def _fill_updates(nodes: Supernodes, owner: np.ndarray) -> None:
    first, row_starts, rows, offsets, _, updates = nodes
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
