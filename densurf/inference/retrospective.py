"""A retrospective analysis: how an index would have looked before its last surveys were made."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from densurf._support.arguments import require_count, require_kind, takes_r_values
from densurf._support.display import Displayed, printable
from densurf._support.errors import ConvergenceError, InputError, announce
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State
from densurf._support.terminal import working
from densurf.inference.ratios import as_numbers
from densurf.model.fit import Fit
from densurf.model.fitting import fit_problem
from densurf.model.grid import Grid
from densurf.model.problem import Problem
from densurf.survey.survey import Survey
from densurf.tables.columns import as_labels, find_column, require_columns

_PEELS = 5
"""The number that assessments commonly take."""
_FEWEST_LEFT = 2


@dataclass(frozen=True, eq=False)
class Retrospective(Displayed):
    """An index refitted without its last times. Make one with `densurf.retrospective`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each `peel` and `time`, with the `abundance`, its `cv` and its 95% interval `lower` to
        `upper`. A peel is the number of surveys left out, so peel 0 is the whole fit. `relative_difference`
        is the abundance over the whole fit's, less 1.
    terminal : pandas.DataFrame
        The row of each peel's last time.
    mohns_rho : float
        The mean relative difference at the peels' last times. It is NaN if any peel failed.
    failures : dict
        Why a peel has no rows, by the last time that it keeps.
    warnings : tuple of str
        The failures, and the checks that a peel fails and the whole fit passes.

    Examples
    --------
    >>> catch = np.random.default_rng(1).poisson(5, 120)
    >>> hauls = pd.DataFrame({"year": [2020, 2021, 2022, 2023] * 30, "catch": catch, "area": 1.0})
    >>> grid = pd.DataFrame({"area": [100.0]})
    >>> survey = densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")
    >>> fit = densurf.fit(survey, family="poisson", formula="year", time="year")
    >>> peeled = densurf.retrospective(fit, 1)
    >>> len(peeled.terminal), list(peeled.summary())
    (1, ['mohns_rho', 'peels', 'failures'])
    """

    table: pd.DataFrame
    failures: dict[str, str]
    notes: tuple[str, ...] = ()

    @property
    def terminal(self) -> pd.DataFrame:
        """The row of each peel's last time."""
        return self.table[self.table["peel"] > 0].groupby("peel").tail(1).set_index("peel")

    @property
    def mohns_rho(self) -> float:
        """The mean relative difference at the peels' last times. It is NaN if any peel failed."""
        return math.nan if self.failures else float(self.terminal["relative_difference"].mean())

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.notes + tuple(
            f"There is no Mohn's rho, since the fit that ends at {time} failed. {reason}"
            for time, reason in self.failures.items()
        )

    def summary(self) -> State:
        """Mohn's rho, each peel's last estimate and the failures, as `summary.json` has them."""
        peels = [
            {"peel": int(peel), "time": row["time"]}
            | {key: number(row[key]) for key in ("abundance", "cv", "relative_difference")}
            for peel, row in self.terminal.iterrows()
        ]
        return {"mohns_rho": number(self.mohns_rho), "peels": peels, "failures": self.failures}

    def to_state(self) -> State:
        failures = [list(pair) for pair in self.failures.items()]
        return {"table": self.table, "failures": failures, "notes": list(self.notes)}

    @classmethod
    def from_state(cls, state: State) -> "Retrospective":
        return cls(state["table"], dict(state["failures"]), tuple(state["notes"]))

    def __repr__(self) -> str:
        rows = [
            [printable(row["time"]), row["abundance"], row["cv"], row["relative_difference"]]
            for _, row in self.terminal.iterrows()
        ]
        table = text_table(["last time", "abundance", "cv", "relative difference"], rows)
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([f"Mohn's rho: {shown(self.mohns_rho)}", *table, *warnings])


