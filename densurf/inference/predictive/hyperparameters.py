"""Points that stand for the posterior of the family's and the terms' parameters.

Along each principal axis of their covariance the posterior is taken to be a split normal, whose two widths
are read from the Laplace objective (as in Martins, Simpson, Lindgren and Rue 2013).
"""

import numpy as np
from scipy import special

from densurf.engine.model import Batch
from densurf.engine.solver import Solver
from densurf.model.optimum import Optimum

_WIDEST = 1.5
"""Where the likelihood levels off, as when a variance may be zero, a flat prior gives no posterior."""
_PROBE = 1.5


def hyperparameter_points(
    solver: Solver, batch: Batch, optimum: Optimum, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(count, parameters), equally likely, for an even `count`. The effects move with the rest."""
    own = slice(len(solver.model.effects), None)
    variances, vectors = np.linalg.eigh(optimum.covariance[own, own])
    free = variances > 1e-12
    if not free.any():
        return np.tile(optimum.theta, (count, 1))
    axes = (optimum.covariance[:, own] @ vectors[:, free] / variances[free]).T
    below, above = _widths(solver, batch, optimum, axes, np.sqrt(variances[free]))
    levels, share = special.ndtr(_balanced_normals(count, len(axes), rng)), below / (below + above)
    steps = np.where(
        levels < share,
        below * special.ndtri(np.minimum(levels / share, 1) / 2),
        -above * special.ndtri(np.minimum((1 - levels) / (1 - share), 1) / 2),
    )
    return solver.model.bounds.clip(optimum.theta + steps @ axes)


def _widths(
    solver: Solver, batch: Batch, optimum: Optimum, axes: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """(2, axes): the standard deviations that give the objective's true rise on either side."""
    bounds, guess = solver.model.bounds, np.tile(np.minimum(errors, _WIDEST), 2)
    directions = np.vstack([-axes, axes])
    probes = bounds.clip(optimum.theta + _PROBE * guess[:, None] * directions)
    values = [solver.evaluate(batch, probe[None], optimum.latent).value[0] for probe in probes]
    rise = np.maximum(np.nan_to_num(np.array(values) - optimum.value, nan=np.inf), 1e-9)
    widths = np.clip(_PROBE * guess / np.sqrt(2 * rise), guess / 4, np.minimum(2 * guess, _WIDEST))
    return np.reshape(widths, (2, -1))


def _balanced_normals(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """A Latin hypercube of mirrored pairs, with exactly the standard normal's mean and covariance."""
    lengths = special.ndtri(0.5 + (np.arange(count // 2) + 0.5) / count)
    half = rng.permuted(np.tile(lengths, (size, 1)), axis=1).T * rng.choice([-1, 1], (count // 2, size))
    left, _, right = np.linalg.svd(np.vstack([half, -half]), full_matrices=False)
    return np.asarray(np.sqrt(count) * left @ right)
