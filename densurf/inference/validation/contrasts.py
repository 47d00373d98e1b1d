"""Models set against each other: paired differences of their scores, and stacking weights."""

import numpy as np
from scipy import optimize

from densurf.inference.predictive.groups import Groups

_RESAMPLES = 2000
_NEGLIGIBLE = 1e-6


def resampled_means(scores: np.ndarray, units: Groups, rng: np.random.Generator) -> np.ndarray:
    """(resamples, columns): the mean of `scores` (rows, columns) over `units` drawn with replacement."""
    sums = units.sums @ scores
    sizes = np.bincount(units.codes)
    picks = (rng.integers(len(sizes), size=len(sizes)) for _ in range(_RESAMPLES))
    counts = (np.bincount(pick, minlength=len(sizes)) for pick in picks)
    return np.array([times @ sums / (times @ sizes) for times in counts])


def stacking_weights(log_scores: np.ndarray) -> np.ndarray:
    """The weights (models,) of the mixture with the best mean of `log_scores` (rows, models).

    This is the stacking of predictive distributions of Yao, Vehtari, Simpson and Gelman (2018).
    """
    chances = np.exp(log_scores.min(axis=1, keepdims=True) - log_scores)
    count = log_scores.shape[1]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        # With the sum of the weights added, the least lies where they sum to 1, and needs no constraint.
        mixed = chances @ weights
        return weights.sum() - np.log(mixed).mean(), 1 - (chances / mixed[:, None]).mean(axis=0)

    options = {"ftol": 1e-15, "gtol": 1e-10}
    bounds = [(_NEGLIGIBLE / 1000, 2.0)] * count
    found = optimize.minimize(loss, np.full(count, 1 / count), jac=True, bounds=bounds, options=options).x
    weights = np.where(found > _NEGLIGIBLE, found, 0.0)
    return np.asarray(weights / weights.sum())
