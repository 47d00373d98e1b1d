"""What a fit predicts for the animals in a region, or for the count on a plot or a transect."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, singledispatch
from typing import Any, overload

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from densurf._support.arguments import takes_r_values
from densurf._support.display import Displayed
from densurf._support.errors import InputError, announce
from densurf._support.memory import require_memory
from densurf._support.reporting import shown
from densurf._support.streams import require_seed, stream
from densurf.inference.predictive.distribution import Distribution
from densurf.inference.predictive.groups import Groups
from densurf.inference.predictive.posterior import (
    SLOW_MIXING,
    SLOW_MIXING_WARNING,
    Posterior,
    require_draws,
    sample_posterior,
)
from densurf.inference.predictive.target import LatentTarget
from densurf.likelihoods.parts import offset_part
from densurf.likelihoods.poisson import Poisson
from densurf.model.estimate import Estimate
from densurf.model.fit import Fit
from densurf.model.fitted import Fitted
from densurf.model.grid import Grid
from densurf.model.prediction import propagation_at

_FIELD, _TOTALS, _COUNTS, _FACTORS = range(4)
_CELLS_AT_ONCE = 8192
"""Keeps a chain's predictors to a few MB on any grid."""
_SMALLEST_GAP = 0.05
"""A mean within this share of the corrected abundance is not remarked on, however precise both are."""
_LARGEST_COUNT = 1e15
"""NumPy draws no Poisson count with a mean near the largest integer."""


