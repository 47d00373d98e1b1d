"""Block kriging of a total, averaged over the covariances that the survey cannot tell apart.

The density on a patch of effort is a constant, plus the patch's average of a stationary field, plus noise
whose variance is inverse to its effort. The best linear unbiased predictor of a total is then a weighted sum
of the densities (Matheron 1963; Ver Hoef 2008). Its weights sum to the area, so it is unbiased under any
distribution of the animals, and a wrong covariance costs only precision.

Each candidate covariance has a range along the transects, a range across them, and a share of noise. With
each density multiplied by the root of its effort, the field's covariance is U diag(values) U', and adding
noise only shifts the values. So one decomposition serves every share and every survey of a layout.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from densurf.inference.recommended.patches import Patches, axis_covariances, covariance_with_total

_RANGES = 6
"""Ranges halve from half of the extent to a 64th of it, below which the field is as good as noise."""
_OCTAVES = 2.0 ** -np.arange(5)
"""The variance at a range, then at each half of it. Halving gives the roughness of an exponential field."""
_FIELD_SHARES = np.sin((np.arange(8) + 0.5) * np.pi / 16) ** 2
"""The field's share of the variance, at evenly spaced quantiles of Jeffreys' prior for a share."""
_ISOTROPY = 0.5
"""The prior probability that the two ranges are equal."""


class BlockTotal(NamedTuple):
    """A total under each candidate: its `weights` (candidates, patches), and its error `variances`.

    The variances (candidates,) are for densities of unit variance.
    """

    weights: np.ndarray
    variances: np.ndarray


class Kriged(NamedTuple):
    """The `weights` (patches,) of a total, which are areas, and the `variance` of its error.

    `freedom` is Welch's for that variance, which a few large residuals can make small.
    """

    weights: np.ndarray
    variance: float
    freedom: float


@dataclass(frozen=True, eq=False)
class CandidateScores:
    """One survey under each candidate.

    `posterior` is (candidates,). `squared_errors` (candidates, patches) are those of predicting each of the
    `residuals` (patches,) from the others, over their variances at unit scale.
    """

    posterior: np.ndarray
    residuals: np.ndarray
    squared_errors: np.ndarray

    def kriged(self, target: BlockTotal) -> Kriged:
        """The variance takes its scale from the patches that the total leans on, as a sandwich does.

        Crowded ground varies far more than empty ground, so one scale for a whole survey would not do.
        A weight below zero is set to zero, so that no sighting lowers a total.
        """
        leaning = target.weights**2
        parts = (self.posterior * target.variances / leaning.sum(axis=1)) @ (leaning * self.squared_errors)
        totals = target.weights @ self.residuals
        between = (totals - self.posterior @ totals) ** 2
        # The fourth power of a normal residual has a mean of three times its variance squared.
        freedom = 3 * parts.sum() ** 2 / (parts @ parts) if parts.any() else np.inf
        variance = parts.sum() + self.posterior @ between
        return Kriged(np.maximum(self.posterior @ target.weights, 0), float(variance), float(freedom))


class Kriging:
    """The candidates on some patches of `effort`, whose sizes are their efforts.

    `extent` is the survey's. Where the transects have no direction, only equal ranges are candidates.
    Arrays are (ranges, shares, patches), on the eigenvectors, until they are flattened into candidates.
    """

    def __init__(self, effort: Patches, extent: float, *, directed: bool) -> None:
        self.effort = effort
        self._scales = extent / 2.0 ** np.arange(1, _RANGES + len(_OCTAVES))
        self._pairs = [(a, b) for a in range(_RANGES) for b in range(_RANGES) if directed or a == b]
        self._root_effort = np.sqrt(effort.sizes / effort.sizes.mean())
        self._patch_variances, values, self._vectors = self._decomposed()

        shares = _FIELD_SHARES[:, None]
        self._precisions = 1 / (shares * values[:, None, :] + 1 - shares)
        self._constant = (self._root_effort @ self._vectors)[:, None, :]
        self._mean_precision = np.sum(self._precisions * self._constant**2, axis=2, keepdims=True)
        self._log_determinants = np.log(self._mean_precision[..., 0]) - np.log(self._precisions).sum(axis=2)
        diagonal = self._precisions @ self._vectors.transpose(0, 2, 1) ** 2
        through_mean = self._on_patches(self._precisions * self._constant) ** 2 / self._mean_precision
        self._left_out_precisions = diagonal - through_mean

    def target(self, cells: Patches) -> BlockTotal:
        """The total over `cells`, whose sizes are their areas."""
        cross = self._mixed(covariance_with_total(self.effort, cells, self._scales))
        own = self._mixed(np.tensordot(cells.sizes, covariance_with_total(cells, cells, self._scales), 1))
        shares = _FIELD_SHARES[:, None]
        cross = shares * ((cross * self._root_effort)[:, None, :] @ self._vectors)
        through_field = self._precisions * cross
        left_to_mean = cells.sizes.sum() - np.sum(through_field * self._constant, axis=2, keepdims=True)
        weights = through_field + self._precisions * self._constant * left_to_mean / self._mean_precision
        variances = (
            own[:, None] * _FIELD_SHARES
            - np.sum(through_field * cross, axis=2)
            + (left_to_mean**2 / self._mean_precision)[..., 0]
        )
        weights = self._on_patches(weights) * self._root_effort
        return BlockTotal(weights.reshape(-1, len(self.effort)), variances.ravel())

    def evidence(self, relative: np.ndarray, residuals: np.ndarray) -> CandidateScores:
        """`relative` (patches,) is each density over its trend, and `residuals` each density less it.

        The candidates are judged by the restricted likelihood of the ranks of `relative`. A few huge counts
        would decide that of the densities themselves, and they say nothing of the shape of the rest.
        """
        # Rounding keeps equal counts on equal efforts tied, in any units.
        ranks = _ranks(np.round(relative / (np.abs(relative).max() or 1.0), 9))
        squares = np.sum(self._precisions * self._centred(ranks) ** 2, axis=2)
        freedom = len(self.effort) - 1 if np.ptp(ranks) > 0 else 0
        log_likelihood = -(special.xlogy(freedom, squares) + bool(freedom) * self._log_determinants) / 2
        posterior = special.softmax(log_likelihood + np.log(self._prior())[:, None])
        errors = self._on_patches(self._precisions * self._centred(residuals))
        squared_errors = errors**2 / self._left_out_precisions
        return CandidateScores(posterior.ravel(), residuals, squared_errors.reshape(-1, len(self.effort)))

    def _prior(self) -> np.ndarray:
        equal = np.array([along == across for along, across in self._pairs])
        return np.where(equal, _ISOTROPY / equal.sum(), (1 - _ISOTROPY) / max((~equal).sum(), 1))

    def _decomposed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each pair of ranges: a patch's mean variance, and the eigenvalues and vectors at variance 1."""
        effort = self.effort
        octaves = len(_OCTAVES)
        along, across = (axis_covariances(effort, effort, axis, self._scales) for axis in (0, 1))
        covariances = np.array(
            [_OCTAVES @ (along[:, a : a + octaves] * across[:, b : b + octaves]) for a, b in self._pairs]
        )
        variances = np.einsum("pii->p", covariances) / len(effort)
        covariances *= np.outer(self._root_effort, self._root_effort)
        covariances /= variances[:, None, None]
        values, vectors = np.linalg.eigh(covariances)
        return variances, values, vectors

    def _mixed(self, by_scales: np.ndarray) -> np.ndarray:
        """From (..., scales along, scales across) to (ranges, ...), at a patch's variance of 1."""
        steps = np.arange(len(_OCTAVES))
        return np.array(
            [
                by_scales[..., a + steps, b + steps] @ _OCTAVES / variance
                for (a, b), variance in zip(self._pairs, self._patch_variances, strict=True)
            ]
        )

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """Values (patches,) less their generalised least-squares mean, on the eigenvectors."""
        rotated = ((values * self._root_effort) @ self._vectors)[:, None, :]
        weighted = np.sum(self._precisions * self._constant * rotated, axis=2, keepdims=True)
        return np.asarray(rotated - self._constant * weighted / self._mean_precision)

    def _on_patches(self, rotated: np.ndarray) -> np.ndarray:
        return np.asarray(rotated @ self._vectors.transpose(0, 2, 1))


def _ranks(values: np.ndarray) -> np.ndarray:
    """From 1, with the mean rank for ties."""
    _, groups, sizes = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(sizes) - (sizes - 1) / 2)[groups])
