"""Draws from a Gaussian that is given by its precision."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from densurf.engine.backend import Matrix, Structure
from densurf.engine.cpu.panel_system import PanelSystem
from densurf.engine.elimination import Elimination, superlu_order
from densurf.engine.structure import as_dense, is_dense

_FEWEST_OPERATIONS = 2e8
_FEWEST_ENTRIES = 30_000
"""SuperLU takes a fifth of a second for so many operations, which no sparser precision needs."""

_Draw: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Standard normals (size, draws) to draws of the same shape."""


class GaussianSampler:
    """Turns standard normal vectors into draws of N(0, precision^-1), on the host."""

    def __init__(self, precision: Matrix) -> None:
        if is_dense(precision):
            upper = linalg.cholesky(as_dense(precision))
            self._draw: _Draw = lambda normals: linalg.solve_triangular(upper, normals)
        else:
            matrix = sparse.csr_array(precision)
            self._draw = _by_panels(matrix) or _by_superlu(matrix)

    def __call__(self, normals: np.ndarray) -> np.ndarray:
        """(draws, size) to (draws, size)."""
        return np.asarray(self._draw(normals.T).T)


def _by_superlu(precision: sparse.csr_array) -> _Draw:
    options = {"SymmetricMode": True}
    factor = splu(sparse.csc_array(precision), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    # Without pivoting, P H P' = L D L'. So P'L D^(1/2) z has covariance H, and H^-1 times it, H^-1.
    root = sparse.csr_array(factor.L @ sparse.diags_array(np.sqrt(factor.U.diagonal())))[factor.perm_r]
    return lambda normals: factor.solve(root @ normals)


def _by_panels(precision: sparse.csr_array) -> _Draw | None:
    """The same draws, P'L^-T z in SuperLU's order, if the factor is large enough for the panel kernels."""
    if precision.nnz < _FEWEST_ENTRIES:
        return None
    order = superlu_order(precision)
    elimination = Elimination(precision, order)
    if elimination.operations < _FEWEST_OPERATIONS:
        return None
    system = PanelSystem(Structure(len(order), (precision,), precision), elimination)
    factor = system.factorise(system.assemble(np.ones((1, 1))), 1)
    if not np.isfinite(factor.log_determinant[0]):
        return None
    places = np.argsort(order)[elimination.order]
    return lambda normals: system.substitute(
        factor.values[0], np.ascontiguousarray(normals[places]), forward=False
    )[elimination.rank]
