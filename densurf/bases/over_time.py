"""A copy of a term for each time, independent or linked, with parameters in common."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.errors import InputError, listed, source_of
from densurf._support.state import State
from densurf.bases.columns import has_columns, labels_of, level_codes, levels_of, numbers, numbers_everywhere
from densurf.bases.footprint import Footprint, require_room
from densurf.bases.options import require_choice
from densurf.bases.protocol import Basis, Domain
from densurf.bases.time_links import Autoregression, Gaps, Walk
from densurf.bases.traits import traits
from densurf.bases.wrapper import (
    Wrapper,
    constant,
    in_blocks,
    kronecker,
    reading,
    require_wrappable,
    restored_fields,
)
from densurf.engine.precision import Precision

_MOST_TIMES = 500

Correlation: TypeAlias = Literal["independent", "ar1", "random_walk"]
Steps: TypeAlias = Literal["calendar", "survey"]


@dataclass(frozen=True, eq=False)
class _Series(Wrapper):
    """The term's latent values at each of `times` in turn, then its unpenalised columns, which they share."""

    times: tuple[str, ...]
    link: Autoregression | Walk | None

    @cached_property
    def precision(self) -> Precision:
        inner = self.term.precision
        count = len(self.times)
        own = slice(len(inner.parameters))
        parameters = inner.parameters
        across = constant(np.ones(count))
        factors = tuple((count * power, reading(factor, own)) for power, factor in inner.factors)
        if self.link is not None:
            across, pivots = self.link.precision()
            parameters += self.link.parameters
            factors += ((float(inner.size), pivots),)
        return Precision(parameters, kronecker(across, reading(inner.combination, own)), factors)

    @property
    def unpenalised(self) -> int:
        return self.term.unpenalised

    def footprint(self, data: pd.DataFrame) -> Footprint:
        whole = super().footprint(data).copies(len(self.times), linked=self.link is not None)
        return (
            whole if self.link is None else replace(whole, matrices=whole.matrices * self.link.matrix_count)
        )

    def design(self, table: pd.DataFrame) -> sparse.csr_array:
        if self.link is None:
            codes = level_codes(table, self.column, self.times)
        else:
            parsed = table.assign(**{self.column: numbers(table, (self.column,))[:, 0]})
            codes = level_codes(parsed, self.column, self.times)
        inner = sparse.csr_array(self.term.design(table))
        size = self.term.precision.size
        return sparse.hstack(
            [in_blocks(inner[:, :size], codes, len(self.times)), inner[:, size:]], format="csr"
        )

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        inner = self.term.describe(theta[: len(self.term.precision.parameters)])
        return inner if self.link is None else inner | self.link.describe(theta)

    def to_state(self) -> State:
        return super().to_state() | {
            "times": list(self.times),
            "ar1": isinstance(self.link, Autoregression),
            "random_walk": isinstance(self.link, Walk),
            "by_survey": self.link is not None and self.link.gaps.step is None,
        }


@dataclass(frozen=True, kw_only=True)
class OverTime:
    """`term` at each value of the column `time` in the data or the grid: Q = Q_time x Q_term.

    Parameters
    ----------
    term : Basis
        The term to copy. Each time's mean belongs in the formula, as `factor(year)`.
    time : str
        The column of times.
    correlation : {"independent", "ar1", "random_walk"}
        Under "ar1" the copies are stationary, with a correlation of rho from one step to the next. Under
        "random_walk" the first is an ordinary draw of the term, and each step adds another.
    steps : {"calendar", "survey"}
        By "calendar", a step is the largest whole number that divides every gap, so that a year without a
        survey counts. By "survey", each gap is one step, as in sdmTMB.

    Examples
    --------
    >>> densurf.OverTime(term=densurf.SPDE(max_edge=20), time="year", correlation="ar1").steps
    'calendar'
    """

    name: ClassVar[str] = "over_time"

    term: Basis
    time: str
    correlation: Correlation = "independent"
    steps: Steps = "calendar"

    def __post_init__(self) -> None:
        require_wrappable(self, "time")
        require_choice(self, "correlation", get_args(Correlation))
        require_choice(self, "steps", get_args(Steps))

    def build(self, domain: Domain) -> _Series:
        surveyed = levels_of(domain.data, self.time)
        linked = self.correlation != "independent"
        times = surveyed
        if linked:
            times = tuple(labels_of(np.unique(numbers_everywhere(domain, (self.time,)))))
        elif has_columns(domain.grid, (self.time,)):
            times = tuple(sorted({*surveyed, *levels_of(domain.grid, self.time)}))
        if len(surveyed) < 2 or len(times) > _MOST_TIMES:
            remedy = "Group them, as into years or months"
            if len(surveyed) < 2:
                remedy = "Leave out `time` and `correlation`" if linked else "Leave out `time`"
            raise InputError(
                f"{source_of(domain.data)}: a term over time needs from 2 to {_MOST_TIMES} values of "
                f"'{self.time}', and there are {len(surveyed if len(surveyed) < 2 else times):,}. {remedy}."
            )
        if linked and self.steps == "survey":
            self._require_no_time_between(domain)
        term = self.term.build(domain)
        warnings = traits(term).warnings
        if len(times) > len(surveyed):
            warnings += (
                f"over_time: {len(times) - len(surveyed)} of the grid's values of '{self.time}' have no "
                f"data. The term there comes from {'the times around them' if linked else 'its prior'}.",
            )
        link = _link(times, self.correlation, self.steps)
        series = _Series(self.term.name, term, self.time, warnings, times, link)
        require_room([series.footprint(domain.data)])
        return series

    @classmethod
    def restore(cls, state: State) -> _Series:
        times = tuple(state["times"])
        correlation = next((name for name in ("ar1", "random_walk") if state.get(name)), "independent")
        link = _link(times, correlation, "survey" if state.get("by_survey") else "calendar")
        return _Series(*restored_fields(state), times, link)

    def _require_no_time_between(self, domain: Domain) -> None:
        """Such a time would add a step between two surveys, so the grid would change the model."""
        surveyed = numbers(domain.data, (self.time,))
        others = np.setdiff1d(numbers_everywhere(domain, (self.time,)), surveyed)
        if (between := others[(surveyed.min() < others) & (others < surveyed.max())]).size:
            raise InputError(
                f"over_time: the grid has '{self.time}' = {listed(list(labels_of(between)))} between two "
                'surveys, which steps = "survey" puts one step apart. Use steps = "calendar", or leave those '
                "times out of the grid."
            )


def _link(times: tuple[str, ...], correlation: str, steps: str) -> Autoregression | Walk | None:
    if correlation == "independent":
        return None
    values = np.array(times, dtype=float)
    gaps = Gaps.by_survey(values) if steps == "survey" else Gaps.by_calendar(values)
    return Autoregression(gaps) if correlation == "ar1" else Walk(gaps)