@takes_r_values
def retrospective(fit: Fit, peels: int | None = None, *, progress: bool = False) -> Retrospective:
    """Refit a model without its last survey, then its last two, and so on.

    Each refit starts from the one before. It keeps the whole fit's meshes, knots, detection function and
    multipliers, and estimates all else afresh.

    Parameters
    ----------
    fit : Fit
        A fit with a grid, over three or more times that are numbers.
    peels : int, optional
        The most surveys to leave out. The default is 5, or as many as leave two.
    progress : bool
        Say which refit is running.

    Returns
    -------
    Retrospective
        Each refit's index, and `mohns_rho`.

    Examples
    --------
    >>> hauls = pd.DataFrame({"year": [2020, 2021, 2022] * 20, "catch": [6, 4, 2] * 20, "area": 1.0})
    >>> grid = pd.DataFrame({"area": [100.0]})
    >>> survey = densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")
    >>> constant = densurf.fit(survey, family="poisson", time="year")
    >>> round(densurf.retrospective(constant, 1).mohns_rho, 3)  # It was 500 in 2021, and is now 400.
    0.25
    """
    require_kind("fit", fit, Fit)
    times, count = peeled_times(fit.problem, peels)
    tables = [_totals(fit, times).assign(peel=0)]
    previous = fit
    failures = dict[str, str]()
    notes = list[str]()
    known = {check.name for check in fit.checks}
    for peel in range(1, count + 1):
        last = times[-1 - peel]
        try:
            with working(f"Retrospective to {last}", progress):
                previous = _refitted(previous, float(last))
        except (ConvergenceError, InputError) as error:
            failures[last] = str(error)
            continue
        tables.append(_totals(previous, times[:-peel]).assign(peel=peel))
        new = [check for check in previous.checks if check.name not in known]
        notes += [f"In the retrospective fit that ends at {last}: {check}" for check in new]
        known |= {check.name for check in new}
    table = pd.concat(tables, ignore_index=True)
    whole = table["time"].map(tables[0].set_index("time")["abundance"])
    table.insert(0, "peel", table.pop("peel"))
    result = Retrospective(
        table.assign(relative_difference=table["abundance"] / whole - 1), failures, tuple(notes)
    )
    announce(result.warnings)
    return result


def peeled_times(problem: Problem, peels: int | None) -> tuple[list[str], int]:
    """The surveyed times in order, and the number of peels. An analysis that cannot be made is refused."""
    grid = problem.grid
    if grid.time_column is None or not grid.times:
        raise InputError(
            'A retrospective needs a grid and times. Give the model their column, as in time = "year".'
        )
    times = list(_labels(problem.survey.segments, grid.time_column).unique())
    if not np.isfinite(values := as_numbers([*times, *grid.times])).all():
        raise InputError(
            f"A retrospective analysis needs to know the order of '{grid.time_column}'. Give it as numbers."
        )
    times, most = [times[at] for at in np.argsort(values[: len(times)])], len(times) - _FEWEST_LEFT
    if peels is not None:
        require_count(peels, "peels")
    if most < (peels or 1):
        remedy = f"Ask for at most {most}." if most > 0 else "It needs three surveys or more."
        raise InputError(f"A retrospective analysis must leave two of the {len(times)} surveys. {remedy}")
    count = peels or min(_PEELS, most)
    if absent := [time for time in times[-1 - count : -1] if time not in grid.times]:
        raise InputError(
            f"The grid has no cells in {absent[-1]}, where a peel ends. Add them, or ask for fewer peels."
        )
    return times, count


def _totals(fit: Fit, times: list[str]) -> pd.DataFrame:
    estimates = {time: fit.abundance(time=time) for time in times if time in fit.problem.grid.times}
    rows = [(time, each.abundance, each.cv, *each.interval) for time, each in estimates.items()]
    return pd.DataFrame(rows, columns=["time", "abundance", "cv", "lower", "upper"])


def _labels(table: pd.DataFrame, column: str) -> pd.Series:
    return as_labels(require_columns(table, [column], "`time`", factors=[column])[column])


def _refitted(fit: Fit, last: float) -> Fit:
    """The fit's model on the data up to a time. A term's later values stay, and integrate out exactly."""
    old = fit.problem
    column = str(fit.problem.grid.time_column)

    def until(table: pd.DataFrame) -> np.ndarray:
        return np.asarray(_labels(table, column).astype(float) <= last)

    survey = _subset(fit.survey, until(fit.survey.segments))
    grid = Grid(_rows(old.grid.table, until(old.grid.table)), None, column)
    if survey.grid is not None and find_column(survey.grid, column) is not None:
        survey = replace(survey, grid=grid.table)
    problem = replace(old, counts=replace(old.counts, survey=survey), grid=grid).with_model()
    return fit_problem(problem, fit.backend, start=fit)


def _rows(table: pd.DataFrame, kept: np.ndarray) -> pd.DataFrame:
    table = table[kept].copy()
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.remove_unused_categories()
    return table


def _subset(survey: Survey, kept: np.ndarray) -> Survey:
    """Some segments. The others' sightings stay, uncounted, as those that the detection function knows."""
    sightings = survey.observations
    if sightings is not None:
        positions = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        sightings = sightings.assign(segment=positions[sightings["segment"].to_numpy(int)])
    return replace(survey, segments=_rows(survey.segments, kept), observations=sightings)
