"""Moving and fixed observers, as short watches that each keep one field of view."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.survey.prepare.legs import Legs, read_legs
from densurf.survey.prepare.outlines import marked_with_its_plane, positions_beside, require_plane
from densurf.survey.prepare.plane import Plane, positive
from densurf.survey.prepare.times import seconds_in
from densurf.survey.prepare.views import Views
from densurf.tables.columns import flags_in, require_columns
from densurf.tables.findings import Findings
from densurf.tables.source import check_size

_STEPS_IN_RADIUS = 8
"""A track is followed in steps of this fraction of the radius, and nearer positions than that are merged."""


@dataclass(frozen=True, eq=False)
class Watches:
    """Each watch's `row` of the table, its position `view` among the `views`, and its `spans` (watches, 2).

    `kind` is that of the times, as `seconds_in` gives it. `efficiency` has a value for each row.
    """

    table: pd.DataFrame
    row: np.ndarray
    spans: np.ndarray
    kind: str
    views: Views
    view: np.ndarray
    efficiency: np.ndarray

    def columns(self, names: Sequence[str]) -> pd.DataFrame:
        """Some columns of the rows that have watches."""
        return require_columns(self.table.iloc[np.unique(self.row)], names, "by", factors=names)


def per_hour(kind: str | None) -> float:
    """Times that are plain numbers keep their own unit."""
    return 1.0 if kind == "number" else 3600.0


def along_tracks(
    table: pd.DataFrame, cells: pd.DataFrame, radius: float | None, longest: float | None, findings: Findings
) -> Watches:
    """From GPS fixes. Those more than `longest` hours apart are not joined."""
    plane = Plane.of(cells, table.attrs.get("units"), None)
    require_plane(table, cells, plane)
    legs = read_legs(marked_with_its_plane(table), plane, findings)[1]
    if legs.time_kind is None:
        raise InputError(f"{source_of(table)}: lines have no times along them. Give the fixes themselves.")
    legs = _without_pauses(table, legs, longest, findings)
    if not len(legs.row):
        raise InputError(f"{source_of(table)}: there is no time on effort. Check its times and labels.")
    radii = _radii(table, legs.row, radius, findings)
    efficiency = _efficiency(table, legs.row, findings)
    findings.settle()
    lengths = np.linalg.norm(legs.end - legs.start, axis=1)
    steps = np.maximum(np.ceil(_STEPS_IN_RADIUS * lengths / radii[legs.row]), 1)
    check_size(f"{source_of(table)}, followed at that radius", int(steps.sum()))
    leg = np.repeat(np.arange(len(steps)), steps.astype(int))
    step = np.arange(len(leg)) - (np.cumsum(steps) - steps)[leg]
    shares = (step[:, None] + [0, 1]) / steps[leg, None]
    spans = legs.seconds[leg, :1] + shares * np.diff(legs.seconds)[leg]
    centres = legs.start[leg] + shares.mean(axis=1, keepdims=True) * (legs.end - legs.start)[leg]
    views, view = _merged(centres, radii[legs.row[leg]], (np.diff(legs.seconds)[:, 0] / steps)[leg])
    return Watches(table, legs.row[leg], spans, str(legs.time_kind), views, view, efficiency)


def at_stations(
    table: pd.DataFrame, cells: pd.DataFrame, radius: float | None, findings: Findings
) -> Watches:
    """From a row for each spell that a fixed observer kept."""
    centres = positions_beside(table, cells, findings)
    (start, kind), (end, other) = (seconds_in(table, name, findings) for name in ("time_start", "time_end"))
    if kind != other:
        raise InputError(f"{source_of(table)}: write 'time_start' and 'time_end' in the same way.")
    findings.refuse(table, end < start, "'time_end' is before 'time_start'", "Correct it, or add the dates.")
    rows = np.arange(len(table))
    if "on_effort" in table:
        rows = np.flatnonzero(flags_in(table, "on_effort", findings) == 1)
    if not (end > start)[rows].any() and not findings.problems:
        raise InputError(f"{source_of(table)}: there is no time on effort. Check its times.")
    radii = _radii(table, rows, radius, findings)
    efficiency = _efficiency(table, rows, findings)
    bearing = np.zeros(len(table))
    angle = np.full(len(table), 360.0)
    if "bearing" in table or "angle" in table:
        bearing, angle = (_numbers(table, rows, name, 360.0) for name in ("bearing", "angle"))
        remedy = "Give the whole width of the view, in degrees."
        findings.refuse(table, (angle <= 0) | (angle > 360), "'angle' is not above 0 and up to 360", remedy)
    findings.settle()
    described = np.column_stack([centres, radii, bearing, angle])[rows]
    distinct, view = np.unique(described, axis=0, return_inverse=True)
    views = Views(distinct[:, :2], *distinct[:, 2:].T)
    return Watches(table, rows, np.column_stack([start, end])[rows], kind, views, view.ravel(), efficiency)


def _without_pauses(table: pd.DataFrame, legs: Legs, longest: float | None, findings: Findings) -> Legs:
    legs = legs.taken(np.diff(legs.seconds)[:, 0] > 0)
    hours = np.diff(legs.seconds)[:, 0] / per_hour(legs.time_kind)
    if longest is not None:
        return legs.taken(hours <= positive(longest, "max_interval"))
    if len(hours):
        findings.warn(
            table,
            np.isin(np.arange(len(table)), legs.row[hours > 20 * np.median(hours)]),
            "the next fix is over 20 times the usual interval later",
            "The wait counts as effort. If it is a break in the search, set max_interval.",
        )
    return legs


def _merged(centres: np.ndarray, radius: np.ndarray, seconds: np.ndarray) -> tuple[Views, np.ndarray]:
    """One view for the watches in each small square, at their mean position, and each watch's view."""
    squares = np.floor((centres - centres.min(axis=0)) * _STEPS_IN_RADIUS / radius[:, None])
    view = pd.DataFrame(np.column_stack([squares, radius])).groupby([0, 1, 2]).ngroup().to_numpy()
    x, y, own = (
        np.bincount(view, seconds * each) / np.bincount(view, seconds) for each in (*centres.T, radius)
    )
    return Views(np.column_stack([x, y]), own, np.zeros(len(own)), np.full(len(own), 360.0)), view


def _radii(table: pd.DataFrame, rows: np.ndarray, radius: float | None, findings: Findings) -> np.ndarray:
    if "radius" in table:
        radii = _numbers(table, rows, "radius", 1.0)
        findings.refuse(table, radii <= 0, "'radius' is not above zero", "Correct it, or mark it off effort.")
        return radii
    if radius is None:
        raise InputError(
            f"{source_of(table)}: how far its observers see is not given. Set radius, in the unit of the "
            "coordinates, or add a column 'radius'."
        )
    return np.full(len(table), positive(radius, "radius"))


def _efficiency(table: pd.DataFrame, rows: np.ndarray, findings: Findings) -> np.ndarray:
    efficiency = _numbers(table, rows, "efficiency", 1.0) if "efficiency" in table else np.ones(len(table))
    findings.refuse(table, efficiency < 0, "'efficiency' is negative", "Correct it.")
    return efficiency


def _numbers(table: pd.DataFrame, rows: np.ndarray, name: str, elsewhere: float) -> np.ndarray:
    """A column that only the rows on effort need."""
    values = np.full(len(table), elsewhere)
    rows = np.unique(rows)
    values[rows] = require_columns(table.iloc[rows], [name], "a field of view", numeric=True)[name]
    return values
