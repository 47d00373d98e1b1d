"""What a set of replicates says of an estimate's spread, and how surely."""

import math

import numpy as np
from scipy import optimize, special

_TAILS = (0.025, 0.975)
_WILD = 6.0
_MAD_TO_SD = 1.4826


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


def wild(values: np.ndarray) -> np.ndarray:
    """Which replicates are not positive, or lie over six robust standard deviations out on the log scale."""
    logs = np.log(np.maximum(values, np.finfo(float).tiny))
    away = np.abs(logs - np.median(logs))
    return np.asarray((values <= 0) | (away > max(_WILD * _MAD_TO_SD * np.median(away), 0.1)))
