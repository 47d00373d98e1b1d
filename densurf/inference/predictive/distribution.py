"""A predictive distribution, held as draws."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError
from densurf._support.reporting import shown


@dataclass(frozen=True, eq=False)
class Distribution:
    """Draws of one quantity or of several, from a `Predictive`.

    A summary of one quantity is a number, and of several a series.

    Attributes
    ----------
    draws : numpy.ndarray
        Of shape (draws,), or (draws, quantities) with their `labels`. Draws in one row belong together.
    mean, sd, median : float or pandas.Series
        Those of the draws.
    interval : tuple
        The ends of the central 95% interval.
    table : pandas.DataFrame
        A row for each quantity: `mean`, `sd`, `median`, and the `lower` and `upper` ends of `interval`.

    Examples
    --------
    >>> total = densurf.predictive(densurf.example_fit(), 400).total()
    >>> bool(total.interval[0] < total.quantile(0.2) < total.median)
    True
    """

    draws: np.ndarray
    labels: pd.Index | None = None

    @property
    def mean(self) -> Any:
        return self._labelled(self.draws.mean(axis=0))

    @property
    def sd(self) -> Any:
        return self._labelled(self.draws.std(axis=0, ddof=1))

    @property
    def median(self) -> Any:
        return self.quantile(0.5)

    def quantile(self, probability: float) -> Any:
        """The least draw with at least this share of the draws at or below it.

        Parameters
        ----------
        probability : float
            The share, between 0 and 1.

        Returns
        -------
        float or pandas.Series
            One value for each quantity.
        """
        if np.ndim(probability) or not 0 < probability < 1:
            raise InputError(f"The probability is {probability!r}. Give one number between 0 and 1.")
        return self._labelled(np.quantile(self.draws, probability, axis=0, method="inverted_cdf"))

    @property
    def interval(self) -> tuple[Any, Any]:
        """The central 95% interval."""
        return self.quantile(0.025), self.quantile(0.975)

    def highest_density_interval(self, probability: float = 0.95) -> tuple[Any, Any]:
        """The shortest interval that holds a share of the draws.

        Parameters
        ----------
        probability : float
            That share.

        Returns
        -------
        tuple
            Its ends, each a number or a series.

        Examples
        --------
        >>> densurf.Distribution(np.array([1.0, 2, 3, 4, 50])).highest_density_interval(0.8)
        (1.0, 4.0)
        """
        self.quantile(probability)  # It refuses anything but a probability.
        ordered = np.sort(self.draws, axis=0)
        held = math.ceil(probability * len(ordered) - 1e-9)
        with np.errstate(invalid="ignore"):
            widths = ordered[held - 1 :] - ordered[: len(ordered) - held + 1]
        first = np.argmin(np.nan_to_num(widths, nan=np.inf), axis=0)[None]
        lower, upper = (np.take_along_axis(ordered, at, axis=0)[0] for at in (first, first + held - 1))
        return self._labelled(lower), self._labelled(upper)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each quantity: `mean`, `sd`, `median`, and the `lower` and `upper` ends of `interval`."""
        lower, upper = self.interval
        columns = {"mean": self.mean, "sd": self.sd, "median": self.median, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=["total"] if self.labels is None else self.labels)

    def __repr__(self) -> str:
        if self.labels is not None:
            return str(self.table)
        lower, upper = map(shown, self.interval)
        return f"mean {shown(self.mean)}, median {shown(self.median)}, 95% interval {lower} to {upper}"

    def _labelled(self, values: np.ndarray) -> Any:
        return float(values) if self.labels is None else pd.Series(values, self.labels)