@dataclass(frozen=True, eq=False)
class Predictive(Displayed):
    """A fit's posterior, from which any count or total can be drawn. Make one with `densurf.predictive`.

    All its distributions share one set of surfaces, draw by draw, so those of two totals can be compared.

    Attributes
    ----------
    warnings : tuple of str
        They say where the draws' mean is not the corrected abundance, or successive draws are much alike.

    Examples
    --------
    >>> drawn = densurf.predictive(densurf.example_fit(), 400)
    >>> more_in_the_west = drawn.abundance("west").draws > drawn.abundance("east").draws
    >>> bool(more_in_the_west.mean() > 0.5)
    True
    >>> drawn.total().draws.shape, drawn.counts(by="transect").draws.shape
    ((400,), (400, 12))
    """

    fit: Fit
    posterior: Posterior
    draws: int
    seed: int

    def abundance(self, region: object = None, *, time: object = None) -> Distribution:
        """The density summed over the grid, a region or a time: what `Fit.abundance` estimates.

        Parameters
        ----------
        region : optional
            A value of the grid's column of regions. The default is the whole grid.
        time : optional
            One of the grid's times. The default is the mean over them.

        Returns
        -------
        Distribution
            With the errors of detection and the multipliers, and without the counts' own noise. The regions'
            draws add up to the whole area's.
        """
        position = self._position(region, time)
        return Distribution(self._in_order(self._moments[1, ..., position]))

    def total(self, region: object = None, *, time: object = None) -> Distribution:
        """The number of animals there: the `abundance`, with the counts' own noise about it.

        The noise is that of a census by plots of the segments' mean effective area.

        Parameters
        ----------
        region : optional
            A value of the grid's column of regions. The default is the whole grid.
        time : optional
            One of the grid's times. The default is the mean over them.

        Returns
        -------
        Distribution
            Each total's noise is drawn apart, so the regions' draws do not add up to the whole area's.
        """
        position = self._position(region, time)
        mean, variance = self._moments[1:, ..., position]
        rng = stream(self.seed, _TOTALS, position)
        whole = self.fit.problem.family.support in ("counts", "binary")
        if whole and np.all(self.fit.problem.grid.shares[[position]].data == 1):
            excess = np.maximum(variance - mean, 1e-9 * mean)
            noisy = rng.poisson(np.minimum(_gamma(rng, mean, excess), _LARGEST_COUNT)).astype(float)
        else:
            noisy = _gamma(rng, mean, variance)
        return Distribution(self._in_order(noisy))

    def counts(self, plots: Any = None, *, by: str | None = None) -> Distribution:
        """New responses on the survey's segments, or on other `plots`, in which every animal is seen.

        Parameters
        ----------
        plots : table or path, optional
            Rows like a grid's, with an `area`. The default is the survey's own segments.
        by : str, optional
            A column, or "transect", to give a total for each of its values.

        Returns
        -------
        Distribution
            One quantity for each segment, plot or value. Only other plots carry the errors of detection and
            the multipliers.
        """
        problem = self.fit.problem
        rng = stream(self.seed, _COUNTS)
        table = (
            problem.survey.segments
            if plots is None
            else replace(problem.survey, regions=None).read_grid(plots)
        )
        # Other plots have an offset for each draw. Totals by a column keep only one chain's counts at a time.
        copies = 2 * (plots is not None) + (3 if by is None else 0.2)
        what = f"{self.draws:,} draws of {len(table):,} counts"
        require_memory(8 * copies * self.draws * len(table), what, "Ask for fewer draws.")
        offset = problem.counts.batch.offset[0] if plots is None else self._offsets(table)
        groups = None if by is None else Groups.of(table, by)
        designs = problem.segment_designs() if plots is None else problem.designs(table)
        chains = self.posterior.predictors(designs, offset, offset_part(problem.family))
        counts = (problem.family.sample(rng, eta, theta) for eta, theta in chains)
        if groups is None:
            labels = pd.Index(table["Sample.Label"]) if plots is None else pd.RangeIndex(len(table))
        else:
            counts = (each @ groups.sums.T for each in counts)
            labels = pd.Index(groups.labels, name=by)
        return Distribution(self._in_order(np.array(list(counts))), labels)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        grid = self.fit.problem.grid
        notes = []
        if len(grid.table):
            notes += self._gap("the whole area", 0, self.fit.abundance())
            for region in grid.regions:
                notes += self._gap(f"'{region}'", grid.position(region), self.fit.abundance(region))
            for time in grid.times:
                notes += self._gap(f"'{time}'", grid.position(time=time), self.fit.abundance(time=time))
        if not all(np.isfinite(each).all() for each in self.fit.problem.counts.errors.values()):
            notes.append(
                "The detection function or a multiplier has no variance, so the draws take it as known "
                "and are too narrow. Simplify it."
            )
        if self.posterior.autocorrelation > SLOW_MIXING:
            notes.append(SLOW_MIXING_WARNING)
        return tuple(notes)

    def __repr__(self) -> str:
        lines = [f"Predictive distribution in {self.draws:,} draws"]
        lines += [f"Total: {self.total()}"] if len(self.fit.problem.grid.table) else []
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def _position(self, region: object, time: object) -> int:
        self.fit.abundance(region, time=time)  # It refuses a survey with no grid.
        return self.fit.problem.grid.position(region, time)

    def _offsets(self, plots: pd.DataFrame) -> np.ndarray:
        """(chains, draws a chain, plots): the log of each plot's area, and of its factor."""
        problem = self.fit.problem.on(Grid(plots, None, None))
        optimum = self.fit.optimum
        solver = problem.solver()
        added, _ = propagation_at(problem, solver, optimum, optimum.slopes(problem, solver)).errors()
        return np.array([np.log(problem.grid.area) + each for each in self._log_factors(added.values())])

    def _log_factors(self, added: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Each chain's (draws a chain, cells), for the errors of detection and the multipliers.

        A cell's factor is log-normal, with a mean of 1 and the CV of its own `added` (errors, cells). One
        draw of each error serves every cell, so totals share just the errors that bear on both.
        """
        loadings, (chains, count) = np.nan_to_num(np.vstack(list(added))), self.posterior.values.shape[:2]
        squares = np.sum(loadings**2, axis=0)
        variances = np.log1p(squares)
        loadings *= np.sqrt(variances / np.where(squares > 0, squares, 1.0))
        for chain in range(chains):
            normals = stream(self.seed, _FACTORS, chain).standard_normal((len(loadings), count))
            yield normals.T @ loadings - variances / 2

    @cached_property
    def _moments(self) -> np.ndarray:
        """(3, chains, draws a chain, totals), given the draw.

        They are each total's mean on the surface alone, then its mean and variance with the cells' factors.
        """
        problem, grid = self.fit.problem, self.fit.problem.grid
        family = Poisson() if problem.family.support == "binary" else problem.family
        plot = np.exp(problem.counts.batch.offset[0]).mean()
        moments = np.zeros((3, *self.posterior.values.shape[:2], grid.shares.shape[0]))
        for start in range(0, len(grid.table), _CELLS_AT_ONCE):
            span = slice(start, start + _CELLS_AT_ONCE)
            plots = grid.area[span] / plot
            shares = grid.shares[:, span]
            offset = np.full(len(plots), np.log(plot))
            chains = self.posterior.predictors(
                problem.designs(grid.table.iloc[span]), offset, offset_part(problem.family)
            )
            factors = self._log_factors(each[:, span] for each in self.fit.prediction.added.values())
            for chain, ((eta, theta), logs) in enumerate(zip(chains, factors, strict=True)):
                (mean, variance), scaled = family.moments(eta, theta), plots * np.exp(logs)
                moments[0, chain] += (mean * plots) @ shares.T
                moments[1, chain] += (mean * scaled) @ shares.T
                moments[2, chain] += (variance * scaled) @ (shares**2).T
        return moments

    def _gap(self, where: str, position: int, estimate: Estimate) -> list[str]:
        """Warn where the draws' mean is over half a standard error from the corrected abundance."""
        means = self._moments[0, ..., position].mean(axis=1)
        corrected = estimate.abundance
        # A heavy tail inflates the mean's own error, and must not excuse the gap that it makes.
        monte_carlo_error = min(2 * means.std(ddof=1) / math.sqrt(len(means)), corrected / 4)
        allowed = max(_SMALLEST_GAP * corrected, min(estimate.se, corrected) / 2) + monte_carlo_error
        if not abs(means.mean() - corrected) > allowed:
            return []
        low, median, high = np.quantile(self._moments[0, ..., position], [0.025, 0.5, 0.975])
        verdict = (
            "Quote the median and the interval."
            if low <= corrected <= high
            else "It lies outside the draws' 95% interval, so trust neither."
        )
        return [
            f"In {where}, the draws have a mean of {shown(means.mean())} and a median of {shown(median)}, "
            f"but the corrected abundance is {shown(corrected)}. {verdict} The surface is so uncertain "
            "between the data that peaks which were never seen carry much of the mean. Try a family with "
            "more dispersion, a prior on the field's sd, or a grid nearer the effort."
        ]

    def _in_order(self, values: np.ndarray) -> np.ndarray:
        """From (chains, draws a chain, ...) to (draws, ...), so that any run of draws covers the chains."""
        return values.swapaxes(0, 1).reshape(-1, *values.shape[2:])[: self.draws]


@overload
def predictive(fit: Fit, draws: int = ..., *, seed: int = ...) -> Predictive: ...
@overload
def predictive(fit: Fitted, draws: int = ..., *, seed: int = ...) -> Any: ...
@takes_r_values
def predictive(fit: Fitted, draws: int = 2000, *, seed: int = 1) -> Any:
    """Draw from a fit's posterior: its effects, its terms, and their parameters and the family's.

    The draws are made on the CPU, whichever backend made the fit.

    Parameters
    ----------
    fit : Fit
        The fit. Its parameters need a covariance.
    draws : int
        How many surfaces to draw.
    seed : int
        It fixes the random draws.

    Returns
    -------
    Predictive
        It gives the distribution of any count or total.

    Examples
    --------
    >>> drawn = densurf.predictive(densurf.example_fit(), 400)
    >>> low, high = drawn.total().interval
    >>> bool(low < 3000 < high)
    True
    """
    if not isinstance(fit, Fitted):
        raise InputError(f"A predictive distribution needs a fit, not a {type(fit).__name__}.")
    require_draws(draws)
    require_seed(seed)
    return predictive_of(fit, int(draws), int(seed))


@singledispatch
def predictive_of(fit: Any, draws: int, seed: int) -> Any:
    """A plain fit's. A joint fit, which has no one table of plots, registers its own."""
    if not np.isfinite(fit.optimum.covariance).all():
        raise InputError(
            "The fit's parameters have no covariance, so they cannot be drawn. See its warnings, and try a "
            "simpler model or priors."
        )
    with threadpool_limits(1, "blas"):
        target = LatentTarget(fit.problem.solver(), fit.problem.batch, fit.optimum)
        posterior = sample_posterior(target, draws, stream(seed, _FIELD))
        result = Predictive(fit, posterior, int(draws), int(seed))
        announce(result.warnings)
    return result


def _gamma(rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    scale = np.divide(variance, mean, out=np.ones_like(mean), where=mean > 0)
    return rng.gamma(mean / scale, scale)
