"""Totals of several regions with their covariances, so that differences have standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.display import Displayed
from densurf._support.errors import InputError, announce, suggest
from densurf._support.intervals import Z_95
from densurf._support.reporting import shown
from densurf.inference.bootstrap.result import Bootstrap
from densurf.inference.ensemble import AnyMember, Ensemble, average, fitted_of
from densurf.inference.ratios import Ratio, log_contrast, trend_weights
from densurf.inference.regions import shares_within
from densurf.model.estimate import Estimate
from densurf.model.fitted import Fitted
from densurf.model.grid import Grid, require_totals
from densurf.model.prediction import Prediction, estimate_of
from densurf.survey.named_polygons import named_polygons
from densurf.tables.columns import label_of


@dataclass(frozen=True)
class Difference:
    """One total less another, with its standard error from all sources."""

    estimate: float
    se: float

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% normal interval."""
        reach = Z_95 * self.se
        return self.estimate - reach, self.estimate + reach

    def __str__(self) -> str:
        low, high = self.interval
        return f"{shown(self.estimate)} (SE {shown(self.se)}; 95% interval {shown(low)} to {shown(high)})"


@dataclass(frozen=True, eq=False)
class Totals(Displayed):
    """Several totals of one model, with their covariance. Make them with `densurf.totals`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row a total: `abundance`, `cv`, the 95% interval `lower` to `upper`, `plug_in`, `se` from all
        sources, and `se_plug_in`.
    estimates : dict of Estimate
        By name. `totals[name]` gives one too.
    covariance : pandas.DataFrame
        That of the totals, from all sources.
    log_covariance : pandas.DataFrame
        That of their logs. Its diagonal is log(1 + cv^2), as in their intervals.
    scope : str
        Which time or region they are of, where the grid has several.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> sides = densurf.totals(densurf.example_fit())
    >>> round(sides.difference("west", "east").estimate, -2)
    200.0
    """

    estimates: dict[str, Estimate]
    covariance: pd.DataFrame
    warnings: tuple[str, ...]
    scope: str = ""
    over_time: bool = False

    def __getitem__(self, name: object) -> Estimate:
        return self.estimates[self._label(name)]

    @property
    def table(self) -> pd.DataFrame:
        """A row a total: `abundance`, `cv`, the 95% interval `lower` to `upper`, and `plug_in`.

        Then come `se`, from all sources, and `se_plug_in`. The index is named for the `scope`.
        """
        rows = [
            (each.abundance, each.cv, *each.interval, each.plug_in, each.abundance * each.cv, each.se_plug_in)
            for each in self.estimates.values()
        ]
        columns = ["abundance", "cv", "lower", "upper", "plug_in", "se", "se_plug_in"]
        return pd.DataFrame(rows, self.covariance.index.rename(self.scope or None), columns)

    @property
    def log_covariance(self) -> pd.DataFrame:
        """That of the totals' logs. Its diagonal is log(1 + cv^2), as in their intervals."""
        errors = np.sqrt(np.log1p(self.table["cv"].to_numpy() ** 2))
        return self.covariance * 0 + np.outer(errors, errors) * _correlation(self.covariance.to_numpy())

    def difference(self, first: object, second: object) -> Difference:
        """One total less another.

        Parameters
        ----------
        first, second : object
            Their names, such as two regions or two years.

        Returns
        -------
        Difference
            Its `estimate`, its `se` from all sources, and its 95% normal `interval`.
        """
        names = [self._label(first), self._label(second)]
        signs = np.array([1.0, -1.0])
        variance = signs @ self.covariance.loc[names, names].to_numpy() @ signs
        return Difference(self[first].abundance - self[second].abundance, math.sqrt(np.maximum(variance, 0)))

    def ratio(self, first: object, second: object) -> Ratio:
        """One total over another. An error that they share, as of a multiplier, cancels.

        Parameters
        ----------
        first, second : object
            The names of the numerator and the denominator, such as two years.

        Returns
        -------
        Ratio
            Its `estimate`, `log_se` and 95% `interval`.

        Examples
        --------
        >>> hauls = pd.DataFrame({"year": [2020, 2021] * 20, "catch": [4, 3, 6, 2] * 10, "area": 1.0})
        >>> grid = pd.DataFrame({"area": [100.0]})
        >>> survey = densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")
        >>> fit = densurf.fit(survey, family="poisson", formula="factor(year)", time="year")
        >>> round(densurf.totals(fit, by="time").ratio(2021, 2020).estimate, 3)
        0.5
        """
        names = np.array(list(self.estimates))
        return self._contrast(1.0 * (names == self._label(first)) - (names == self._label(second)))

    def trend(self, first: float | None = None, last: float | None = None) -> Ratio:
        """The factor by which the total changes in one unit of time: a least-squares line through its logs.

        Its interval is for the line through the true totals of these times. It is not a forecast.

        Parameters
        ----------
        first, last : float, optional
            Take only the times from `first` to `last`.

        Returns
        -------
        Ratio
            An `estimate` of 0.95 is a fall of 5% a year, where the times are years.

        Examples
        --------
        >>> hauls = pd.DataFrame({"year": [2020, 2021, 2023] * 20, "catch": [16, 8, 2] * 20, "area": 1.0})
        >>> grid = pd.DataFrame({"area": [100.0]})
        >>> survey = densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")
        >>> fit = densurf.fit(survey, family="poisson", formula="factor(year)", time="year")
        >>> round(densurf.totals(fit, by="time").trend().estimate, 3)
        0.5
        """
        if not self.over_time:
            raise InputError('A trend needs totals over time. Make them with densurf.totals(fit, by="time").')
        return self._contrast(trend_weights(list(self.estimates), first, last))

    def _contrast(self, weights: np.ndarray) -> Ratio:
        return log_contrast(self.table["abundance"].to_numpy(), self.log_covariance.to_numpy(), weights)

    def __repr__(self) -> str:
        lines = [f"Totals ({self.scope})"] if self.scope else []
        lines += [f"{name}: {estimate}" for name, estimate in self.estimates.items()]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def _label(self, name: object) -> str:
        if (label := label_of(name)) not in self.estimates:
            raise InputError(f"There is no total '{label}'. {suggest(label, self.estimates)}")
        return label


