"""Ratios and trends of totals, which are linear in their logs."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from densurf._support.arguments import require_number
from densurf._support.errors import InputError, listed
from densurf._support.intervals import log_scale_interval
from densurf._support.reporting import number, shown
from densurf._support.state import State


@dataclass(frozen=True)
class Ratio:
    """A ratio of totals, or their factor of change in a unit of time. `Totals` makes them.

    Attributes
    ----------
    estimate : float
        The ratio.
    log_se : float
        The standard error of its log.
    interval : tuple of float
        The 95% log-normal interval.

    Examples
    --------
    >>> ratio = densurf.totals(densurf.example_fit()).ratio("west", "east")
    >>> [round(value, 1) for value in (ratio.estimate, *ratio.interval)]
    [1.2, 0.9, 1.5]
    """

    estimate: float
    log_se: float

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% log-normal interval."""
        return log_scale_interval(self.estimate, self.log_se)

    def summary(self) -> State:
        ends = [number(end) for end in self.interval]
        interval = None if None in ends else ends
        return {"estimate": number(self.estimate), "log_se": number(self.log_se), "interval": interval}

    def __str__(self) -> str:
        low, high = self.interval
        return f"{shown(self.estimate)} (95% interval {shown(low)} to {shown(high)})"


def log_contrast(totals: np.ndarray, log_covariance: np.ndarray, weights: np.ndarray) -> Ratio:
    """The product of the `totals` to the powers of the `weights`. NaN if one that counts is not positive."""
    used = weights != 0
    if not np.all(totals[used] > 0):
        return Ratio(math.nan, math.nan)
    variance = weights[used] @ log_covariance[np.ix_(used, used)] @ weights[used]
    return Ratio(math.exp(weights[used] @ np.log(totals[used])), math.sqrt(np.maximum(variance, 0)))


def as_numbers(times: list[str]) -> np.ndarray:
    """Labels of times as numbers, with NaN for any that is not one."""
    return np.asarray(pd.to_numeric(pd.Series(times), errors="coerce"), dtype=float)


def trend_weights(times: list[str], first: float | None, last: float | None) -> np.ndarray:
    """The weights of a least-squares slope on the `times` from `first` to `last`."""
    values = as_numbers(times)
    if words := [f"'{time}'" for time, value in zip(times, values, strict=True) if not math.isfinite(value)]:
        raise InputError(f"A trend needs times that are numbers, unlike {listed(words)}. Use `ratio`.")
    for name, end in (("first", first), ("last", last)):
        if end is not None:
            require_number(end, name)
    used = (values >= (-math.inf if first is None else first)) & (
        values <= (math.inf if last is None else last)
    )
    if np.unique(values[used]).size < 2:
        raise InputError(
            f"A trend needs two or more of the times, which are {listed(times)}. Widen its span."
        )
    centred = np.where(used, values - values[used].mean(), 0.0)
    return np.asarray(centred / (centred @ centred))
