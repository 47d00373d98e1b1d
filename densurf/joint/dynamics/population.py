"""A population at several sites, whose log density x grows by a rate, density dependence and noise.

    x[site, time] = x[site, time - 1] + rate[site, time] + b f(x[site, time - 1]) + noise[site, time]

This is equation 2 of Nadeem et al. (2016), in which f is exp.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.arguments import takes_r_values
from densurf._support.errors import InputError, announce, listed, source_of, suggest
from densurf.bases.columns import numbers
from densurf.bases.exponential import Exponential
from densurf.bases.over_time import OverTime
from densurf.bases.protocol import Basis
from densurf.bases.random_intercept import RandomIntercept
from densurf.joint.dynamics.calendar import calendar, require_places, unchanging
from densurf.joint.dynamics.projection import NewSurveys, Steps
from densurf.joint.dynamics.trajectory import Trajectory, trace
from densurf.joint.expressions import Expression, Scalar, as_expression, exp, require_name
from densurf.joint.parts import Effects, Likelihood, Process, Source, States, Total
from densurf.joint.refits import Replicate
from densurf.joint.result import JointFit
from densurf.joint.tables import refuse
from densurf.likelihoods.gaussian import Gaussian
from densurf.tables.source import TableSource

_GROWTH = ("ricker", "gompertz", "density_independent")
_LEAST_TIMES = 3
_LONE_SITE_SD = 3.0
"""One site says nothing of the spread of first densities, so its log has this sd about that of `start`."""


@dataclass(frozen=True, eq=False)
class Population:
    """A population whose log density at each site takes a step each time. Fitting it needs JAX.

    Use `log_density` in the likelihoods of any surveys, and fit them together with `terms`.

    Parameters
    ----------
    name : str
        It goes before the names of its parameters.
    table : table or path
        A row for each site at each time, surveyed or not. Or a row a site, with `times`. It has the rate's
        covariates, `area` for totals, and `x` and `y` for correlated noise.
    start : float
        A rough density, to within a factor of ten, at which the search begins.
    growth : str or callable
        "ricker" (b times the density), "gompertz" (b times its log) or "density_independent". Or a function
        from the last log density to the expression that takes their place.
    rate : str or Expression
        The growth at low density in the step that ends at a row, as a formula or an expression.
    noise : Exponential, optional
        For noise that is correlated between sites. It is otherwise independent.
    tied : dict, optional
        As for a `Process`, so that the noise can share the range of a field in the rate.
    site, time : str
        The names of those columns. A step is 1 in `time`.
    times : iterable of int, optional
        Every time in turn, where the table has a row a site.

    Attributes
    ----------
    log_density : Expression
        On any table that has the columns of the site and the time.
    terms : tuple
        The density of the first states, and that of each step. Give it to `fit` as one of the likelihoods.
    abundance : Total
        A quantity for `fit`: the total at each time, whose cells are the densities at the table's rows.
    carrying_capacity : Total
        A quantity for `fit`: the abundance at which Ricker or Gompertz growth stops, under the last time's
        rate. It exists only where b is below zero.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> counts = pd.DataFrame({"site": "moor", "year": range(2010, 2025), "area": 1.0})
    >>> counts["seen"] = rng.poisson(200 * np.exp(rng.normal(0.1, 0.2, 15).cumsum()))
    >>> deer = joint.Population("deer", counts, start=300, growth="density_independent")
    >>> fit = joint.fit([joint.Likelihood("counts", counts, "seen", deer.log_density), deer.terms])
    >>> deer.trajectory(fit, forecast=2, draws=400).totals["forecast"].sum().item()
    2
    >>> first_replicate = deer.simulator(fit)(0)
    """

    name: str
    table: pd.DataFrame
    _: KW_ONLY
    start: float
    growth: str | Callable[[Expression], Expression] = "ricker"
    rate: Any = "1"
    noise: Exponential | None = None
    tied: Mapping[str, str] = field(default_factory=dict)
    site: str = "site"
    time: str = "year"
    times: InitVar[Iterable[int] | None] = None

    def __post_init__(self, times: Iterable[int] | None) -> None:
        self._check_options()
        rate = Effects(f"{self.name} rate", self.rate) if isinstance(self.rate, str) else self.rate
        object.__setattr__(self, "rate", as_expression(rate))
        object.__setattr__(self, "table", calendar(self.table, self.site, self.time, times))
        if len(self.table) < _LEAST_TIMES * len(self._first):
            raise InputError(
                f"{source_of(self.table)}: dynamics need at least {_LEAST_TIMES} values of '{self.time}'. "
                "With fewer, estimate each one's abundance."
            )
        if self.noise is not None:
            require_places(self.table, self.site, tuple(self.noise.on))

    @cached_property
    def log_density(self) -> Expression:
        """On any table that has the columns `site` and `time`."""
        on = self.site, self.time
        return States(f"{self.name} log density", self.table, on, start=math.log(self.start))

    @cached_property
    def terms(self) -> tuple[Source, ...]:
        """The density of the first states, and that of each step."""
        last, row = f"{self.name} last {self.time}", f"{self.name} step"
        later = self._later.assign(**{last: self._later[self.time] - 1, row: np.arange(len(self._later))})
        expected = (self.log_density + self._feedback).at(**{self.time: last}) + self.rate
        basis = RandomIntercept(on=row) if self.noise is None else OverTime(term=self.noise, time=self.time)
        residual = self.log_density - expected
        return self._beginning, Process(f"{self.name} noise", later, residual, basis, tied=dict(self.tied))

    @cached_property
    def abundance(self) -> Total:
        """A quantity for `fit`: the total at each time, whose cells are the densities at `table`'s rows."""
        _areas(self.table)
        return Total(exp(self.log_density), self.table, time=self.time)

    @cached_property
    def carrying_capacity(self) -> Total:
        """A quantity for `fit`: the abundance at which growth stops, under the last time's rate.

        Its cells are each site's density: -rate / b for Ricker growth, and exp(-rate / b) for Gompertz. It
        exists only where b is below zero, so take its interval from `draws` unless b is clearly so.

        Examples
        --------
        >>> sites = pd.DataFrame({"site": ["north", "south"], "area": 50.0})
        >>> deer = densurf.joint.Population("deer", sites, times=range(2010, 2020), start=30)
        >>> quantities = {"deer": deer.abundance, "capacity": deer.carrying_capacity}
        """
        if self.growth not in ("ricker", "gompertz"):
            raise InputError(
                f'{self.name}: only "ricker" and "gompertz" growth have a known carrying capacity. For a '
                "function of your own, state it as a Total."
            )
        _areas(self.table)
        level = -self.rate / self._dependence
        last = self.table[self.table[self.time] == self.table[self.time].max()]
        return Total(level if self.growth == "ricker" else exp(level), last)

    @takes_r_values
    def trajectory(
        self, fit: JointFit, *, forecast: int | TableSource = 0, draws: int = 4000, seed: int = 1
    ) -> Trajectory:
        """Percentiles and trends of abundance, with the uncertainty of parameters, states and future noise.

        Parameters
        ----------
        fit : JointFit
            A fit that has this population's `terms`.
        forecast : int or table
            A number of further steps. Or their table, where the rate has covariates that change.
        draws : int
            How many paths to draw.
        seed : int
            It fixes the random draws.

        Returns
        -------
        Trajectory
            The paths, and their percentiles.
        """
        future = self.future(forecast)
        whole = self.table if future is None else pd.concat([self.table, future], ignore_index=True)
        areas = np.concatenate([_areas(each) for each in (self.table, future) if each is not None])
        found = trace(self._steps(fit, future), whole, self.time, areas, (draws, seed))
        announce(found.warnings)
        return found

    @takes_r_values
    def simulator(self, fit: JointFit, *, seed: int = 1) -> Replicate:
        """Data for `refit` or `likelihood_ratio`: surveys of new populations that follow the fitted model.

        Each begins at the fitted first states and has new noise. Other latent terms are as fitted.

        Parameters
        ----------
        fit : JointFit
            A fit that has this population's `terms`.
        seed : int
            It fixes the random draws.

        Returns
        -------
        callable
            From a replicate's number to its data.
        """
        return NewSurveys.of(self._steps(fit, self._later), seed)

    @cached_property
    def _first(self) -> pd.DataFrame:
        return self.table[self.table[self.time] == self.table[self.time].min()]

    @cached_property
    def _later(self) -> pd.DataFrame:
        return self.table.iloc[len(self._first) :]

    @cached_property
    def _dependence(self) -> Scalar:
        scale = 0.3 / self.start if self.growth == "ricker" else 0.3
        return Scalar(f"{self.name} density dependence", scale=scale)

    @cached_property
    def _feedback(self) -> Expression:
        """What a row's density adds to the growth of the next step."""
        if callable(self.growth):
            return as_expression(self.growth(self.log_density))
        if self.growth == "ricker":
            return self._dependence * exp(self.log_density)
        if self.growth == "gompertz":
            return self._dependence * self.log_density
        return as_expression(0.0)

    @property
    def _beginning(self) -> Source:
        name, level = f"{self.name} first", math.log(self.start)
        if len(self._first) == 1:
            return Likelihood(name, self._first, level, self.log_density, Gaussian(sd=_LONE_SITE_SD))
        basis: Basis = RandomIntercept(on=self.site)
        tied = {}
        if self.noise is not None:
            basis = replace(self.noise, sd=None, sd_prior=None)
            tied = {"log_range": self.tied.get("log_range", f"{self.name} noise log_range")}
        return Process(name, self._first, self.log_density - Scalar(f"{name} mean", level), basis, tied=tied)

    def _steps(self, fit: JointFit, rows: pd.DataFrame | None) -> Steps:
        if not isinstance(fit, JointFit) or self.terms[-1] not in fit.live().problem.sources:
            raise InputError(f"{self.name}: give a fit that was made with this very population's `terms`.")
        return Steps(fit, self.terms[-1].name, self.log_density, self._feedback, self.rate, self._first, rows)

    def future(self, forecast: Any) -> pd.DataFrame | None:
        """The rows of a forecast, if there is one."""
        following = int(self.table[self.time].max()) + 1
        if isinstance(forecast, Real):
            if not isinstance(forecast, int | np.integer) or forecast < 0:
                raise InputError(f"forecast is {forecast!r}. Give a whole number of steps, or their table.")
            sites = unchanging(self.table, self.site)
            sites.attrs["source"] = "forecast (a number of steps keeps only the columns that never change)"
            times = range(following, following + int(forecast))
            return calendar(sites, self.site, self.time, times) if forecast else None
        future = calendar(forecast, self.site, self.time)
        if future[self.time].min() != following or set(future[self.site]) != set(self._first[self.site]):
            raise InputError(
                f"{source_of(future)}: a forecast begins at '{self.time}' {following}, and has the "
                f"population's sites: {listed(list(self._first[self.site]))}. Correct its rows."
            )
        return future

    def _check_options(self) -> None:
        require_name(self)
        if not (isinstance(self.start, Real) and 0 < self.start < math.inf):
            raise InputError(f"{self.name}: start is {self.start!r}. Give a rough density, above zero.")
        if not callable(self.growth) and self.growth not in _GROWTH:
            raise InputError(
                f"{self.name}: there is no growth '{self.growth}'. {suggest(str(self.growth), _GROWTH)}"
            )
        if self.noise is not None and not (isinstance(self.noise, Exponential) and self.noise.sites is None):
            raise InputError(
                f"{self.name}: noise is {self.noise!r:.60}. Give densurf.Exponential() without `sites`, or "
                "leave it out for independent noise. State any other as a Process."
            )


def _areas(table: pd.DataFrame) -> np.ndarray:
    areas = numbers(table, ("area",))[:, 0]
    refuse(table, areas <= 0, "the area is not above zero", "Give each site's whole area.")
    return areas
