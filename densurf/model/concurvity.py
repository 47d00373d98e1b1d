"""How nearly the rest of a predictor can imitate a term: their squared canonical correlation."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from densurf.engine.backend import Matrix
from densurf.engine.structure import as_dense
from densurf.model.predictor import side_by_side

_RIDGE = 1e-11
"""On columns of unit length. It lets a basis have more columns than the segments determine."""
_MOST_EXACT = 500
"""Where both sides have more columns than this, the worst shape is searched for: a lower bound."""
_DIRECTIONS = 32
_STEPS = 10
_RANK = 1e-7


def worst_concurvity(own: Matrix, others: Matrix) -> float:
    """The largest share of the variance of any shape in `own` (rows, any) that `others` can explain."""
    narrow, wide = sorted((own, others), key=lambda columns: columns.shape[1])
    if narrow.shape[1] == 0:
        return 0.0
    onto_wide = _projection(wide)
    if narrow.shape[1] <= _MOST_EXACT:
        shapes = _orthonormal(as_dense(narrow))
    else:
        onto_narrow = _projection(narrow)
        shapes = np.random.default_rng(0).standard_normal((narrow.shape[0], _DIRECTIONS))
        for _ in range(_STEPS):
            shapes = _orthonormal(onto_narrow(onto_wide(shapes)))
    if shapes.size == 0:
        return 0.0
    return float(np.clip(np.linalg.eigvalsh(shapes.T @ onto_wide(shapes))[-1], 0, 1))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of the columns' span, without the constant."""
    lengths = np.linalg.norm(columns, axis=0)
    centred = (columns - columns.mean(axis=0)) / np.where(lengths > 0, lengths, 1.0)
    left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    return np.asarray(left[:, sizes > _RANK])


def _projection(columns: Matrix) -> Callable[[np.ndarray], np.ndarray]:
    """Least squares on the columns and a constant."""
    count = columns.shape[0]
    columns = side_by_side([columns, np.ones((count, 1))], count)
    lengths = np.sqrt(np.asarray((columns**2).sum(axis=0)))
    columns = columns @ sparse.diags_array(1 / np.where(lengths > 0, lengths, 1.0))
    gram = columns.T @ columns + _RIDGE * sparse.eye_array(columns.shape[1])
    if sparse.issparse(gram):
        factor = splu(sparse.csc_array(gram), "COLAMD", 0.0, options={"SymmetricMode": True})
        return lambda shapes: np.asarray(columns @ factor.solve(columns.T @ shapes))
    dense = linalg.lu_factor(gram)
    return lambda shapes: np.asarray(columns @ linalg.lu_solve(dense, columns.T @ shapes))