def totals(
    model: Fitted | Bootstrap | Ensemble,
    polygons: Any = None,
    *,
    by: str | None = None,
    time: object = None,
    region: object = None,
) -> Totals:
    """The totals in any polygons, which may overlap. A cell counts where its centre lies.

    Parameters
    ----------
    model : Fit, JointFit, Bootstrap or Ensemble
        The surface to sum.
    polygons : optional
        Files, tables or shapely geometries by name, or one file. Without them, the totals are those of the
        grid's regions.
    by : str, optional
        With one file of polygons, its column of names. Without polygons, "time" gives a total for each time.
    time : optional
        One of the grid's times. Otherwise a total is the mean over them, and its `scope` says so.
    region : optional
        With by = "time", one of the grid's regions.

    Returns
    -------
    Totals

    Examples
    --------
    >>> hauls = pd.DataFrame({"year": [2020, 2021] * 20, "catch": [4, 3, 6, 2] * 10, "area": 1.0})
    >>> grid = pd.DataFrame({"area": [100.0]})
    >>> survey = densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")
    >>> fit = densurf.fit(survey, family="poisson", formula="factor(year)", time="year")
    >>> densurf.totals(fit, by="time").table["abundance"].round().tolist()
    [500.0, 250.0]
    """
    if not isinstance(model, Fitted | Bootstrap | Ensemble):
        raise InputError(f"totals needs a fit, a bootstrap or an ensemble, not a {type(model).__name__}.")
    members = list(model.members.values()) if isinstance(model, Ensemble) else [model]
    survey, grid = fitted_of(members[0]).survey, fitted_of(members[0]).grid
    if len(grid.table) == 0:
        raise InputError("The survey has no grid to sum over. Give one to read_survey.")
    members[0].abundance()  # It refuses a quantity that is not a total.
    over_time = polygons is None and by is not None
    if region is not None and not over_time:
        raise InputError(
            '`region` picks the region whose totals by = "time" gives. Add that, or leave it out.'
        )
    if polygons is None:
        names = _names(grid, by, time)
        warnings = list[str]()
        keys = [(region, name) if by else (name, time) for name in names]
        shares = sparse.vstack([grid.shares_of(*key) for key in keys], format="csr")
    else:
        shapes = named_polygons(survey, polygons, by)
        require_totals(len(shapes))
        names, (shares, warnings) = list(shapes), shares_within(survey, grid, shapes)
        shares = sparse.csr_array(shares.multiply(grid.shares_of(time=time)))
    paired = region is not None or time is not None
    if polygons is None and (not paired or all(fitted_of(each).prediction.has_pairs for each in members)):
        parts = [_stored(member, keys) for member in members]
    else:
        parts = [_summed(fitted_of(member), shares) for member in members]
        if any(isinstance(member, Bootstrap) for member in members):
            warnings.append(
                "A bootstrap keeps the totals of the grid's own regions alone, so these CVs take in "
                "detection by the delta method. To bootstrap them, name them in the grid's `regions` column."
            )
    estimates, matrix = _mixed(model, parts) if isinstance(model, Ensemble) else parts[0]
    announce(warnings)
    covariance = pd.DataFrame(matrix, names, names)
    scope = "" if region is None else f"in {label_of(region)}"
    if time is not None:
        scope = f"{grid.time_column} {label_of(time)}"
    elif len(grid.times) > 1 and not over_time:
        scope = f"mean over {len(grid.times)} values of {grid.time_column}"
    return Totals(dict(zip(names, estimates, strict=True)), covariance, tuple(warnings), scope, over_time)


