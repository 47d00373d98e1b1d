"""An average of models, with the variance that their disagreement adds."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from densurf._support.arguments import takes_r_values
from densurf._support.display import Displayed
from densurf._support.errors import InputError, announce, suggest
from densurf._support.state import State
from densurf.inference.agreement import check_failures, check_members
from densurf.inference.bootstrap.result import Bootstrap
from densurf.model.check import Check, checks_state
from densurf.model.estimate import Estimate
from densurf.model.fit import Fit
from densurf.model.fitted import Fitted
from densurf.model.grid import Grid
from densurf.model.prediction import totals_summary

Member: TypeAlias = Fit | Bootstrap


AnyMember: TypeAlias = Fitted | Bootstrap
"""A joint fit too."""


def fitted_of(member: AnyMember) -> Fitted:
    return member.fit if isinstance(member, Bootstrap) else member


def fit_of(member: AnyMember) -> Fit:
    """For what rests on one survey's segments."""
    fit = fitted_of(member)
    if not isinstance(fit, Fit):
        raise InputError("This rests on the segments of one survey, so it takes no joint fit.")
    return fit


@dataclass(frozen=True, eq=False)
class Ensemble(Displayed):
    """Members and their weights, which sum to 1. Make one with `densurf.ensemble`.

    Its variance is the unconditional one of Burnham and Anderson (2002), [sum w sqrt(var + (N_m - N)^2)]^2.
    The multipliers are common to all members, so their CV is added afterwards.

    Attributes
    ----------
    members, weights : dict
        Each model and its weight, by name.
    cells : pandas.DataFrame
        The grid, with each cell's mean `abundance`, `density` and `plug_in`, and its `cv` from all sources.
    differences : pandas.DataFrame
        A row for each cell and a column for each pair of members: the first's abundance less the second's,
        over the greatest such difference in any cell.
    checks : tuple of Check
        Its own, which find a member that has failed or is far from the rest. Each member keeps its others.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> flat = densurf.fit(survey, detection=detection)
    >>> fits = {"field": densurf.example_fit(), "flat": flat}
    >>> averaged = densurf.ensemble(fits)
    >>> list(averaged.abundance().components), averaged.summary()["weights"]
    (['within_models', 'between_models', 'multipliers'], {'field': 0.5, 'flat': 0.5})
    """

    members: dict[str, AnyMember]
    weights: dict[str, float]

    @property
    def grid(self) -> Grid:
        return fitted_of(next(iter(self.members.values()))).grid

    @property
    def checks(self) -> tuple[Check, ...]:
        """Its own, which find a member that has failed or is far from the rest. Each member has others."""
        failed = check_failures({name: fitted_of(member).checks for name, member in self.members.items()})
        return (*failed, *check_members({name: member.abundance() for name, member in self.members.items()}))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self.checks))

    def abundance(self, region: object = None, *, time: object = None) -> Estimate:
        """The total of the whole grid, of one region, or at one time.

        Parameters
        ----------
        region : optional
            A value of the grid's column of regions. The default is the whole grid.
        time : optional
            One of the grid's times. The default is the mean over them.

        Returns
        -------
        Estimate
            Its `components` are "within_models", "between_models" and "multipliers".
        """
        return average(
            self._weights, [member.abundance(region, time=time) for member in self.members.values()]
        )

    @property
    def cells(self) -> pd.DataFrame:
        """The grid, with each cell's mean `abundance`, `density` and `plug_in`, and `cv` from all sources."""
        tables = [member.cells for member in self.members.values()]
        weights = self._weights
        values, densities, plug_ins, cvs = (
            np.array([table[name] for table in tables]) for name in ("abundance", "density", "plug_in", "cv")
        )
        shared = np.array(
            [fitted_of(member).prediction.components["multipliers"] for member in self.members.values()]
        )
        with np.errstate(all="ignore"):
            own = np.where(values == 0, 0.0, _without(cvs, shared) * values)
            abundance, spread = _average(weights, values, own)
            cv = np.hypot(spread / abundance, weights @ shared)
        return self.grid.table.assign(
            abundance=abundance, density=weights @ densities, plug_in=weights @ plug_ins, cv=cv
        )

    @property
    @np.errstate(invalid="ignore")
    def differences(self) -> pd.DataFrame:
        """For each pair (first, second) of members, (N_1 - N_2) / max |N_1 - N_2| in each cell.

        These are the scaled differences of Ferguson et al., figure 4. Identical members give zeros.
        """
        cells = {name: fitted_of(member).prediction.corrected for name, member in self.members.items()}
        pairs = list(itertools.combinations(cells, 2))
        count = len(self.grid.table)
        gaps = np.reshape([cells[first] - cells[second] for first, second in pairs], (len(pairs), count)).T
        largest = np.abs(gaps).max(axis=0)
        columns = pd.MultiIndex.from_tuples(pairs, names=["first", "second"])
        return pd.DataFrame(gaps / np.where(largest > 0, largest, 1), self.grid.table.index, columns)

    def summary(self) -> State:
        """The `ensemble` section of `summary.json`."""
        totals = totals_summary(self.grid, self.abundance)
        return {"weights": self.weights, **totals, "checks": checks_state(self.checks)}

    def __repr__(self) -> str:
        weights = ", ".join(f"{name} {weight:.3g}" for name, weight in self.weights.items())
        head = [f"Ensemble of {weights}", f"Abundance: {self.abundance()}"]
        first = [f"Warning: {check}" for check in self.checks if check.grave]
        last = [f"Warning: {check}" for check in self.checks if not check.grave]
        return "\n".join([*first, *head, *last])

    @property
    def _weights(self) -> np.ndarray:
        return np.array([self.weights[name] for name in self.members])


