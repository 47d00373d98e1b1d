"""Draws from a Gaussian that is given by its precision."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from densurf.engine.backend import Matrix
from densurf.engine.structure import as_dense, is_dense


class GaussianSampler:
    """Turns standard normal vectors into draws of N(0, precision^-1), on the host."""

    def __init__(self, precision: Matrix) -> None:
        self._dense = linalg.cholesky(as_dense(precision)) if is_dense(precision) else None
        if self._dense is None:
            options = {"SymmetricMode": True}
            self._factor = splu(
                sparse.csc_array(precision), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
            )
            # Without pivoting, P H P' = L D L'. So P'L D^(1/2) z has covariance H, and H^-1 times it, H^-1.
            root = self._factor.L @ sparse.diags_array(np.sqrt(self._factor.U.diagonal()))
            self._root = sparse.csr_array(root)[self._factor.perm_r]

    def __call__(self, normals: np.ndarray) -> np.ndarray:
        """(draws, size) to (draws, size)."""
        if self._dense is not None:
            return np.asarray(linalg.solve_triangular(self._dense, normals.T).T)
        return np.asarray(self._factor.solve(self._root @ normals.T).T)
