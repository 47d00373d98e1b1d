"""Summaries of replicates, each with its Monte Carlo error.

Replicates that share a layout are alike, so errors are those of a cluster sample (Cochran 1977, chapter 9):
the spread is taken between layouts. Where each replicate is its own cluster, they are the usual ones.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd


class Measure(NamedTuple):
    value: float
    error: float


UNKNOWN = Measure(math.nan, math.nan)


def mean(values: np.ndarray, clusters: np.ndarray) -> Measure:
    """The mean of the values that are not NaN."""
    known = ~np.isnan(values)
    if not known.any():
        return UNKNOWN
    codes = np.unique(clusters[known], return_inverse=True)[1]
    with np.errstate(all="ignore"):
        average = values[known].mean()
        sums = np.bincount(codes, values[known] - average)
        spread = np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)) if len(sums) > 1 else np.nan
    return Measure(float(average), float(spread / known.sum()))


def root_mean_square(values: np.ndarray, clusters: np.ndarray) -> Measure:
    with np.errstate(over="ignore"):
        square = mean(values**2, clusters)
    root = math.sqrt(square.value)
    return Measure(root, square.error / (2 * root) if root else square.error)


def median(values: np.ndarray, clusters: np.ndarray) -> Measure:
    """Its error is Woodruff's: that of the share below it, carried through the quantile function."""
    known = ~np.isnan(values)
    if not known.any():
        return UNKNOWN
    values = np.minimum(values[known], np.finfo(float).max / 4)
    middle = float(np.median(values))
    share = mean((values <= middle) * 1.0, clusters[known]).error
    if math.isnan(share):
        return Measure(middle, math.nan)
    low, high = np.quantile(values, np.clip([0.5 - 2 * share, 0.5 + 2 * share], 0, 1))
    return Measure(middle, float(high - low) / 4)


def performance(rows: pd.DataFrame) -> dict[str, Measure]:
    """How one estimator did in one scenario, from its rows of `Simulation.replicates`."""
    clusters = rows["cluster"].to_numpy()
    true, estimate, low, high = (
        rows[key].to_numpy() for key in ("true_abundance", "abundance", "low", "high")
    )
    error = estimate / true - 1
    failed = np.isnan(estimate)

    def share(happened: np.ndarray) -> Measure:
        return mean(np.where(failed, np.nan, happened), clusters)

    return {
        "bias": mean(error, clusters),
        "median_bias": median(error, clusters),
        "rmse": root_mean_square(error, clusters),
        "coverage": share((low <= true) & (true <= high)),
        "small_sample_coverage": share(
            rows["true_abundance"].between(rows["small_sample_low"], rows["small_sample_high"]).to_numpy()
        ),
        "too_low": share(high < true),
        "too_high": share(low > true),
        "width": median((high - low) / true, clusters),
        "interval_score": mean(interval_scores(true, low, high), clusters),
        "cv": median(rows["cv"].to_numpy(), clusters),
        "map_error": mean(rows["map_error"].to_numpy(), clusters),
        "median_map_error": median(rows["map_error"].to_numpy(), clusters),
        "failures": mean(failed * 1.0, clusters),
        "seconds": mean(rows["seconds"].to_numpy(), rows["batch"].to_numpy()),
        "basis_seconds": mean(rows["basis_seconds"].to_numpy(), rows["layout"].to_numpy()),
    }


def interval_scores(true: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The 95% interval score of Gneiting and Raftery (2007), on the log scale. Lower is better."""
    with np.errstate(all="ignore"):
        true, low, high = np.log([true, low, high])
        return np.asarray(high - low + 40 * (np.maximum(low - true, 0) + np.maximum(true - high, 0)))


def power(before: pd.DataFrame, after: pd.DataFrame, change: float) -> Measure:
    """The share of pairs of surveys whose 95% interval for their ratio excludes 1, on the side of the change.

    The interval takes the two estimates as independent and log-normal. A pair with a failure detects nothing.
    """
    with np.errstate(all="ignore"):
        ratio = np.log(after["abundance"].to_numpy() / before["abundance"].to_numpy())
        reach = np.hypot(
            *(np.log(each["high"].to_numpy() / each["low"].to_numpy()) / 2 for each in (before, after))
        )
        detected = (np.sign(change) * ratio if change else np.abs(ratio)) > reach
    return mean(detected * 1.0, before["cluster"].to_numpy())
