"""A random walk over the values of an ordered covariate, such as the year."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from densurf._support.arguments import takes_r_values
from densurf._support.errors import InputError, rows_of, source_of
from densurf._support.state import State
from densurf.bases.columns import numbers, numbers_everywhere
from densurf.bases.options import Names, column_names
from densurf.bases.protocol import Domain
from densurf.bases.smooth import Smooth, centred_smooth

_MOST_STEPS = 1000


@dataclass(frozen=True, eq=False)
class _Ramps:
    """The constant, then for order 1 a ramp over each step, and for order 2 a hinge at each step's start."""

    on: tuple[str, ...]
    knots: np.ndarray
    order: int

    def combine(self, table: pd.DataFrame, coefficients: np.ndarray) -> np.ndarray:
        values = numbers(table, self.on)[:, 0]
        knots = self.knots
        beyond = (values < knots[0]) | (values > knots[-1])
        if beyond.any():
            raise InputError(
                f"{source_of(table)}: '{self.on[0]}' lies beyond its random walk, from {knots[0]:g} to "
                f"{knots[-1]:g}, in {rows_of(table, beyond)}. Put these values in the grid before fitting."
            )
        hinges = np.maximum(knots[:, None] - knots[:-1], 0)
        steps = np.minimum(hinges / np.diff(knots), 1) if self.order == 1 else hinges / np.ptp(knots)
        at_knots = coefficients[0] + steps @ coefficients[1:]
        left = np.minimum(np.searchsorted(knots, values, side="right"), len(knots) - 1) - 1
        share = ((values - knots[left]) / np.diff(knots)[left])[:, None]
        return (1 - share) * at_knots[left] + share * at_knots[left + 1]

    def to_state(self) -> State:
        return vars(self) | {"on": list(self.on)}


@takes_r_values
@dataclass(frozen=True, kw_only=True)
class RandomWalk:
    """A walk over the distinct values of `on` in the data and the grid, and linear between them.

    Its changes are independent, with variances in proportion to the gaps that they span. It sums to zero over
    the data.

    Parameters
    ----------
    on : str
        A column of ordered numbers, such as years.
    order : {1, 2}
        Whether the level or the slope changes. Order 2 leaves the linear trend as a fixed effect.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> list(densurf.fit(survey, densurf.RandomWalk(on="y"), detection=detection).terms)
    ['random_walk(y)']
    """

    name: ClassVar[str] = "random_walk"

    on: Names
    order: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "on", column_names(self, 1))
        if self.order not in (1, 2):
            raise InputError(f"random_walk: `order` must be 1 or 2, but it is {self.order!r}.")

    def build(self, domain: Domain) -> Smooth:
        on = column_names(self)
        knots = np.unique(numbers_everywhere(domain, on))
        if len(np.unique(numbers(domain.data, on))) <= self.order:
            raise InputError(
                f"{source_of(domain.data)}: a random walk of order {self.order} needs at least "
                f"{self.order + 1} distinct values of '{on[0]}'. Put it in the formula instead."
            )
        if len(knots) > _MOST_STEPS:
            raise InputError(
                f"{source_of(domain.data)}: '{on[0]}' has {len(knots):,} distinct values, and a random walk "
                f"may have {_MOST_STEPS:,}. Round them, or use thin_plate."
            )
        gaps = np.diff(knots) / np.ptp(knots)
        spans = gaps if self.order == 1 else (gaps[:-1] + gaps[1:]) / 2
        penalty = np.diag(np.concatenate([np.zeros(self.order), 1 / spans]))
        smooth = centred_smooth(_Ramps(on, knots, self.order), domain.data, {"lambda": penalty})
        return replace(smooth, truncated=False)

    @classmethod
    def restore(cls, state: State) -> Smooth:
        steps = state["functions"]
        smooth = Smooth.from_state(state, _Ramps(tuple(steps["on"]), steps["knots"], int(steps["order"])))
        return replace(smooth, truncated=False)
