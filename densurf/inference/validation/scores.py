"""Proper scores of predictive distributions (Gneiting and Raftery 2007). Lower is better."""

import numpy as np
import scipy
from scipy import special

from densurf.inference.predictive.groups import Groups
from densurf.likelihoods.parts import AnyFamily, log_density, part_count

QUANTILES = {"lower_90": 0.05, "lower_50": 0.25, "median": 0.5, "upper_50": 0.75, "upper_90": 0.95}
COLUMNS = ("mean", *QUANTILES, "pit_lower", "pit_upper", "crps", "log_score")

_LEAST_MASS = 1e-9
"""Below this, a difference of distribution functions is mostly rounding, and the density stands for it."""
_POISSON_SIZE = 1e8


def scored(observed: np.ndarray, draws: np.ndarray, means: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """(units, COLUMNS), from `draws` (draws, units), and each one's mean and log chance of `observed`."""
    return np.column_stack(
        [
            means.mean(axis=0),
            *np.quantile(draws, list(QUANTILES.values()), axis=0, method="inverted_cdf"),
            np.mean(draws < observed, axis=0),
            np.mean(draws <= observed, axis=0),
            crps(observed, draws),
            np.log(len(logs)) - special.logsumexp(logs, axis=0),
        ]
    )


def crps(observed: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """E|X - y| - E|X - X'| / 2 (units,), unbiased for any number of `draws` (draws, units)."""
    count = len(draws)
    ordered = np.sort(draws, axis=0)
    above = np.arange(count)[::-1, None]
    # As a sum of terms that are never negative, so that a wild draw leaves no rounding behind.
    pairs = np.where(ordered > observed, above * (ordered - observed), above[::-1] * (observed - ordered))
    return np.asarray(2 * pairs.sum(axis=0) / (count * (count - 1)))


def pit_histogram(lower: np.ndarray, upper: np.ndarray, bins: int = 10) -> np.ndarray:
    """Each bin's share, with a PIT spread from P(Y < y) to P(Y <= y) (Czado, Gneiting and Held 2009)."""
    edges = np.linspace(0, 1, bins + 1)[1:-1, None]
    below = np.clip((edges - lower) / np.maximum(upper - lower, 1e-12), 0, 1).mean(axis=1)
    return np.diff([0.0, *below, 1.0])


def log_chances(
    family: AnyFamily, y: np.ndarray, eta: np.ndarray, theta: np.ndarray, whole: bool
) -> np.ndarray:
    """(draws, units): the log density of `y`, or where responses are `whole` numbers the log probability.

    A continuous family then gives each number the probability of what rounds to it, so that it can be set
    against a family of counts. Any amount above zero counts as at least 1.
    """
    logs = log_density(family, y, eta, theta[None])
    if whole and family.support not in ("counts", "binary"):
        seen = y > 0
        own = eta[:, np.tile(seen, part_count(family))]
        lower, upper = (family.cdf(cut, own, theta)[1] for cut in _cuts(y[seen]))
        logs[:, seen] = _log_mass(upper - lower, logs[:, seen])
    return logs


def total_log_chances(
    family: AnyFamily, totals: np.ndarray, groups: Groups, eta: np.ndarray, theta: np.ndarray, *, whole: bool
) -> np.ndarray:
    """(draws, groups): as `log_chances`, for the groups' `totals`.

    Poisson and binary sums are exact. Other counts sum to a negative binomial, and amounts to a gamma beside
    the exact chance of zero, each with the sum's own mean and variance.
    """
    means, variances = family.moments(eta, theta)
    if family.support == "binary":
        found = [_successes(means[:, groups.codes == at], int(total)) for at, total in enumerate(totals)]
        return np.log(np.maximum(np.column_stack(found), np.finfo(float).tiny))
    sums = groups.sums.T
    if family.support == "real":
        return np.asarray(scipy.stats.norm.logpdf(totals, means @ sums, np.sqrt(variances @ sums)))
    mean, variance = np.maximum(means @ sums, 1e-100), np.maximum(variances @ sums, 1e-100)
    if family.support == "counts":
        size = mean / np.maximum((variance - mean) / mean, mean / _POISSON_SIZE)
        ways = special.gammaln(totals + size) - special.gammaln(size) - special.gammaln(totals + 1)
        return np.asarray(ways - size * np.log1p(mean / size) + totals * np.log(mean / (size + mean)))
    nothing = np.zeros(len(groups.codes))
    empty = np.full_like(mean, -np.inf)
    if family.support != "positive":
        empty = log_density(family, nothing, eta, theta[None]) @ sums
    return np.where(totals > 0, _positive_amount(totals, mean, variance, -np.expm1(empty), whole), empty)


def _positive_amount(
    totals: np.ndarray, mean: np.ndarray, variance: np.ndarray, present: np.ndarray, whole: bool
) -> np.ndarray:
    present = np.maximum(present, 1e-100)
    amount = np.where(totals > 0, totals, 1.0)
    given = mean / present
    scale = np.maximum((variance + mean**2) / mean - given, 1e-9 * given)
    logs = scipy.stats.gamma.logpdf(amount, given / scale, scale=scale)
    if whole:
        lower, upper = (special.gammainc(given / scale, cut / scale) for cut in _cuts(amount))
        logs = _log_mass(upper - lower, logs)
    return np.asarray(np.log(present) + logs)


def _successes(chances: np.ndarray, total: int) -> np.ndarray:
    """The chance (draws,) of `total` successes among independent `chances` (draws, units)."""
    masses = np.tile(np.eye(1, total + 1), (len(chances), 1))
    for chance in chances.T[..., None]:
        masses = masses * (1 - chance) + np.pad(masses[:, :-1], ((0, 0), (1, 0))) * chance
    return masses[:, total]


def _cuts(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.where(counts > 1, counts - 0.5, 0.0), counts + 0.5


def _log_mass(mass: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
    return np.where(mass > _LEAST_MASS, np.log(np.maximum(mass, _LEAST_MASS)), log_densities)
