"""A population's abundance through time and into the future, from draws."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from densurf._support.arguments import takes_r_values
from densurf._support.display import Displayed
from densurf._support.errors import InputError
from densurf._support.reporting import shown, text_table
from densurf._support.storage import read_state, write_state
from densurf._support.streams import stream
from densurf.joint.dynamics.projection import Steps

_KIND = "population trajectory"
_PERCENTILES = {"median": 0.5, "lower": 0.025, "upper": 0.975, "percentile_20": 0.2}
_RUNAWAY = 1e6
"""A forecast this many times the largest fitted total has grown without limit."""


class Trend(NamedTuple):
    """The geometric mean of N[t] / N[t - 1]: its median and 95% interval, and the chance of a fall."""

    growth: float
    lower: float
    upper: float
    probability_of_decline: float


@dataclass(frozen=True, eq=False)
class Trajectory(Displayed):
    """A population's abundance over time, from `Population.trajectory`.

    Its percentiles are `median`, `lower` and `upper` (a 95% interval), and `percentile_20`, the minimum
    abundance of US stock assessments.

    Attributes
    ----------
    totals : pandas.DataFrame
        The percentiles of abundance at each time, and whether it is a `forecast`.
    cells : pandas.DataFrame
        The rows of the population and of the forecast, with the percentiles of density.
    draws : pandas.DataFrame
        Abundance, with a column for each time. A row is one path.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> counts = pd.DataFrame({"site": "moor", "year": range(2010, 2025), "area": 1.0})
    >>> counts["seen"] = rng.poisson(200 * np.exp(rng.normal(0.1, 0.2, 15).cumsum()))
    >>> deer = joint.Population("deer", counts, start=300, growth="density_independent")
    >>> fit = joint.fit([joint.Likelihood("counts", counts, "seen", deer.log_density), deer.terms])
    >>> deer.trajectory(fit, draws=400).save("path.h5")
    >>> joint.Trajectory.load("path.h5").trend(2015, 2024).growth > 1
    True
    """

    totals: pd.DataFrame
    cells: pd.DataFrame
    draws: pd.DataFrame
    warnings: tuple[str, ...]

    @takes_r_values
    def trend(self, first: int | None = None, last: int | None = None) -> Trend:
        """The growth a step between two times.

        Parameters
        ----------
        first, last : int, optional
            The defaults are the first and the last time that were fitted.

        Returns
        -------
        Trend
            The median `growth`, which is the geometric mean of N[t] / N[t - 1], its 95% interval `lower` to
            `upper`, and the probability of a decline.
        """
        times = self.totals.index
        first, last = times[0] if first is None else first, self._last_fitted if last is None else last
        if first not in times or last not in times or first >= last:
            raise InputError(
                f"A trend runs from one time to a later one, within {times[0]} to {times[-1]}, and not from "
                f"{first!r} to {last!r}. For later times, ask for a longer forecast."
            )
        # A path that is already infinite or extinct at the first time gives 0 / 0, and stays as it is.
        growth = (self.draws[last] / self.draws[first]).fillna(1.0).to_numpy() ** (1 / (last - first))
        median, lower, upper, _ = map(float, _percentiles(growth).values())
        return Trend(median, lower, upper, float(np.mean(growth < 1)))

    def save(self, path: str | Path) -> None:
        """Write it to a file.

        Parameters
        ----------
        path : str or path
            The HDF5 file to write.
        """
        tables = {"totals": self.totals.reset_index(), "cells": self.cells, "draws": self.draws.to_numpy()}
        write_state(path, tables | {"warnings": list(self.warnings)}, kind=_KIND)

    @classmethod
    def load(cls, path: str | Path) -> "Trajectory":
        """Read a saved trajectory.

        Parameters
        ----------
        path : str or path
            A file that `save` wrote.

        Returns
        -------
        Trajectory
            As it was saved.
        """
        state = read_state(path, kind=_KIND)
        totals = state["totals"].set_index(state["totals"].columns[0])
        draws = pd.DataFrame(state["draws"], columns=totals.index)
        return cls(totals, state["cells"], draws, tuple(state["warnings"]))

    def __str__(self) -> str:
        header = (str(self.totals.index.name), "median", "2.5%", "97.5%", "20th percentile")
        rows = self.totals.itertuples(name=None)
        lines = text_table(header, ((f"{at}{' forecast' * ahead}", *row) for at, *row, ahead in rows))
        growth, lower, upper, decline = map(shown, self.trend())
        lines.append(
            f"Growth a step to {self._last_fitted}: {growth} ({lower} to {upper}). Probability of a decline: "
            f"{decline}"
        )
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    @property
    def _last_fitted(self) -> int:
        return int(self.totals.index[~self.totals["forecast"]][-1])


def trace(
    steps: Steps, table: pd.DataFrame, time: str, areas: np.ndarray, drawn: tuple[int, int]
) -> Trajectory:
    """`table` and `areas` have the fitted rows, then those of `steps`. `drawn` is a count and a seed."""
    (count, seed), positions = drawn, steps.positions
    drawn_unknowns = steps.fit.posterior(count, seed)
    with threadpool_limits(1, "blas"), np.errstate(over="ignore"):
        paths = [
            np.vstack([latent[positions], steps.run(theta, latent, -1, stream(seed, number, 1))])
            for number, (theta, latent) in enumerate(drawn_unknowns)
        ]
        densities = np.exp(paths)
        draws = np.sum(densities * areas.reshape(densities.shape[1:]), axis=2)
    times = pd.Index(table[time].unique(), name=time)
    totals = pd.DataFrame(_percentiles(draws), times).assign(forecast=np.arange(len(times)) >= len(positions))
    cells = table.assign(**_percentiles(densities.reshape(count, -1)))
    return Trajectory(
        totals,
        cells,
        pd.DataFrame(draws, columns=times),
        (*map(str, drawn_unknowns.checks), *_warnings(steps, totals, draws)),
    )


def _percentiles(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Each is one of the draws, since nothing lies between a number and infinity."""
    found = np.quantile(draws, list(_PERCENTILES.values()), axis=0, method="inverted_cdf")
    return dict(zip(_PERCENTILES, found, strict=True))


def _warnings(steps: Steps, totals: pd.DataFrame, draws: np.ndarray) -> tuple[str, ...]:
    found = []
    if steps.fit.undetermined:
        found.append(
            f"The data do not determine {', '.join(map(repr, steps.fit.undetermined))}. The draws hold them "
            "where the search ended, so the percentiles may be far too close together."
        )
    runaway = draws.max(axis=1) > _RUNAWAY * totals["median"][~totals["forecast"]].max()
    if runaway.mean() > _PERCENTILES["lower"] / 2:
        found.append(
            f"{runaway.mean():.1%} of the paths grow without limit, as where the data allow density "
            "dependence to be positive. Do not use the upper limits. Forecast fewer steps, or use a simpler "
            "form of growth."
        )
    return tuple(found)