@takes_r_values
def ensemble(
    members: Mapping[str, AnyMember],
    weights: Mapping[str, float] | None = None,
    *,
    exclude: Collection[str] = (),
) -> Ensemble:
    """Average several models' surfaces and totals.

    Parameters
    ----------
    members : dict of Fit or Bootstrap
        By name. They have the same cells, regions and times, and all count individuals or all count groups.
    weights : dict, optional
        By name, such as those of `rank_fits` or `compare`. They are scaled to sum to 1, and 0 leaves a member
        out. The default is equal weights.
    exclude : collection of str
        Members to leave out.

    Returns
    -------
    Ensemble
        Its variance takes in the differences between the members.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> flat = densurf.fit(survey, detection=detection)
    >>> fits = {"field": densurf.example_fit(), "flat": flat}
    >>> densurf.ensemble(fits, {"field": 3, "flat": 1}).weights
    {'field': 0.75, 'flat': 0.25}
    """
    if not isinstance(members, Mapping) or not all(isinstance(each, AnyMember) for each in members.values()):
        raise InputError(
            'An ensemble needs fits or bootstraps by name, as in {"spde": first, "soap": second}.'
        )
    shares = _shares(members, weights, [exclude] if isinstance(exclude, str) else exclude)
    (first, reference), *others = ((name, fitted_of(members[name])) for name in shares)
    if len(reference.grid.table) == 0:
        raise InputError("The survey has no grid, so its models have no totals to average. Give it one.")
    for name, other in others:
        if difference := _difference(reference, other):
            raise InputError(
                f"'{first}' and '{name}' do not estimate the same thing: {difference}. "
                "Exclude one from the ensemble."
            )
    found = Ensemble({name: members[name] for name in shares}, shares)
    announce(found.warnings)
    return found


def average(weights: np.ndarray, estimates: Sequence[Estimate]) -> Estimate:
    """The members' estimates of one total, as one."""

    def of(name: str) -> np.ndarray:
        return np.array([getattr(estimate, name) for estimate in estimates])

    shared = np.array([estimate.components["multipliers"] for estimate in estimates])
    own = _without(of("cv"), shared) * of("abundance")
    abundance, spread = _average(weights, of("abundance"), own)
    plug_in, se_plug_in = _average(weights, of("plug_in"), of("se_plug_in"))
    within = weights @ own
    scale = abundance if abundance > 0 else math.nan
    components = {
        "within_models": float(within / scale),
        "between_models": float(_without(spread, within) / scale),
        "multipliers": float(weights @ shared),
    }
    se = _average(weights, of("abundance"), of("se"))[1]
    freedom = float(of("degrees_of_freedom").min())
    return Estimate(float(abundance), float(se), float(plug_in), float(se_plug_in), components, freedom)


def _shares(
    names: Collection[str], weights: Mapping[str, float] | None, exclude: Collection[str]
) -> dict[str, float]:
    """The weights of the members that have any, summing to 1."""
    if weights is not None and not isinstance(weights, Mapping | pd.Series):
        raise InputError('The ensemble\'s weights go by name, as in {"spde": 2, "soap": 1}.')
    stated = dict.fromkeys(names, 1.0) if weights is None else dict(weights)
    for name in (*exclude, *stated):
        if name not in names:
            raise InputError(
                f"The ensemble names '{name}', which is not a model. {suggest(str(name), names)}"
            )
    given = {name: stated.get(name, math.nan) for name in names if name not in exclude}
    if wrong := [
        name for name, each in given.items() if not (isinstance(each, Real) and 0 <= float(each) < math.inf)
    ]:
        raise InputError(
            f"The ensemble needs a weight of 0 or more for {', '.join(wrong)}. Give one, or exclude it."
        )
    if (total := sum(given.values())) == 0:
        raise InputError("The ensemble has no member with any weight. Exclude fewer models.")
    return {name: float(weight / total) for name, weight in given.items() if weight > 0}


def _difference(first: Fitted, second: Fitted) -> str | None:
    """What keeps two fits' cells from being averaged."""
    own, other = first.grid, second.grid
    if own.times != other.times:
        return "their times differ"
    places = [grid.table.filter(["x", "y", "area"]).to_numpy(float) for grid in (own, other)]
    if not np.array_equal(places[0], places[1], equal_nan=True):
        return "their grids differ"
    if own.regions != other.regions or (own.shares != other.shares).nnz:
        return "their regions differ"
    if len({fit.counted == "groups" for fit in (first, second)}) > 1:
        return "one counts groups and the other individuals"
    if first.survey.response != second.survey.response:
        return "they count different columns"
    return None


def _without(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    """What is left of an error when an independent part of it is taken out."""
    return np.asarray(np.sqrt(np.maximum(whole**2 - part**2, 0)))


@np.errstate(over="ignore", invalid="ignore")  # A total that overflows is reported by the checks.
def _average(weights: np.ndarray, values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ values
    return mean, weights @ np.hypot(errors, values - mean)
