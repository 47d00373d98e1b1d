"""The covariance of the outer parameters, and the directions in which the data do not determine them."""

import numpy as np

from densurf.engine.optimiser import FLAT, restricted

_RIDGE = 1e-6
"""The least eigenvalue of a Hessian scaled to a unit diagonal that its differences can tell from zero."""


def parameter_covariance(hessian: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """V (batch, parameters, parameters), and whether each member is at a saddle (batch,).

    A parameter `held` at a bound has no variance. So that V stays finite, a flat direction has the variance
    1 / FLAT. An estimate that rests on that has no standard error: see `flat_directions`.
    """
    finite = np.isfinite(hessian).all(axis=(1, 2))
    values, vectors, limits = _spectrum(np.where(finite[:, None, None], hessian, 0.0), held)
    variances = 1 / np.where(values < limits, FLAT, values)
    covariance = np.einsum("bij,bj,bkj->bik", vectors, variances, vectors)
    covariance[held[:, :, None] | held[:, None, :]] = 0.0
    covariance[~finite] = np.nan
    return covariance, np.any(values < -limits, axis=1)


def flat_directions(hessian: np.ndarray, held: np.ndarray) -> np.ndarray:
    """F (parameters, any) for one member, such that FF' is the part of V that stands in for infinity."""
    if not np.isfinite(hessian).all():
        return hessian[:, :0]
    values, vectors, limits = (array[0] for array in _spectrum(hessian[None], held[None]))
    return np.asarray(np.where(held[:, None], 0.0, vectors[:, values < limits]) / np.sqrt(FLAT))


def _spectrum(hessian: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors among the free parameters, and the limit of flatness along each."""
    matrix = restricted(hessian, held)
    values, vectors = np.linalg.eigh(matrix)
    noise = _RIDGE * np.einsum("bi,bij->bj", np.abs(np.diagonal(matrix, axis1=1, axis2=2)), vectors**2)
    return values, vectors, np.maximum(FLAT, noise)
