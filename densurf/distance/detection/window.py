"""Which sightings a detection function describes: truncation, bins and the observers' roles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, rows_of, source_of, suggest
from densurf.survey.sightings import is_double_observer
from densurf.survey.survey import Survey

Observers: TypeAlias = Literal["trial", "independent"]
_SLACK = 1e-9
"""Distances this close, relative to the truncation, are the same: a change of units must not move one."""


def sighting_table(survey: Survey) -> pd.DataFrame:
    """The sightings of a survey that must have some."""
    if survey.observations is None:
        raise InputError("The survey has no table of sightings. Give it `observations` or a `flatfile`.")
    return survey.observations


def recorded_limits(observations: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each sighting's nearest and farthest possible distance, equal where it was measured exactly."""
    distance, begin, end = (
        observations[name].to_numpy(float) if name in observations else np.full(len(observations), np.nan)
        for name in ("distance", "distbegin", "distend")
    )
    binned = np.isfinite(begin) & ~np.isnan(end)
    return np.where(binned, begin, distance), np.where(binned, end, distance)


def observer_records(observations: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The observer (1 or 2) of each row, and whether that observer saw the object."""
    source = source_of(observations)
    columns = []
    for name, allowed in (("observer", (1, 2)), ("detected", (0, 1))):
        if name not in observations:
            raise InputError(
                f"{source}: double-observer data need a column '{name}'. Give each object one row for each "
                "observer, with `observer` 1 or 2 and `detected` 1 or 0."
            )
        values = pd.to_numeric(observations[name].astype(object), errors="coerce").to_numpy(float)
        wrong = ~np.isin(values, allowed)
        if wrong.any():
            raise InputError(
                f"{source}: column '{name}' is not {allowed[0]} or {allowed[1]} in "
                f"{rows_of(observations, wrong)}. Recode it."
            )
        columns.append(values)
    return columns[0].astype(np.int64), columns[1] == 1


def object_codes(observations: pd.DataFrame) -> np.ndarray:
    """A number from 0 for each object, shared by its observers' rows."""
    return pd.factorize(observations["object"])[0]


@dataclass(frozen=True)
class Window:
    """Distances from `left` to `right`, perhaps cut into `bins`, as seen by `observers`."""

    left: float
    right: float
    bins: tuple[float, ...] | None
    observers: Observers | None

    @classmethod
    def choose(
        cls,
        observations: pd.DataFrame,
        truncation: tuple[float | str | None, float | str | None],
        bins: Sequence[float] | None,
        observers: Observers | None,
    ) -> "Window":
        """Turn the user's left and right truncation into distances, and check them against the data."""
        if observers not in (None, "trial", "independent"):
            advice = suggest(str(observers), ("trial", "independent"))
            raise InputError(f"observers = '{observers}' is not a configuration. {advice}")
        seen = observations[seen_once(observations, observers)]
        lower, upper = recorded_limits(seen)
        if not np.isfinite(lower).any():
            raise InputError(
                f"{source_of(observations)}: there are no sightings with a distance, so no detection "
                "function can be fitted."
            )
        edges = None if bins is None else _checked_edges(bins)
        left = _distance(truncation[0] or 0.0, "left_truncation", lower, upper)
        if truncation[1] is None:
            right = float(upper[np.isfinite(upper)].max(initial=0.0)) if edges is None else edges[-1]
        else:
            right = _distance(truncation[1], "truncation", lower, upper)
        if edges is not None:
            left = left or edges[0]
        if not 0 <= left < right < np.inf:
            raise InputError(
                f"The distances must run from 0 <= left_truncation < truncation, but these are {left:g} and "
                f"{right:g}. Give both in the survey's unit of distance."
            )
        if edges is not None:
            edges = _edges_between(edges, left, right)
        return cls(left, right, edges, observers)

    def covers(self, observations: pd.DataFrame) -> np.ndarray:
        """Which rows lie between the truncation distances. A bin that one of them cuts is refused."""
        lower, upper = recorded_limits(observations)
        slack = _SLACK * self.right
        if np.isnan(lower).any():
            raise InputError(
                f"{source_of(observations)}: column 'distance' is empty in "
                f"{rows_of(observations, np.isnan(lower))}. Give each sighting a distance or a bin."
            )
        for edge in (self.left, self.right, *(self.bins or ())):
            cut = (lower < edge - slack) & (upper > edge + slack)
            if cut.any():
                raise InputError(
                    f"{source_of(observations)}: the distance {edge:g} falls inside the bin (distbegin to "
                    f"distend) of {rows_of(observations, cut)}. Truncate and cut only at the edges of bins."
                )
        return (lower >= self.left - slack) & (upper <= self.right + slack)

    def within(self, observations: pd.DataFrame) -> np.ndarray:
        """The rows that count: inside the truncation, and one for each object."""
        within = seen_once(observations, self.observers)
        within[within] = self.covers(observations[within])
        return within

    def limits(self, observations: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """`recorded_limits`, widened to the bins. A distance on an edge goes to the nearer bin."""
        lower, upper = np.clip(recorded_limits(observations), self.left, self.right)
        if self.bins is None:
            return lower, upper
        edges = np.array(self.bins)
        index = np.searchsorted(edges[1:-1], upper - _SLACK * self.right)
        return edges[index], edges[index + 1]


def seen_once(observations: pd.DataFrame, observers: Observers | None) -> np.ndarray:
    """One row for each object that the observers who count saw, as a mask."""
    if observers is None:
        if is_double_observer(observations):
            if observations.duplicated("object").any():
                raise InputError(
                    f"{source_of(observations)}: objects have a row for each of two observers. Set observers "
                    '= "independent" if each searched unaware of the other, or "trial" if observer 2 set up '
                    "trials for observer 1."
                )
            return observer_records(observations.assign(observer=1))[1]
        return np.ones(len(observations), dtype=bool)
    observer, detected = observer_records(observations)
    rows = np.flatnonzero(detected & ((observer == 1) | (observers == "independent")))
    rows = rows[np.argsort(observer[rows], kind="stable")]
    first = np.unique(object_codes(observations)[rows], return_index=True)[1]
    return np.isin(np.arange(len(observations)), rows[first])


def _distance(given: float | str, name: str, lower: np.ndarray, upper: np.ndarray) -> float:
    """A distance, or the quantile that leaves out a percentage of the sightings."""
    text = str(given).strip()
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        raise InputError(
            f"{name} = '{given}' is neither a distance nor a percentage such as \"5%\"."
        ) from None
    if not text.endswith("%"):
        return number
    if not 0 <= number < 100:
        raise InputError(f"{name} = '{given}' must be at least 0% and under 100%.")
    if np.any(upper > lower):
        raise InputError(
            f"{name} = '{given}' needs exact distances, and these are binned. Give a bin's edge."
        )
    if name == "truncation":
        return float(np.nanquantile(lower, 1 - number / 100))
    return float(np.nanquantile(lower, number / 100)) if number else 0.0


def _checked_edges(bins: Sequence[float]) -> tuple[float, ...]:
    try:
        edges = np.array(bins, dtype=float)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
        raise InputError(f"bins = {bins} must be two or more rising edges, such as [0, 0.2, 0.5, 1].")
    return tuple(edges.tolist())


def _edges_between(edges: tuple[float, ...], left: float, right: float) -> tuple[float, ...]:
    slack = _SLACK * right
    for name, limit in (("left_truncation", left), ("truncation", right)):
        if min(abs(edge - limit) for edge in edges) > slack:
            raise InputError(
                f"{name} = {limit:g} is not one of the edges in bins = {list(edges)}. Make it one: the bins "
                "must cover all of the distances between the truncations."
            )
    return (left, *(edge for edge in edges if left + slack < edge < right - slack), right)
