"""What a set of replicates says of an estimate's spread, and how surely."""

import math

import numpy as np
from scipy import optimize, special

from densurf._support.intervals import Z_95

_TAILS = (0.025, 0.975)
_WILD = 6.0
_MAD_TO_SD = 1.4826
_UNRULY_CV = 0.5
"""A smaller CV is of use as it stands, whatever its tails."""


def sd_error(values: np.ndarray) -> float:
    """The Monte Carlo standard error of a standard deviation, from the fourth moment."""
    squares = (values - values.mean()) ** 2
    return float(squares.std(ddof=1) / (2 * math.sqrt(squares.sum()))) if squares.any() else 0.0


def percentiles(values: np.ndarray, other_cv: float) -> tuple[np.ndarray, np.ndarray]:
    """The 95% percentile interval, and the Monte Carlo standard error of each end.

    Sources of error that the replicates leave out have `other_cv`. Each replicate is spread by a log-normal
    factor of that CV, and the percentiles are those of the mixture.
    """
    tails, count, spread = np.array(_TAILS), len(values), math.sqrt(math.log1p(other_cv**2))
    if not math.isfinite(spread):
        return np.full(2, np.nan), np.full(2, np.nan)
    if spread == 0:
        slack = np.sqrt(tails * (1 - tails) / count)
        low, high = (np.quantile(values, np.clip(tails + side * slack, 0, 1)) for side in (-1, 1))
        return np.quantile(values, tails), (high - low) / 2
    logs = np.log(np.maximum(values, np.finfo(float).tiny))

    def quantile(tail: float) -> float:
        span = logs.min() - 10 * spread, logs.max() + 10 * spread
        return float(
            optimize.brentq(lambda at: special.ndtr((at - logs) / spread).mean() - tail, *span, xtol=1e-12)
        )

    ends = np.array([quantile(tail) for tail in tails])
    slack = np.array([special.ndtr((end - logs) / spread).std() for end in ends]) / math.sqrt(count)
    room = np.minimum(slack, 0.9 * _TAILS[0])
    errors = [
        (quantile(tail + each) - quantile(tail - each)) / 2 for tail, each in zip(tails, room, strict=True)
    ]
    return np.exp(ends), np.exp(ends) * errors


def central_cv(values: np.ndarray) -> float:
    """The CV of a log-normal whose central 95% spans the same ratio as the replicates'."""
    low, high = np.quantile(values, _TAILS)
    if not low > 0:
        return math.inf
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.expm1((np.log(high / low) / (2 * Z_95)) ** 2)))


def unruly(values: np.ndarray, estimate: float) -> bool:
    """Whether a large variance comes mostly from outside the central 95%, so that an SD says little."""
    cv = values.std(ddof=1) / estimate if len(values) > 2 and estimate > 0 else 0.0
    return bool(
        cv > _UNRULY_CV and (cv > math.sqrt(2) * central_cv(values) or (cv > 1 and wild(values).any()))
    )


def jackknife_cv(values: np.ndarray) -> float:
    """From the logs of the estimates that each leave out one group (Tukey 1958)."""
    if not (values > 0).all():
        return math.nan
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.expm1((len(values) - 1) * np.log(values).var())))


def wild(values: np.ndarray) -> np.ndarray:
    """Which replicates are not positive, or lie over six robust standard deviations out on the log scale."""
    logs = np.log(np.maximum(values, np.finfo(float).tiny))
    away = np.abs(logs - np.median(logs))
    return np.asarray((values <= 0) | (away > max(_WILD * _MAD_TO_SD * np.median(away), 0.1)))
