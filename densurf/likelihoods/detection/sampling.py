"""The sampling distribution of a fitted detection function, on the working scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from densurf._support.errors import ConvergenceError
from densurf._support.streams import normals as standard_normals
from densurf.likelihoods.detection.fitting import FEASIBLE, solve
from densurf.likelihoods.detection.likelihood import DistanceLikelihood, jacobian

_NO_INFORMATION = 1e-4
"""A direction with less has a standard error over 100, on a scale where 1 is large."""
_NEGLIGIBLE = 1e-2
"""A log that moves by less along such a direction does not depend on it."""
_PROJECTIONS = 20
"""Linearised steps towards a valid curve, after which a draw is halved until it is one."""
_PROBES = 256
"""Draws enough to know their SD to 4%, which is well inside `_EXCESS`."""
_EXCESS = 1.3
"""How many times the delta method's SD the normal draws may have."""
_REDRAWS = 20
"""Tries for each refit. A function that fails so often in a row fails most of the time."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance is `root @ root.T`. The data say nothing along the columns of `unknown`."""

    root: np.ndarray
    unknown: np.ndarray

    @classmethod
    def of(cls, likelihood: DistanceLikelihood, point: np.ndarray) -> "Covariance":
        """The inverse of the summed outer products of the sightings' scores, as in mrds.

        A shape on its lower limit keeps its variance. One on its upper limit is a step, and has none.
        """
        free = np.eye(len(point))[:, point < likelihood.bounds.upper]
        scores = free.T @ likelihood.cases(point[None])[1][0]
        values, vectors = np.linalg.eigh((scores * np.bincount(likelihood.case)) @ scores.T)
        known = values > _NO_INFORMATION
        vectors = free @ vectors
        # The symmetric root does not depend on the signs that LAPACK gives the eigenvectors.
        return cls(vectors[:, known] / np.sqrt(values[known]) @ vectors[:, known].T, vectors[:, ~known])

    def variance(self, gradient: np.ndarray) -> float:
        """The delta-method variance of a quantity of order 1, such as a logarithm. NaN if unknown."""
        if np.linalg.norm(gradient @ self.unknown) > _NEGLIGIBLE:
            return np.nan
        return float(np.sum((gradient @ self.root) ** 2))


def is_near_normal(likelihood: DistanceLikelihood, point: np.ndarray, covariance: Covariance) -> bool:
    """Whether normal draws give abundance the spread that the delta method says it has.

    They give far more where p is close to 1, or where the likelihood has a curved ridge.
    """
    rng = np.random.default_rng(0)
    counts = np.bincount(likelihood.row[likelihood.case])
    some = slice(None, None, 1 + len(counts) // _PROBES)
    points = np.vstack([point, normal_draws(likelihood, point, covariance.root, [rng] * _PROBES)])
    settings = likelihood.settings(points)
    with np.errstate(all="ignore"):
        objects = counts[some] / likelihood.curve.probability(
            settings._replace(log_scale=settings.log_scale[:, some])
        )
        drawn = np.sqrt(np.mean(np.log(objects[1:].sum(axis=1) / objects[0].sum()) ** 2))
    gradient = (
        objects[0] @ likelihood.log_probability_gradient(point, likelihood.rows[some]) / objects[0].sum()
    )
    return bool(drawn <= _EXCESS * np.linalg.norm(gradient @ covariance.root) + 1e-3)


def reweighted_draws(
    likelihood: DistanceLikelihood, point: np.ndarray, rngs: Sequence[np.random.Generator]
) -> np.ndarray:
    """Refits with exponential weights on the sightings (the Bayesian bootstrap): (batch, parameters)."""
    points = np.tile(point, (len(rngs), 1))
    pending = np.arange(len(rngs))
    counts = np.bincount(likelihood.case)
    for _ in range(_REDRAWS):
        if pending.size == 0:
            break
        fits = solve(
            likelihood,
            points[pending],
            np.array([rngs[replicate].gamma(counts) for replicate in pending.tolist()]),
        )
        points[pending[fits.converged]] = fits.point[fits.converged]
        pending = pending[~fits.converged]
    if pending.size:
        raise ConvergenceError("The detection function is too unstable to be redrawn. Use a simpler one.")
    return points


@np.errstate(all="ignore")
def normal_draws(
    likelihood: DistanceLikelihood, point: np.ndarray, root: np.ndarray, rngs: Sequence[np.random.Generator]
) -> np.ndarray:
    """Normal draws (batch, parameters), each moved to the nearest valid curve in the covariance's metric.

    That projection is the large-sample distribution of an estimate under inequality constraints.
    """
    bounds = likelihood.bounds
    limited = slice(0, likelihood.scale_columns.start)

    def points_at(normals: np.ndarray) -> np.ndarray:
        return np.asarray(point + np.einsum("bk,jk->bj", normals, root))

    def constraints(normals: np.ndarray) -> np.ndarray:
        points = points_at(normals)
        parts = [bounds.lower[limited] - points[:, limited], points[:, limited] - bounds.upper[limited]]
        if likelihood.curve.adjustments.orders:
            parts.append(likelihood.constraints(points))
        return np.concatenate(parts, axis=1)

    normals = standard_normals(rngs, len(point))
    for replicate in np.flatnonzero(~np.all(constraints(normals) <= 2 * FEASIBLE, axis=1)):
        normals[replicate] = _projected(normals[replicate], constraints)
    return bounds.clip(points_at(normals))


def _projected(wanted: np.ndarray, constraints: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    normal = wanted
    for attempt in range(2 * _PROJECTIONS):
        values = constraints(normal[None])[0]
        if np.all(values <= 2 * FEASIBLE):
            break
        gradients = jacobian(constraints, normal[None])[0]
        if attempt >= _PROJECTIONS or not np.isfinite(values.sum() + gradients.sum()):
            normal = normal / 2
            continue
        # Later steps only restore validity: aiming at `wanted` again can cycle on a curved boundary.
        aim = wanted if attempt < 3 else normal
        normal = aim + _shortest(gradients, values + gradients @ (aim - normal))
    return normal


def _shortest(gradients: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The shortest step with values + gradients @ step <= 0, by its dual: non-negative least squares."""
    from scipy.optimize import nnls

    system = np.vstack([-gradients.T, values])
    target = np.eye(len(system))[-1]
    residual = system @ nnls(system, target, maxiter=100 * len(values))[0] - target
    return -residual[:-1] / min(residual[-1], -1e-12)
