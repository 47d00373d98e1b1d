"""The results of a study."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.display import Displayed, printable
from densurf._support.errors import InputError, suggest
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State
from densurf._support.transient import Portable
from densurf.simulation import measures
from densurf.simulation.measures import Measure
from densurf.simulation.scenario import SimulatedSurvey
from densurf.simulation.study import PLUG_IN, Study

FORMAT = 1
SCENARIO = ["truth", "design"]
ESTIMATOR = ["truth", "design", "estimator"]
COLUMNS = {
    "bias": "bias",
    "median_bias": "median bias",
    "rmse": "RMSE",
    "coverage": "coverage",
    "small_sample_coverage": "t coverage",
    "width": "width",
    "interval_score": "interval score",
    "map_error": "map error",
    "failures": "failures",
}
"""The measures that printed tables show, with their titles."""
TIME_COLUMNS = {key: COLUMNS[key] for key in ("bias", "median_bias", "rmse", "coverage", "width")}
ALL_TIMES = "all"
_INTERNAL = ["cluster", "batch"]
_OF_WHOLE_SURVEYS = ["sightings", "segments", "effort", "seconds", "basis_seconds"]
_FEW_LAYOUTS = 10
_MANY_FAILURES = 0.05
_WILD = 10.0


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Displayed, Portable):
    """What `simulate` found. Errors of estimates are shares of each replicate's true abundance.

    In each table, the Monte Carlo error of a measure is in the column of its name with `_error`.

    Attributes
    ----------
    measures : pandas.DataFrame
        A row for each truth, design and estimator. `bias`, `median_bias` and `rmse` are of estimate / truth -
        1. `coverage`, `too_low` and `too_high` say how often the 95% interval held the truth, lay below it or
        lay above it; no interval is a miss. `small_sample_coverage` is that of
        `densurf.small_sample_interval`. `interval_score` is the interval's width on the log scale, plus 40
        times any distance by which it missed. `width` and `cv` are medians. `map_error` and
        `median_map_error` are of the sum over cells of the absolute error. `failures` is the share of surveys
        with no estimate, which the other measures leave out. `seconds` and `basis_seconds` are the times to
        analyse one survey and to build a basis on one layout.
    replicates : pandas.DataFrame
        A row for each estimate of each survey. `change` is NaN unless the survey follows one.
    times, replicates_by_time : pandas.DataFrame
        The same two at each `time`, for a truth that is a fit over time. In `measures` itself, such a truth's
        total is the mean over its times.
    surveys : pandas.DataFrame
        A row for each truth and design: the mean survey, and how many were `empty` of animals.
    power : pandas.DataFrame
        A row for each truth, design, estimator and change: how often the 95% interval for the ratio of two
        surveys excluded 1 on the right side. At a change of 0 it is the rate of false alarms.
    examples : dict of SimulatedSurvey
        The first survey of each truth and design.
    study : Study
        What was simulated.
    seconds : float
        The wall time.
    resumed : int
        How many replicates came from a checkpoint.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> lines = sim.Lines(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> truths, models = {"even": sim.Truth(1.0)}, {"flat": densurf.Model(family="poisson")}
    >>> result = sim.simulate(sim.Study(truths, {"lines": lines}, models, region=region, replicates=100))
    >>> result.measures.index.get_level_values("estimator").tolist()
    ['flat', 'flat plug-in', 'design_based']
    >>> paired = result.difference("flat", "flat plug-in")
    >>> result.failures(("even", "lines")), result.summary()["replicates"]
    ([], 100)
    """

    study: Study
    rows: pd.DataFrame
    examples: dict[tuple[str, str], SimulatedSurvey]
    notes: tuple[str, ...]
    backend: str
    seconds: float
    resumed: int
    rows_by_time: pd.DataFrame | None = None

    _holding_functions = ("study", "examples")

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each estimate of each survey. `change` is NaN unless the survey follows one."""
        return self.rows.drop(columns=_INTERNAL)

    @cached_property
    def measures(self) -> pd.DataFrame:
        """A row for each truth, design and estimator."""
        groups = self._first_surveys.groupby(ESTIMATOR, sort=False, observed=True)
        return _table({key: measures.performance(rows) for key, rows in groups}, ESTIMATOR)

    @property
    def replicates_by_time(self) -> pd.DataFrame:
        """Where a truth is a fit over time, a row for each estimate of each survey at each `time`."""
        return self._timed_rows.drop(columns=[*_INTERNAL, *_OF_WHOLE_SURVEYS])

    @cached_property
    def times(self) -> pd.DataFrame:
        """The `measures` at each time of each truth that is a fit over time, then over "all" of them.

        In `measures` itself, such a truth's total is the mean over its times.
        """
        found = {}
        for key, rows in self._timed_rows.groupby(ESTIMATOR, sort=False, observed=True):
            for time, own in [*rows.groupby("time", sort=False), (ALL_TIMES, rows)]:
                found[(*key, time)] = measures.performance(own)
        table = _table(found, [*ESTIMATOR, "time"])
        return table.drop(columns=table.filter(like="seconds").columns)

    @cached_property
    def surveys(self) -> pd.DataFrame:
        """A row for each truth and design: the mean survey, and how many were `empty` of animals."""
        once = self._first_surveys.drop_duplicates([*SCENARIO, "replicate"])
        means = {key: (key, "mean") for key in ("true_abundance", "segments", "effort", "sightings")}
        counts = {
            "layouts": ("layout", "nunique"),
            "empty": ("sightings", lambda seen: int((seen == 0).sum())),
        }
        return once.groupby(SCENARIO, sort=False, observed=True).agg(**means, **counts)

    @cached_property
    def power(self) -> pd.DataFrame:
        """A row for each truth, design, estimator and change. With none, it is the rate of false alarms."""
        found = {}
        for key, rows in self.rows.groupby(ESTIMATOR, sort=False, observed=True):
            for change in self.study.changes:
                pair = rows[rows["change"].isna()], rows[rows["change"] == change]
                found[(*key, change)] = {"power": measures.power(*pair, change)}
        return _table(found, [*ESTIMATOR, "change"])

    def difference(self, first: str, second: str) -> pd.DataFrame:
        """One estimator's errors less another's, survey by survey.

        Since they saw the same surveys, its Monte Carlo error is far less than their own suggest.

        Parameters
        ----------
        first, second : str
            The estimators' names, as in `measures`.

        Returns
        -------
        pandas.DataFrame
            A row for each truth and design, with the mean differences in `absolute_error` and `map_error`.
        """
        rows = self._first_surveys
        found = {}
        for name in (first, second):
            if name not in (known := list(rows["estimator"].unique())):
                raise InputError(f"The study has no estimator '{name}'. {suggest(name, known)}")
        rows = rows.assign(absolute_error=(rows["abundance"] / rows["true_abundance"] - 1).abs())
        for key, own in rows.groupby(SCENARIO, sort=False, observed=True):
            ours, theirs = (own[own["estimator"] == name] for name in (first, second))
            found[key] = {
                name: measures.mean(
                    ours[name].to_numpy() - theirs[name].to_numpy(), ours["cluster"].to_numpy()
                )
                for name in ("absolute_error", "map_error")
            }
        return _table(found, SCENARIO)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        messages = list(self.notes)
        count = self.study.replicates
        for (truth, design), row in self.surveys.iterrows():
            if row["empty"]:
                messages.append(
                    f"{truth}, {design}: {row['empty']:,.0f} of {count:,} surveys saw nothing. Each is a "
                    "failure of the models, and a design-based estimate of 0 whose interval misses."
                )
        for design, layouts in self.surveys["layouts"].groupby("design", sort=False).max().items():
            if not self.study.designs[design].fixed and layouts < _FEW_LAYOUTS:
                messages.append(
                    f"{design} was placed only {layouts} time{'s' * (layouts > 1)}, so its Monte Carlo "
                    "errors are rough. Use more `replicates`, or fewer `replicates_per_layout`."
                )
        corrected = self._first_surveys[~self._first_surveys["estimator"].str.endswith(PLUG_IN)]
        for key, rows in corrected.groupby(ESTIMATOR, sort=False, observed=True):
            messages += [f"{', '.join(key)}: {message}" for message in _cautions(rows)]
        return tuple(dict.fromkeys(messages))

    def failures(self, scenario: tuple[str, str]) -> list[tuple[str, str, int]]:
        """Why estimators gave no estimate in one scenario.

        Parameters
        ----------
        scenario : pair of str
            The names of the truth and the design.

        Returns
        -------
        list of tuple
            Each has an estimator, a reason, and the number of surveys.
        """
        rows = self._first_surveys
        failed = rows[
            (rows["truth"] == scenario[0]) & (rows["design"] == scenario[1]) & (rows["failure"] != "")
        ]
        counts = failed.groupby(["estimator", "failure"], sort=False).size()
        return [(name, reason, int(times)) for (name, reason), times in counts.items()]

    def summary(self) -> State:
        """The contents of `study.json`."""
        study = self.study
        return {
            "format": FORMAT,
            "title": study.title,
            **{key: int(getattr(study, key)) for key in ("replicates", "replicates_per_layout", "seed")},
            **{key: getattr(self, key) for key in ("backend", "seconds", "resumed")},
            "scenarios": [self._summary_of(key, survey) for key, survey in self.surveys.iterrows()],
            "warnings": list(self.warnings),
        }

    def _summary_of(self, key: tuple[str, str], survey: pd.Series) -> State:
        estimators = {}
        failures = self.failures(key)
        for name, row in self.measures.xs(key, level=SCENARIO).iterrows():
            reasons = {reason: times for failed, reason, times in failures if failed == name}
            estimators[name] = {**_numbers(row), "failure_reasons": reasons}
            if self.examples[key].times:
                by_time = self.times.xs((*key, name), level=ESTIMATOR)
                estimators[name]["times"] = {time: _numbers(each) for time, each in by_time.iterrows()}
            if self.study.changes:
                own = self.power.xs((*key, name), level=ESTIMATOR)
                estimators[name]["power"] = [{"change": at, **_numbers(each)} for at, each in own.iterrows()]
        counts = {name: int(survey[name]) for name in ("layouts", "empty")}
        return {"truth": key[0], "design": key[1], **_numbers(survey), **counts, "estimators": estimators}

    def __str__(self) -> str:
        title = printable(self.study.title)
        count = self.study.replicates
        lines = [f"{title}: {count:,} replicates. Percentages, with Monte Carlo errors."]
        for key, survey in self.surveys.iterrows():
            rows = [
                [printable(name), *(percent(row, column) for column in COLUMNS), shown(1000 * row["seconds"])]
                for name, row in self.measures.xs(key, level=SCENARIO).iterrows()
            ]
            sizes = f"{shown(survey['true_abundance'])} animals, {shown(survey['sightings'])} sightings"
            lines += ["", printable(f"{key[0]}, {key[1]}: {sizes}")]
            lines += text_table(["estimator", *COLUMNS.values(), "ms"], rows)
            if self.examples[key].times:
                lines += ["", *text_table(*self.time_rows(key))]
            if self.study.changes:
                lines += text_table(*self.power_rows(key))
        return "\n".join(lines)

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"Warning: {warning}" for warning in self.warnings)])

    def power_rows(self, scenario: tuple[str, str]) -> tuple[list[str], list[list[str]]]:
        """The header and the rows of one scenario's table of power, as text."""
        groups = self.power.xs(scenario, level=SCENARIO).groupby("estimator", sort=False)
        rows = [
            [printable(name), *(percent(row, "power") for _, row in own.iterrows())] for name, own in groups
        ]
        return ["power at", *(f"{100 * change:+.4g}%" for change in self.study.changes)], rows

    def time_rows(self, scenario: tuple[str, str]) -> tuple[list[str], list[list[str]]]:
        """The header and the rows of one scenario's table of times, as text, without the plug-in's."""
        rows = [
            [printable(name), printable(time), *(percent(row, column) for column in TIME_COLUMNS)]
            for (name, time), row in self.times.xs(scenario, level=SCENARIO).iterrows()
            if not name.endswith(PLUG_IN)
        ]
        return ["estimator", "time", *TIME_COLUMNS.values()], rows

    @property
    def _timed_rows(self) -> pd.DataFrame:
        if self.rows_by_time is None:
            raise InputError("No truth of the study has times. Use a fit over time as a truth.")
        return self.rows_by_time

    @cached_property
    def _first_surveys(self) -> pd.DataFrame:
        return self.rows[self.rows["change"].isna()]


