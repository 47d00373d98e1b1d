"""Tests of a detection function against the distances that it was fitted to."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from densurf._support.reporting import number
from densurf.likelihoods.detection.curve import Settings
from densurf.likelihoods.detection.likelihood import DistanceLikelihood

_MOST_BINS = 40
"""With more, the test would find the rounding of the distances and not the shape of the curve."""


def goodness_of_fit(likelihood: DistanceLikelihood, point: np.ndarray) -> dict[str, dict[str, Any]]:
    """A chi-squared test and, where all distances are exact, a Cramér-von Mises test."""
    settings = likelihood.settings(point[None])
    tests = {"chi_squared": _chi_squared(likelihood, settings)}
    if np.all(likelihood.lower == likelihood.upper):
        tests["cramer_von_mises"] = _cramer_von_mises(likelihood, settings)
    return tests


def _cramer_von_mises(likelihood: DistanceLikelihood, settings: Settings) -> dict[str, Any]:
    """Each sighting's distribution function at its distance is uniform under the model."""
    curve = likelihood.curve
    row = likelihood.row[likelihood.case]
    nearer = curve.integral(
        curve.left, likelihood.lower, settings._replace(log_scale=settings.log_scale[:, row])
    )
    uniform = np.sort(nearer[0] / curve.integral(curve.left, curve.right, settings)[0, row])
    n = len(uniform)
    statistic = float(1 / (12 * n) + np.sum((uniform - (np.arange(n) + 0.5) / n) ** 2))
    return {"statistic": statistic, "p": _cramer_von_mises_tail(statistic)}


def _cramer_von_mises_tail(statistic: float) -> float:
    """The limiting distribution, as a series in the Bessel function K of order 1/4."""
    if statistic > 5:
        return 0.0
    j = np.arange(20)
    argument = (4 * j + 1) ** 2 / (16 * statistic)
    terms = np.abs(special.binom(-0.5, j)) * np.sqrt(4 * j + 1) * special.kve(0.25, argument)
    return float(np.clip(1 - np.sum(terms * np.exp(-2 * argument)) / (np.pi * np.sqrt(statistic)), 0, 1))


def chi_squared_ratios(likelihood: DistanceLikelihood, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Chi-squared over its degrees of freedom (batch,), for fits to `weights` (batch, sightings).

    It is NaN where there are no degrees of freedom.
    """
    observed, expected = _bin_counts(likelihood, likelihood.settings(points), weights)
    freedom = observed.shape[1] - 1 - likelihood.count
    return _statistic(observed, expected) / (freedom if freedom > 0 else np.nan)


def _bin_counts(
    likelihood: DistanceLikelihood, settings: Settings, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The observed and the expected sightings in each bin, both (batch, bins)."""
    curve = likelihood.curve
    edges = _edges(likelihood)
    masses = np.stack([curve.integral(near, far, settings) for near, far in pairwise(edges)], axis=1)
    by_row = np.array([np.bincount(likelihood.row[likelihood.case], row) for row in weights])
    expected = np.einsum("bkr,br->bk", masses / masses.sum(axis=1, keepdims=True), by_row)
    bins = np.searchsorted(edges[1:-1], likelihood.upper - 1e-9 * curve.right)
    return np.array([np.bincount(bins, row, len(edges) - 1) for row in weights]), expected


def _statistic(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.asarray(np.sum((observed - expected) ** 2 / np.maximum(expected, 1e-100), axis=-1))


def _chi_squared(likelihood: DistanceLikelihood, settings: Settings) -> dict[str, Any]:
    (observed,), (expected,) = _bin_counts(likelihood, settings, np.ones((1, len(likelihood.case))))
    statistic = _statistic(observed, expected)
    freedom = len(expected) - 1 - likelihood.count
    return {
        "statistic": float(statistic),
        "degrees_of_freedom": freedom,
        "p": number(special.chdtrc(freedom, statistic)) if freedom > 0 else None,
        "edges": _edges(likelihood).tolist(),
        "observed": observed.astype(int).tolist(),
        "expected": expected.tolist(),
    }


def _edges(likelihood: DistanceLikelihood) -> np.ndarray:
    """About sqrt(n) equal bins for exact distances; otherwise the edges that cut no recorded bin."""
    curve = likelihood.curve
    binned = likelihood.upper > likelihood.lower
    if not binned.any():
        return np.linspace(curve.left, curve.right, min(round(np.sqrt(len(binned))), _MOST_BINS) + 1)
    lower, upper = np.sort(likelihood.lower[binned]), np.sort(likelihood.upper[binned])
    edges = np.unique(np.concatenate([[curve.left, curve.right], lower, upper]))
    return edges[np.searchsorted(lower, edges, "left") == np.searchsorted(upper, edges, "right")]
