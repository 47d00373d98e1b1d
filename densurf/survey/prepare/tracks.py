"""Cutting transect lines or GPS fixes into segments."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, announce, source_of, suggest
from densurf.survey.coordinates import POSITIONS
from densurf.survey.prepare.legs import (
    ENDS,
    Legs,
    bent_to_geodesics,
    is_in_degrees,
    read_legs,
    transect_numbers,
)
from densurf.survey.prepare.plane import Plane, positive
from densurf.survey.prepare.times import times_from
from densurf.tables.columns import LABELS, absent, find_column, is_numeric, require_columns
from densurf.tables.findings import Findings
from densurf.tables.read import read_table, require_rows
from densurf.tables.source import TableSource, check_size

_NAMES = (*POSITIONS, *ENDS, "time", "on_effort", "Effort")
_SUMMARIES = ("mean", "record_mean", "mode", "min", "max", "first")
_REMAINDERS = ("join", "nearest", "spread")


def cut_segments(
    tracks: TableSource,
    *,
    length: float,
    units: str | Mapping[str, str],
    crs: Any = None,
    remainder: Literal["join", "nearest", "spread"] = "join",
    summaries: Mapping[str, str] | None = None,
    max_gap: float | None = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Cut each stretch of effort, from its start, into segments of one length.

    Parameters
    ----------
    tracks : table or path
        GPS fixes or waypoints, with `Transect.Label`, a position, and optionally `time` and `on_effort`. A
        row's values hold until the next. Or lines, as shapes or with `x_end` and `y_end` (`longitude_end` and
        `latitude_end`). Dates have the year first, and a time with no zone is UTC.
    length : float
        That of a segment, in the unit of effort.
    units : str or dict
        One length for everything ("m", "km", "nmi", "mi", "ft" or "cm"), or one each for "coordinates",
        "effort", "distance" and "area".
    crs : optional
        The plane to work in, as anything that pyproj takes. Without it, degrees are projected to an
        equal-area plane centred on the data.
    remainder : {"join", "nearest", "spread"}
        "join" adds what is left to the last segment, as Ferguson, Conn and Thorson did. "nearest" does so
        only if it is under half of `length`. "spread" makes a stretch's segments equal.
    summaries : dict, optional
        How to sum up each column over a segment: "mean" (by length; the default for numbers), "record_mean"
        (each record equally), "mode" (the value held longest; the default for text), "min", "max" or "first".
    max_gap : float, optional
        Fixes further apart than this, in the unit of effort, are not joined.
    columns : dict, optional
        From densurf's names to the table's, such as `{"Transect.Label": "leg"}`.

    Returns
    -------
    pandas.DataFrame
        One row a segment: labels, the middle's position, `Effort` on the ground, times, covariates, and the
        line itself as `geometry`. Its `attrs` carry the units and the crs to the later steps.

    Examples
    --------
    >>> ends = {"x": [0, 10], "y": [0, 0], "x_end": [0, 10], "y_end": [20, 20]}
    >>> lines = pd.DataFrame({"Transect.Label": ["A", "B"], **ends})
    >>> segments = densurf.cut_segments(lines, length=5, units="km")
    >>> segments["Effort"].round(6).tolist()
    [5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0]
    """
    if remainder not in _REMAINDERS:
        raise InputError(f"remainder: {remainder!r} is not an option. {suggest(str(remainder), _REMAINDERS)}")
    table = read_table(tracks, role="tracks", names=_NAMES, columns=columns)
    require_rows(table)
    findings = Findings(warnings=list(table.attrs.get("warnings", ())))
    plane = Plane.of(table, units, crs)
    metres = plane.units.metres("effort")
    in_degrees = is_in_degrees(table, plane)
    target = positive(length, "length") * metres
    plane, legs = read_legs(table, plane, findings)
    if max_gap is not None:
        legs = legs.taken(legs.metres <= positive(max_gap, "max_gap") * metres)
    elif len(np.unique(legs.row)) == len(legs.row) and not any(name in table for name in ENDS):
        _warn_of_gaps(table, legs, target, findings)
    legs = legs.taken(legs.metres > 0)
    if not len(legs.row):
        raise InputError(f"{source_of(table)}: there is no track on effort. Check its positions and labels.")
    check_size(f"{source_of(table)}, cut at that length", int(legs.metres.sum() / target))
    if in_degrees and plane.crs is not None:
        legs = bent_to_geodesics(legs, plane.crs)

    transect = transect_numbers(table)[legs.row]
    apart = np.linalg.norm(legs.start[1:] - legs.end[:-1], axis=1) * plane.units.metres("coordinates")
    starts_stretch = np.append(True, (apart > 0.01) | (np.diff(transect) != 0))
    pieces = _Pieces(legs, _cuts(legs.metres, starts_stretch, target, remainder))
    segments = _labels(table, legs.row[pieces.leg[pieces.first]])
    segments = segments.assign(**plane.positions(pieces.middles()), Effort=np.diff(pieces.cuts) / metres)
    if legs.time_kind is not None:
        start, end = pieces.at(legs.seconds[:, :1], legs.seconds[:, 1:])
        start, end = start[pieces.first, 0], end[pieces.last, 0]
        for name, seconds in (("time", (start + end) / 2), ("time_start", start), ("time_end", end)):
            segments[name] = times_from(seconds, legs.time_kind)
    held = pd.DataFrame({"segment": pieces.segment, "row": legs.row[pieces.leg], "weight": pieces.metres})
    held = held.groupby(["segment", "row"], sort=False, as_index=False).sum()
    for name, summary in _summaries(table, summaries or {}, legs.time_kind is not None).items():
        values = _summarised(table[name].iloc[held["row"]].reset_index(drop=True), held, summary)
        segments[name] = values.reindex(segments.index)
    segments["geometry"] = pieces.lines()
    announce(findings.warnings)
    return plane.stamp(segments)