_Part = tuple[list[Estimate], np.ndarray]
"""Totals, and their covariance from all sources."""


def _names(grid: Grid, by: str | None, time: object) -> list[str]:
    """The grid's regions or times."""
    if by not in (None, "time"):
        raise InputError(f"Without polygons, `by` can only be 'time', not '{by}'.")
    if by is not None and time is not None:
        raise InputError("Ask for every time, with by = 'time', or for one, with `time`, but not both.")
    if not (names := grid.times if by else grid.regions):
        raise InputError(f"The grid has no {'times' if by else 'regions'}. Give polygons to total within.")
    return names


def _stored(member: AnyMember, keys: Sequence[tuple[object, object]]) -> _Part:
    """The totals of these regions and times."""
    estimates = [member.abundance(region, time=time) for region, time in keys]
    prediction = fitted_of(member).prediction
    positions = [prediction.grid.position(*key) for key in keys]
    given = prediction.covariances[1][np.ix_(positions, positions)]
    sources = _by_source(prediction, prediction.grid.shares[positions], given)
    if isinstance(member, Bootstrap) and member.converged.sum() > 1:
        drawn = member.arrays["abundance"] / member.arrays.get("truth", 1.0)
        sources["bootstrap"] = np.atleast_2d(np.cov(drawn[member.converged][:, positions].T))
    return estimates, _covariance(estimates, sources)


def _summed(fit: Fitted, shares: sparse.csr_array) -> _Part:
    both = fit.covariances(shares)
    estimates = [estimate_of(shares[[at]], fit.prediction, both[:, at, at]) for at in range(shares.shape[0])]
    return estimates, _covariance(estimates, _by_source(fit.prediction, shares, both[1]))


def _by_source(prediction: Prediction, shares: sparse.csr_array, model: np.ndarray) -> dict[str, np.ndarray]:
    """Each source's covariance of some totals. The `model`'s has any carried errors in it."""
    sources = {source: each @ each.T for source, each in prediction.changes(shares).items()}
    for source, each in prediction.changes(shares, carried=True).items():
        sources[source] = sources[source] + each @ each.T
        model = model - each @ each.T
    return sources | {"model": model}


def _covariance(estimates: list[Estimate], sources: dict[str, np.ndarray]) -> np.ndarray:
    """`sources` give the components' correlations. A bootstrap with no replicates has none, and no CV."""
    found = np.zeros((len(estimates), len(estimates)))
    for source in estimates[0].components:
        errors = np.array([estimate.abundance * estimate.components[source] for estimate in estimates])
        found += np.outer(errors, errors) * (_correlation(sources[source]) if source in sources else 1.0)
    return found


def _mixed(ensemble: Ensemble, parts: list[_Part]) -> _Part:
    """The ensemble's variances, with the correlations of the mixture of its members."""
    weights = np.array([ensemble.weights[name] for name in ensemble.members])
    estimates = [average(weights, each) for each in zip(*(part[0] for part in parts), strict=True)]
    mean, errors = np.array([(each.abundance, each.abundance * each.cv) for each in estimates]).T
    gaps = np.array([[each.abundance for each in part[0]] for part in parts]) - mean
    mixture = np.tensordot(weights, [part[1] for part in parts], 1) + gaps.T @ (weights[:, None] * gaps)
    return estimates, np.outer(errors, errors) * _correlation(mixture)


def _correlation(covariance: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
    return np.asarray(covariance / np.outer(scales, scales))
