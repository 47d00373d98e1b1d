"""The sampling distribution of a fitted detection function, on the working scale."""

from dataclasses import dataclass

import numpy as np

from densurf.likelihoods.detection.fitting import FEASIBLE
from densurf.likelihoods.detection.likelihood import Likelihood, jacobian

_NO_INFORMATION = 1e-4
_NEGLIGIBLE = 1e-2
_PROJECTIONS = 20


@dataclass(frozen=True, eq=False)
class Spread:
    """The covariance is `root @ root.T`. The data say nothing along the columns of `unknown`."""

    root: np.ndarray
    unknown: np.ndarray

    @classmethod
    def of(cls, likelihood: Likelihood, point: np.ndarray) -> "Spread":
        """The inverse of the summed outer products of the sightings' scores, as in mrds.

        A shape on its lower limit keeps its variance. One on its upper limit is a step, and has none.
        """
        free = np.eye(len(point))[:, point < likelihood.bounds.upper]
        scores = free.T @ likelihood.cases(point[None])[1][0]
        values, vectors = np.linalg.eigh((scores * np.bincount(likelihood.case)) @ scores.T)
        known, vectors = values > _NO_INFORMATION, free @ vectors
        # The symmetric root does not depend on the signs that LAPACK gives the eigenvectors.
        return cls(vectors[:, known] / np.sqrt(values[known]) @ vectors[:, known].T, vectors[:, ~known])

    def variance(self, gradient: np.ndarray) -> float:
        """The delta-method variance of a quantity of order 1, such as a logarithm. NaN where it is unknown."""
        if np.linalg.norm(gradient @ self.unknown) > _NEGLIGIBLE:
            return np.nan
        return float(np.sum((gradient @ self.root) ** 2))


def draw(likelihood: Likelihood, point: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A normal draw around `point`, moved to the nearest valid curve in the metric of the covariance.

    That projection is the large-sample distribution of an estimate under inequality constraints.
    """
    bounds = likelihood.bounds
    limited = slice(0, likelihood.scale_columns.start)

    def constraints(normals: np.ndarray) -> np.ndarray:
        points = point + np.einsum("bk,jk->bj", normals, root)
        parts = [bounds.lower[limited] - points[:, limited], points[:, limited] - bounds.upper[limited]]
        if likelihood.curve.adjustments.orders:
            parts.append(likelihood.constraints(points))
        return np.concatenate(parts, axis=1)

    wanted = normal = rng.standard_normal(len(point))
    for attempt in range(2 * _PROJECTIONS):
        values = constraints(normal[None])[0]
        if np.all(values <= 2 * FEASIBLE):
            break
        if attempt >= _PROJECTIONS or not np.isfinite(values).all():
            normal = normal / 2
            continue
        slopes = jacobian(constraints, normal[None])[0]
        # Later steps only restore validity: aiming at `wanted` again can cycle on a curved boundary.
        aim = wanted if attempt < 3 else normal
        normal = aim + _shortest(slopes, values + slopes @ (aim - normal))
    return bounds.clip(point + root @ normal)


def _shortest(slopes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The shortest step with values + slopes @ step <= 0, through its dual: non-negative least squares."""
    from scipy.optimize import nnls

    system = np.vstack([-slopes.T, values])
    target = np.eye(len(system))[-1]
    residual = system @ nnls(system, target, maxiter=100 * len(values))[0] - target
    return -residual[:-1] / min(residual[-1], -1e-12)