class _Pieces:
    """The legs, split wherever a segment ends. `cuts` are in metres along all the legs, end to end."""

    def __init__(self, legs: Legs, cuts: np.ndarray) -> None:
        self.legs, self.cuts = legs, cuts
        self.along = np.append(0.0, np.cumsum(legs.metres))
        marks = np.union1d(self.along, cuts)
        # A cut that falls on a fix to within rounding must not leave a speck of the next record behind.
        real = np.diff(marks) > 1e-7 * np.diff(cuts).min()
        self.begin = marks[:-1][real]
        self.end = marks[1:][real]
        self.metres = self.end - self.begin
        self.leg = np.searchsorted(self.along, self.begin, "right") - 1
        self.segment = np.searchsorted(cuts, self.begin, "right") - 1
        self.first = np.flatnonzero(np.append(True, np.diff(self.segment)))
        self.last = np.append(self.first[1:], len(self.segment)) - 1

    def at(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values known at the ends of the legs, (legs, k), at the two ends of each piece."""
        return self._along(start, end, self.leg, self.begin), self._along(start, end, self.leg, self.end)

    def middles(self) -> np.ndarray:
        middle = (self.cuts[:-1] + self.cuts[1:]) / 2
        return self._along(self.legs.start, self.legs.end, np.searchsorted(self.along, middle) - 1, middle)

    def lines(self) -> np.ndarray:
        import shapely

        start, end = self.at(self.legs.start, self.legs.end)
        vertices = np.insert(start, self.last + 1, end[self.last], axis=0)
        return shapely.linestrings(
            vertices, indices=np.insert(self.segment, self.last + 1, self.segment[self.last])
        )

    def _along(self, start: np.ndarray, end: np.ndarray, leg: np.ndarray, metres: np.ndarray) -> np.ndarray:
        fraction = (metres - self.along[leg]) / self.legs.metres[leg]
        return start[leg] + fraction[:, None] * (end[leg] - start[leg])


def _cuts(metres: np.ndarray, starts_stretch: np.ndarray, target: float, remainder: str) -> np.ndarray:
    bounds = np.append(0.0, np.cumsum(metres))[np.append(starts_stretch, True)]
    lengths = np.diff(bounds)
    counts = np.floor(lengths / target + (1e-9 if remainder == "join" else 0.5)).clip(1).astype(int)
    steps = lengths / counts if remainder == "spread" else np.full(len(counts), target)
    order = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.unique(np.append(np.repeat(bounds[:-1], counts) + order * np.repeat(steps, counts), bounds[-1]))


def _labels(table: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """Each segment is named for its transect and its place along it, and for its stratum if need be."""
    key = [name for name in ("Region.Label", "Transect.Label") if name in table]
    labels = table[key].iloc[rows].reset_index(drop=True)
    stem = labels["Transect.Label"]
    if labels.drop_duplicates()["Transect.Label"].duplicated().any():
        stem = labels["Region.Label"] + "-" + stem
    labels.insert(0, "Sample.Label", stem + "-" + (stem.groupby(stem).cumcount() + 1).astype(str))
    return labels


def _warn_of_gaps(table: pd.DataFrame, legs: Legs, target: float, findings: Findings) -> None:
    moving = legs.metres[legs.metres > 0]
    if len(moving):
        jumps = legs.row[legs.metres > max(20 * np.median(moving), target)]
        findings.warn(
            table,
            np.isin(np.arange(len(table)), jumps),
            "the next fix is over 20 times the usual distance away",
            "The jump counts as effort. If it is a break in the search or a bad fix, set max_gap.",
        )


def _summaries(table: pd.DataFrame, given: Mapping[str, str], timed: bool) -> dict[str, str]:
    own = {*LABELS, *_NAMES, "geometry"} - (set() if timed else {"time"})
    summaries = {name: "mean" if is_numeric(table[name]) else "mode" for name in table if name not in own}
    for name, summary in given.items():
        found = find_column(table[list(summaries)], name)
        if found is None:
            raise InputError(absent(table[list(summaries)], name, "summaries"))
        if summary not in _SUMMARIES:
            raise InputError(f"summaries: {summary!r} is not a summary. {suggest(str(summary), _SUMMARIES)}")
        if summary not in ("mode", "first") and not is_numeric(table[found]):
            known = table[found].notna()
            table[found] = require_columns(table[known], [found], f"the {summary}", numeric=True)[found]
        summaries[found] = summary
    # The commonest value would hide the stray text that keeps such a column from being numbers.
    for name in (name for name in summaries if not any(find_column(table, other) == name for other in given)):
        require_columns(table[table[name].notna()], [name], "a summary")
    return summaries


def _summarised(values: pd.Series, held: pd.DataFrame, summary: str) -> pd.Series:
    """A covariate by segment, from its value on each record `held` there. Missing values are passed over."""
    known = values.notna()
    values = values[known]
    segment = held["segment"][known]
    weight = held["weight"][known] if summary != "record_mean" else pd.Series(1.0, index=values.index)
    if summary == "mode":
        totals = (
            weight.groupby([segment, values.rename("value")], sort=False, observed=True).sum().reset_index()
        )
        longest = totals.sort_values("weight", ascending=False, kind="stable").drop_duplicates("segment")
        return longest.set_index("segment")["value"]
    if summary in ("mean", "record_mean"):
        # Averaging about the first value keeps a constant, such as the year, exact.
        first = values.groupby(segment).transform("first")
        shift = ((values - first) * weight).groupby(segment).sum() / weight.groupby(segment).sum()
        return first.groupby(segment).first() + shift
    return values.groupby(segment).agg(summary)
