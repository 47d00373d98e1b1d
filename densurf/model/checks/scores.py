"""Residuals on the normal scale, and how alike those of neighbours are."""

import numpy as np
from scipy import special

TINY = 1e-12
"""The least tail probability that is told from zero. Its normal score is 7.03."""


def normal_scores(pit: np.ndarray) -> np.ndarray:
    return np.asarray(special.ndtri(np.clip(pit, TINY, 1 - TINY)))


def mean_scores(below: np.ndarray, upto: np.ndarray) -> np.ndarray:
    """A randomised quantile residual's mean, given P(Y < y) and P(Y <= y). It needs no random numbers."""
    low, high = normal_scores(below), normal_scores(upto)
    mass = special.ndtr(high) - special.ndtr(low)
    fall = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / np.sqrt(2 * np.pi)
    return np.asarray(np.divide(fall, mass, out=(low + high) / 2, where=mass > 1e3 * TINY))


def correlation(scores: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Of `scores` (..., rows), whose mean is taken as zero, between `pairs` (2, pairs) of rows."""
    first, second = scores[..., pairs[0]], scores[..., pairs[1]]
    return np.asarray(2 * np.sum(first * second, axis=-1) / (np.sum(first**2 + second**2, axis=-1) + TINY))
