"""Decide whether a Hessian is dense or sparse, and find its pattern."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain

import numpy as np
from scipy import sparse

from densurf.engine.backend import Matrix, Structure

_DENSE_SHARE = 0.25
"""Sparse products run at about a quarter of the dense rate."""


def is_dense(matrix: Matrix) -> bool:
    """Whether matrix products would beat a sparse kernel, which runs at a fraction of their rate."""
    rows, columns = matrix.shape
    return bool(isinstance(matrix, np.ndarray) or matrix.nnz >= _DENSE_SHARE * rows * columns)


def as_dense(matrix: Matrix) -> np.ndarray:
    return np.ascontiguousarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray(), dtype=float)


def host_hessian(precision: sparse.csr_array, design: Matrix, weights: np.ndarray) -> Matrix:
    """Q + A' diag(w) A as a matrix on the host. It is dense if the design is."""
    return precision + design.T @ (sparse.diags_array(weights) @ design)


def penalty_structure(matrices: Sequence[sparse.csr_array]) -> Structure:
    """The structure of sum_k c_k S_k alone."""
    size = matrices[0].shape[0]
    pattern = _union(size, map(_marks, matrices))
    return Structure(size, tuple(matrices), None if is_dense(pattern) else pattern)


def hessian_structure(
    matrices: Sequence[sparse.csr_array], design: Matrix, others: Iterable[Matrix]
) -> Structure:
    """The structure of Q + A'WA, with room for the leverages of the `others`, such as a grid's blocks."""
    size = design.shape[1]
    if is_dense(design):
        return Structure(size, tuple(matrices), None)
    squares = (marks.T @ marks for marks in map(_marks, chain([design], others)))
    return Structure(size, tuple(matrices), _union(size, chain(map(_marks, matrices), squares)))


def lower_triangles(
    matrices: Sequence[sparse.csr_array], locate: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, columns and row starts of a row for each matrix. `locate` places its (rows, columns)."""
    lower = [sparse.tril(matrix, format="coo") for matrix in matrices]
    values = np.concatenate([np.empty(0), *(triangle.data for triangle in lower)])
    positions = np.concatenate(
        [np.empty(0, np.int64), *(locate(triangle.row, triangle.col) for triangle in lower)]
    )
    return values, positions, np.cumsum([0, *(triangle.nnz for triangle in lower)])


def _marks(matrix: Matrix) -> sparse.csr_array:
    """Ones at the stored entries, so that no sum can cancel one away."""
    stored = sparse.csr_array(matrix)
    return sparse.csr_array((np.ones(stored.nnz), stored.indices, stored.indptr), shape=stored.shape)


def _union(size: int, patterns: Iterable[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(sum(patterns, sparse.eye_array(size, format="csr")))
