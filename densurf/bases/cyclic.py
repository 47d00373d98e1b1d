"""A smooth that joins up at its ends, for the time of day, the day of the year or a bearing."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from densurf._support.arguments import takes_r_values
from densurf._support.errors import InputError, source_of
from densurf._support.state import State
from densurf.bases.columns import numbers
from densurf.bases.options import Names, column_names, require_positive, require_whole
from densurf.bases.periodic import periodic_penalty, periodic_splines
from densurf.bases.protocol import Domain
from densurf.bases.smooth import Smooth, centred_smooth
from densurf.bases.variants import Variants, resized


@dataclass(frozen=True)
class _Waves:
    on: tuple[str, ...]
    start: float
    period: float

    def combine(self, table: pd.DataFrame, coefficients: np.ndarray) -> np.ndarray:
        phase = (numbers(table, self.on)[:, 0] - self.start) / self.period
        return periodic_splines(phase, len(coefficients)) @ coefficients

    def to_state(self) -> State:
        return {"on": list(self.on), "start": self.start, "period": self.period}


@takes_r_values
@dataclass(frozen=True, kw_only=True)
class Cyclic:
    """A periodic cubic spline, for hours, days of the year or bearings: mgcv's `bs = "cc"`.

    Parameters
    ----------
    on : str
        The column to smooth over. Values beyond the cycle wrap round.
    k : int
        The number of evenly spaced knots, from 4. The last is the first.
    period : float, optional
        The length of a cycle that starts at 0.
    ends : pair of float, optional
        Where the cycle starts and ends, in place of `period`.

    Examples
    --------
    >>> hour = np.arange(240) % 24
    >>> calls = np.random.default_rng(1).poisson(np.exp(2 + np.cos(hour * np.pi / 12)))
    >>> plots = pd.DataFrame({"hour": hour, "calls": calls, "area": 1.0})
    >>> survey = densurf.read_survey(plots, transect="plot", response="calls", units="km")
    >>> fit = densurf.fit(survey, densurf.Cyclic(on="hour", period=24), family="poisson")
    >>> fit.smooth("cyclic(hour)", pd.DataFrame({"hour": [0, 12, 24]}))["effect"].round().tolist()
    [1.0, -1.0, 1.0]
    """

    name: ClassVar[str] = "cyclic"

    on: Names
    k: int = 10
    period: float | None = None
    ends: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "on", column_names(self, 1))
        require_whole(self, "k", self.k, 4)
        require_positive(self, "period")
        if self.period is not None and self.ends is not None:
            raise InputError("cyclic: `period` and `ends` say the same thing. Keep one of them.")
        if self.ends is not None and not (
            np.shape(self.ends) == (2,) and 0 < np.diff(self.ends)[0] < math.inf
        ):
            raise InputError(
                f"cyclic: `ends` must be two numbers, the smaller first, but it is {self.ends!r}."
            )

    def build(self, domain: Domain) -> Smooth:
        on = column_names(self)
        warnings = []
        values = numbers(domain.data, on)[:, 0]
        if self.period is not None:
            start, end = 0.0, self.period
        elif self.ends is not None:
            start, end = self.ends
        else:
            start, end = values.min(), values.max()
            warnings.append(
                f"cyclic: with no `period` or `ends`, the smallest and largest values of '{on[0]}', "
                f"{start:g} and {end:g}, are taken as the same point of the cycle."
            )
        if end == start or len(np.unique(np.round((values - start) / (end - start), 9) % 1)) < 3:
            raise InputError(
                f"{source_of(domain.data)}: '{on[0]}' takes fewer than three values around the cycle, too "
                "few for a smooth. Check the period, or put it in the formula as a factor."
            )
        waves = _Waves(on, float(start), float(end - start))
        penalty = np.diag(periodic_penalty(self.k - 1, 1.0))
        return centred_smooth(waves, domain.data, {"lambda": penalty}, warnings)

    def variants(self, term: Smooth) -> Variants:
        return {name: {"k": size} for name, size in resized(self.k, 4).items()}

    @classmethod
    def restore(cls, state: State) -> Smooth:
        waves = state["functions"]
        return Smooth.from_state(
            state, _Waves(tuple(waves["on"]), float(waves["start"]), float(waves["period"]))
        )