def percent(row: pd.Series, measure: str) -> str:
    """A measure and its Monte Carlo error as percentages, such as "94.1 ± 0.7"."""
    value, error = (100 * row[key] for key in (measure, f"{measure}_error"))
    if np.isnan(value):
        return "-"
    form = "z.1f" if abs(value) < 1e4 else ".1e"
    return f"{value:{form}}" + ("" if np.isnan(error) else f" ± {error:{form}}")


def _table(found: dict[Any, dict[str, Measure]], levels: list[str]) -> pd.DataFrame:
    rows = [
        {
            name + suffix: value
            for name, pair in row.items()
            for suffix, value in zip(("", "_error"), pair, strict=True)
        }
        for row in found.values()
    ]
    return pd.DataFrame(rows, index=pd.MultiIndex.from_tuples(list(found), names=levels))


def _numbers(row: pd.Series) -> State:
    return {str(name): number(value) for name, value in row.items()}


def _cautions(rows: pd.DataFrame) -> list[str]:
    messages = []
    failures = rows["failure"][rows["failure"] != ""]
    if len(failures) > _MANY_FAILURES * len(rows):
        messages.append(
            f"{len(failures):,} of {len(rows):,} surveys gave no estimate ({failures.mode()[0]}). "
            "The other measures describe the rest, which may not be typical."
        )
    ratio = rows["abundance"] / rows["true_abundance"]
    if wild := int((ratio > _WILD).sum()):
        messages.append(
            f"{wild:,} estimate{'s are' if wild > 1 else ' is'} over {_WILD:g} times the truth (the worst is "
            f"replicate {rows['replicate'][ratio.idxmax()]}), so means are unstable. Read the medians too."
        )
    return messages
