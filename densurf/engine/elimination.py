"""The order in which a sparse Cholesky factorisation eliminates its unknowns, chosen by its operations."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from densurf.engine.jit import lean

_WORTH_DISSECTING = 3e6
"""The operations below which a whole fit's factorisations take less time than the partitioner would."""

_WORTH_MORE_SEPARATORS = 3e3
_SEPARATORS = 3
"""From so many operations for each entry of the pattern, each cut is the best of several. That doubles the
partitioner's time, and saves about a tenth of the operations."""

_WORTH_ANOTHER_TRY = 2e4
"""The operations for each entry of the pattern at which another dissection, which may save a tenth of a fit's
factorisations, repays its own time."""

_MOST_DISSECTIONS = 3


class Elimination:
    """`order[k]` is the unknown eliminated k-th, and `rank` its inverse. All else is in that order.

    The given order is rearranged so that each subtree is a run, which changes no entry of the factor.
    `starts` and `columns` hold the pattern's strictly lower triangle by rows, `parent` is the elimination
    tree, and `below` counts each column's entries under the factor's diagonal.
    """

    def __init__(self, pattern: sparse.csr_array, order: np.ndarray) -> None:
        self.order = order[_postorder(_tree(*_lower_triangle(pattern, order)))]
        self.rank = np.argsort(self.order)
        self.starts, self.columns = _lower_triangle(pattern, self.order)
        self.parent = _tree(self.starts, self.columns)
        self.below = np.zeros(len(order), np.int64)
        self.list_rows(self.below, np.empty(0, np.int64))
        self.operations = float(np.sum((self.below + 1.0) ** 2))

    def list_rows(self, next_place: np.ndarray, rows: np.ndarray) -> None:
        """Write the rows under each column's diagonal into `rows`, from its `next_place`, which advances.

        A column whose place is -1 is passed over. With no room in `rows`, they are only counted.
        """
        _walk_rows(self.starts, self.columns, self.parent, np.full(len(self.parent), -1), next_place, rows)


def cheapest_elimination(pattern: sparse.csr_array) -> Elimination:
    """Minimum degree suits small meshes, and nested dissection large ones and fields linked in time."""
    best = Elimination(pattern, minimum_degree(pattern))
    if best.operations < _WORTH_DISSECTING:
        return best
    separators = _SEPARATORS if best.operations > _WORTH_MORE_SEPARATORS * pattern.nnz else 1
    for attempt in range(1, _MOST_DISSECTIONS + 1):
        dissection = Elimination(pattern, nested_dissection(pattern, attempt, separators))
        if dissection.operations < best.operations:
            best = dissection
        if best.operations < attempt * _WORTH_ANOTHER_TRY * pattern.nnz:
            break
    return best


def minimum_degree(pattern: sparse.csr_array) -> np.ndarray:
    """SuperLU's ordering. Nearly full columns go last: they would make it quadratic."""
    sparse_columns, full_columns = _split_full(pattern)
    if sparse_columns.size:
        sparse_columns = sparse_columns[superlu_order(pattern[sparse_columns][:, sparse_columns])]
    return np.concatenate([sparse_columns, full_columns])


def superlu_order(pattern: sparse.csr_array) -> np.ndarray:
    """The order that `splu` gives a symmetric matrix of this pattern, under MMD_AT_PLUS_A."""
    links = sparse.csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), shape=pattern.shape)
    dominant = sparse.csc_array(sparse.diags_array(np.diff(pattern.indptr) + 2.0) - links)
    # SciPy gives the ordering only with a factor, so this one drops all its entries.
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factor = spilu(dominant, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **symmetric)
    return np.argsort(factor.perm_c)


def nested_dissection(pattern: sparse.csr_array, seed: int, separators: int = 1) -> np.ndarray:
    """METIS's ordering, with nearly full columns last."""
    import pymetis

    sparse_columns, full_columns = _split_full(pattern)
    upper = sparse.triu(pattern[sparse_columns][:, sparse_columns], k=1, format="csr")
    if upper.nnz:
        graph = sparse.csr_array(upper + upper.T)
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        options = pymetis.Options(seed=seed, nseps=separators)
        order, _ = pymetis.nested_dissection(adjacency=adjacency, options=options)
        sparse_columns = sparse_columns[np.asarray(order)]
    return np.concatenate([sparse_columns, full_columns])


def _split_full(pattern: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The usual rule of minimum degree codes: a column is nearly full above 10 sqrt(size) entries."""
    degree = np.diff(pattern.indptr)
    full = degree > max(100, 10 * np.sqrt(len(degree)))
    return np.flatnonzero(~full), np.flatnonzero(full)


def _lower_triangle(pattern: sparse.csr_array, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lower = sparse.tril(pattern[order][:, order], k=-1, format="csr")
    return lower.indptr.astype(np.int64), lower.indices.astype(np.int64)


def _tree(starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The elimination tree of a strictly lower triangle by rows."""
    parent = np.full(len(starts) - 1, -1)
    _link(starts, columns, parent, parent.copy())
    return parent


@lean
def _link(starts: np.ndarray, columns: np.ndarray, parent: np.ndarray, ancestor: np.ndarray) -> None:
    """Both arrays start at -1. `ancestor` compresses the paths."""
    for row in range(len(parent)):
        for entry in range(starts[row], starts[row + 1]):
            node = columns[entry]
            while node != -1 and node != row:
                above = ancestor[node]
                ancestor[node] = row
                if above == -1:
                    parent[node] = row
                node = above


def _postorder(tree: np.ndarray) -> np.ndarray:
    """An order in which each subtree is a run that ends at its root, so that supernodes are consecutive."""
    parent = tree.tolist()
    size = len(parent)
    weight = [1] * (size + 1)
    for node in range(size):
        weight[parent[node]] += weight[node]
    end = [size] * (size + 1)
    order = [0] * size
    for node in reversed(range(size)):
        end[node] = end[parent[node]] - 1
        order[end[node]] = node
        end[parent[node]] -= weight[node]
    return np.array(order, dtype=np.int64)


@lean
def _walk_rows(
    starts: np.ndarray,
    columns: np.ndarray,
    parent: np.ndarray,
    seen: np.ndarray,
    next_place: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Row i of the factor holds the nodes on the tree's paths from the entries of row i up to i."""
    for row in range(len(parent)):
        seen[row] = row
        for entry in range(starts[row], starts[row + 1]):
            node = columns[entry]
            while seen[node] != row:
                seen[node] = row
                if next_place[node] >= 0:
                    if len(rows):
                        rows[next_place[node]] = row
                    next_place[node] += 1
                node = parent[node]
