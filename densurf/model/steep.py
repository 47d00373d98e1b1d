"""Fixed effects so steep that nearly all rows expect nothing, as far from a colony or a trackline.

The engine's columns are scaled over all rows. Those few that hold the information then need coefficients in
the hundreds, which a search does not reach and takes to be undetermined. So the columns are scaled anew.
"""

import numpy as np
from scipy import linalg

from densurf.engine.optimiser import FLAT

_WEAK = 30 * FLAT
"""The information below which a direction is rescaled: a standard error above 6 on the working scale."""
_SINGULAR = 1e-7
"""The relative spread of the occupied rows below which they leave a direction free: separation."""
_STEPS = 100
_SETTLED = 1e-10


def steep_weights(columns: np.ndarray, y: np.ndarray, offset: np.ndarray) -> np.ndarray | None:
    """Each row's share of the information, if the effects of `columns` (rows, effects) are so steep.

    It is None for ordinary effects, and for those that the occupied rows do not keep finite.
    """
    seen = y > 0
    if np.any(y < 0) or not 1 < columns.shape[1] <= seen.sum():
        return None
    spreads = np.linalg.svd(columns[seen], compute_uv=False)
    if spreads[-1] ** 2 > _WEAK or spreads[-1] < _SINGULAR * spreads[0]:
        return None
    # In units of a typical catch, a response is about as informative as a count.
    means = np.exp(offset + columns @ poisson_effects(columns, y, offset)) / y[seen].mean()
    information = np.linalg.eigvalsh(columns.T @ (means[:, None] * columns))[0]
    return means / means.sum() if information < _WEAK else None


def poisson_effects(columns: np.ndarray, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The coefficients of a Poisson regression, by Newton's method, which no scale of the columns affects."""
    coefficients = np.linalg.lstsq(columns, np.log(y.mean()) - offset)[0]

    def loss(candidate: np.ndarray) -> float:
        eta = offset + columns @ candidate
        with np.errstate(over="ignore"):
            return float(np.exp(eta).sum() - y @ eta)

    for _ in range(_STEPS):
        means = np.exp(offset + columns @ coefficients)
        gradient = columns.T @ (means - y)
        step = -np.linalg.lstsq(columns.T @ (means[:, None] * columns), gradient)[0]
        if -step @ gradient < _SETTLED * y.sum():
            break
        while loss(coefficients + step) > loss(coefficients):
            step /= 2
        coefficients = coefficients + step
    return np.asarray(coefficients)


def rescaling(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The triangular matrix that makes `columns` (rows, effects) orthonormal under the rows' weights."""
    triangle = np.linalg.qr(np.sqrt(weights)[:, None] * columns, mode="r")
    triangle *= np.sign(np.diag(triangle))[:, None]
    return np.asarray(linalg.solve_triangular(triangle, np.eye(len(triangle))))
