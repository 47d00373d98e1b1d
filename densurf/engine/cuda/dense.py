"""Dense Cholesky factors in the libraries."""

from typing import Any

import numpy as np

from densurf.engine.backend import Factor
from densurf.engine.cuda.arrays import Deferred
from densurf.engine.cuda.namespace import Namespace


def whiten(xp: Namespace, matrices: Deferred) -> Factor:
    """L^-1 of each of the symmetric `matrices` (batch, size, size)."""
    lower = matrices.copied().swapaxes(1, 2)
    status = xp.gpu.empty((len(lower),), np.int32)
    xp.gpu.libraries.cholesky(lower, status)
    pivots = xp.hold(lower.diagonal(axis1=1, axis2=2))
    return Factor(xp.hold(inverted(xp, lower)), log_determinant(xp, pivots, xp.hold(status) != 0))


def inverted(xp: Namespace, lower: Any) -> Any:
    """L^-1 by rows, from L by columns, each a CuPy array (batch, size, size)."""
    root = xp.identities(*lower.shape[:2])
    xp.gpu.libraries.divide_by_transpose(root.swapaxes(1, 2), lower)
    return root


def log_determinant(xp: Namespace, pivots: Deferred, failed: Deferred) -> Deferred:
    """log|LL'| from L's diagonal. cuSOLVER leaves a member that `failed` half done, and may pass a NaN."""
    total = 2 * xp.sum(xp.log(pivots), axis=1)
    return xp.where(xp.isfinite(total) & ~failed, total, xp.nan)
