"""Points that stand for the posterior of the family's and the terms' parameters.

A fit maximises over the fixed effects, which understates variances and ranges as maximum likelihood always
does. Their posterior integrates the effects out, which adds log|S| / 2 to the objective, for the effects'
Hessian S (Tierney and Kadane 1986). Along each principal axis of their covariance that posterior is taken
to be a split normal, whose two widths are read from the objective (as in Martins, Simpson, Lindgren and
Rue 2013).
"""

import numpy as np
from scipy import special

from densurf.inference.predictive.target import Target

_WIDEST = 1.5
"""Where the likelihood levels off, as when a variance may be zero, a flat prior gives no posterior."""
_PROBE = 1.5
"""The standard deviations out at which the objective is read: midway to the quantiles that are reported."""
_HELD_VARIANCE = 1e-12
_MOST_STEPS = 8
_SETTLED = 0.02
"""A step towards the mode of fewer standard deviations than this would not show in 40 points."""


def hyperparameter_points(target: Target, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, parameters), equally likely, for an even `count`. The effects move with the rest."""
    hyperparameters = slice(target.effects, None)
    variances, vectors = np.linalg.eigh(target.covariance[hyperparameters, hyperparameters])
    free = variances > _HELD_VARIANCE
    if not free.any():
        return np.tile(target.theta, (count, 1))
    axes = (target.covariance[:, hyperparameters] @ vectors[:, free] / variances[free]).T
    errors = np.minimum(np.sqrt(variances[free]), _WIDEST)
    mode, lowest = _mode(target, axes, errors)
    widths = _widths(target, mode, lowest, axes, np.array([errors, errors]))
    if mode is not target.theta:
        # Integrating the effects out widens the posterior, so probes at the fit's errors fell short.
        widths = _widths(target, mode, lowest, axes, widths)
    below, above = widths
    levels = special.ndtr(_balanced_normals(count, len(axes), rng))
    share = below / (below + above)
    steps = np.where(
        levels < share,
        below * special.ndtri(np.minimum(levels / share, 1) / 2),
        -above * special.ndtri(np.minimum((1 - levels) / (1 - share), 1) / 2),
    )
    return target.bounds.clip(mode + steps @ axes)


def _mode(target: Target, axes: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, float]:
    """The parameters at which the integrated objective is least, and its value there.

    log|S| is nearly linear in parameters on a log scale, so its slope is taken once. Each step is then
    Newton's, with the fit's Hessian, and is halved until the objective falls.
    """
    best = target.marginal(target.theta)
    if best.log_volume == 0:
        return target.theta, best.value
    probes = _probes(target, target.theta, axes, np.array([errors, errors]))
    behind, ahead = np.reshape([target.marginal(probe).log_volume for probe in probes], (2, -1))
    tilt = np.nan_to_num((ahead - behind) / (2 * _PROBE * errors))
    mode = target.theta
    moved = np.zeros(len(axes))
    length = 1.0
    for _ in range(_MOST_STEPS):
        wanted = np.clip(moved - length * errors**2 * (axes @ best.gradient + tilt), -_WIDEST, _WIDEST)
        if np.all(np.abs(wanted - moved) < _SETTLED * errors):
            break
        theta = target.bounds.clip(target.theta + wanted @ axes)
        trial = target.marginal(theta)
        if trial.value < best.value:
            mode = theta
            moved = wanted
            best = trial
        else:
            length /= 2
    return mode, best.value


def _probes(target: Target, centre: np.ndarray, axes: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """(2 * axes, parameters): a point behind the centre on each axis, then one ahead on each."""
    return target.bounds.clip(centre + _PROBE * widths.reshape(-1, 1) * np.vstack([-axes, axes]))


def _widths(
    target: Target, mode: np.ndarray, lowest: float, axes: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """(2, axes): the standard deviations that give the objective's true rise on either side."""
    values = [target.marginal(probe).value for probe in _probes(target, mode, axes, guess)]
    rise = np.maximum(np.nan_to_num(np.reshape(values, (2, -1)) - lowest, nan=np.inf), 1e-9)
    return np.asarray(np.clip(_PROBE * guess / np.sqrt(2 * rise), guess / 4, np.minimum(2 * guess, _WIDEST)))


def _balanced_normals(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """A Latin hypercube of mirrored pairs, with exactly the standard normal's mean and covariance."""
    lengths = special.ndtri(0.5 + (np.arange(count // 2) + 0.5) / count)
    half = rng.permuted(np.tile(lengths, (size, 1)), axis=1).T * rng.choice([-1, 1], (count // 2, size))
    left, _, right = np.linalg.svd(np.vstack([half, -half]), full_matrices=False)
    return np.asarray(np.sqrt(count) * left @ right)
