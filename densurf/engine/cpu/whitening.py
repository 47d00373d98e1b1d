"""A square root of a Gaussian's covariance, from its precision, applied to many vectors at once."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from densurf.engine.cpu.lanes import _pack, _unpack
from densurf.engine.cpu.sparse import by_rows
from densurf.engine.cpu.vector import LANES, aligned, load, splat, store
from densurf.engine.jit import kernel
from densurf.engine.structure import is_dense


class Whitening:
    """R, with R R' = precision^-1. Vectors are (count, size)."""

    def __init__(self, precision: sparse.csr_array) -> None:
        self._dense = None
        if is_dense(precision):
            upper = linalg.cholesky(precision.toarray())
            self._dense = linalg.solve_triangular(upper, np.eye(len(upper)))
            return
        # Without pivoting, P H P' = L D L', so R = P' L'^-1 D^(-1/2) P.
        factor = splu(
            sparse.csc_array(precision), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        self._order = np.argsort(factor.perm_r)
        lower = sparse.csr_array(sparse.tril(factor.L, -1))[factor.perm_r][:, factor.perm_r]
        self._lower, self._upper = by_rows(lower), by_rows(sparse.csr_array(lower.T))
        self._scale = 1 / np.sqrt(factor.U.diagonal()[factor.perm_r])

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """R z."""
        if self._dense is not None:
            return np.asarray(vectors @ self._dense.T)
        found = np.multiply(vectors, self._scale, order="C")
        _substitute(self._upper, self._order[::-1].copy(), found, aligned((len(self._order), LANES)))
        return found

    def adjoint(self, vectors: np.ndarray) -> np.ndarray:
        """R'g."""
        if self._dense is not None:
            return np.asarray(vectors @ self._dense)
        found = np.array(vectors, order="C")
        _substitute(self._lower, self._order, found, aligned((len(self._order), LANES)))
        return np.asarray(found * self._scale)


@kernel
def _substitute(matrix: tuple, order: np.ndarray, vectors: np.ndarray, work: np.ndarray) -> None:
    """x = (I + M)^-1 x in place, for M by rows that is strictly triangular when taken in `order`."""
    starts, columns, values = matrix
    for block in range(-(-len(vectors) // LANES)):
        _pack(vectors, block, work)
        for row in order:
            at, stop = np.int64(starts[row]), np.int64(starts[row + 1])
            # Two sums, so that each addition need not wait for the last.
            even, odd = load(work, row), splat(0.0)
            while at + 1 < stop:
                first, second = np.uint64(at), np.uint64(at + 1)
                even -= splat(values[first]) * load(work, columns[first])
                odd += splat(values[second]) * load(work, columns[second])
                at += 2
            if at < stop:
                odd += splat(values[at]) * load(work, columns[at])
            store(work, row, even - odd)
        _unpack(work, block, vectors)
