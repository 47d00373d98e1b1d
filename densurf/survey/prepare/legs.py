"""Tracks of any kind, as straight legs flown or sailed on effort."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.survey.coordinates import ANGULAR, PLANAR, has
from densurf.survey.prepare.plane import Plane
from densurf.survey.prepare.times import seconds_in
from densurf.tables.columns import absent, as_labels, flags_in
from densurf.tables.findings import Findings
from densurf.tables.projection import DEGREES, along_geodesics, is_geographic, transform

ENDS = tuple(f"{name}_end" for name in (*PLANAR, *ANGULAR))
# A geodesic this long is straight on a survey's plane to within centimetres.
_STRAIGHT_METRES = 5_000.0


@dataclass(frozen=True, eq=False)
class Legs:
    """Legs in order along their transects.

    start, end: (legs, 2), on the plane. metres: their lengths on the ground.
    row: the position in the table of the record that holds along each.
    seconds: (legs, 2), when each starts and ends, or NaN; `time_kind` is as `seconds_in` gives it.
    """

    start: np.ndarray
    end: np.ndarray
    metres: np.ndarray
    row: np.ndarray
    seconds: np.ndarray
    time_kind: str | None

    def taken(self, which: np.ndarray) -> "Legs":
        parts = (self.start, self.end, self.metres, self.row, self.seconds)
        start, end, metres, row, seconds = (part[which] for part in parts)
        return Legs(start, end, metres, row, seconds, self.time_kind)


def transect_numbers(table: pd.DataFrame) -> np.ndarray:
    key = [name for name in ("Region.Label", "Transect.Label") if name in table]
    return table.groupby(key, sort=False, dropna=False).ngroup().to_numpy()


def read_legs(table: pd.DataFrame, plane: Plane, findings: Findings) -> tuple[Plane, Legs]:
    """The settled plane and the legs. Completes the table's labels."""
    import shapely

    on_effort = np.ones(len(table), bool)
    if "on_effort" in table:
        on_effort = flags_in(table, "on_effort", findings).to_numpy() == 1
    for name in (name for name in ("Region.Label", "Transect.Label") if name in table):
        remedy = "Give them a label, or mark them as off effort in a column 'on_effort'."
        findings.refuse(table, table[name].isna() & on_effort, f"'{name}' is missing", remedy)
        table[name] = table[name].ffill().bfill()
    plane, shapes = _lines_from_ends(table, plane, findings) or plane.shapes_of(table, findings)
    kinds = set(shapely.get_type_id(shapes).tolist())
    if not (kinds == {0} or kinds <= {1, 2, 5}):
        raise InputError(
            f"{source_of(table)}: tracks must be all lines or all points. Remove the other shapes."
        )
    if "Transect.Label" not in table:
        if kinds == {0}:
            raise InputError(absent(table, "Transect.Label", "telling which fixes to join"))
        table["Transect.Label"] = as_labels(table.index.to_series())
    if kinds == {0}:
        start, end, row, seconds, time_kind = _between_fixes(table, shapely.get_coordinates(shapes), findings)
    else:
        order = np.argsort(transect_numbers(table), kind="stable")
        parts, owner = shapely.get_parts(shapes[order], return_index=True)
        vertices, part = shapely.get_coordinates(parts, return_index=True)
        joined = part[:-1] == part[1:]
        start = vertices[:-1][joined]
        end = vertices[1:][joined]
        row = order[owner[part[1:][joined]]]
        seconds = np.full((len(row), 2), np.nan)
        time_kind = None
    findings.settle()
    legs = Legs(start, end, plane.metres_between(start, end), row, seconds, time_kind)
    return plane, legs.taken(on_effort[legs.row])


def bent_to_geodesics(legs: Legs, crs: str) -> Legs:
    """Long legs as several, which follow the shortest way over the ground."""
    steps = np.maximum(np.ceil(legs.metres / _STRAIGHT_METRES), 1).astype(int)
    long = legs.taken(np.repeat(np.arange(len(steps)), steps))
    count = np.repeat(steps, steps)
    step = np.arange(len(count)) - np.repeat(np.cumsum(steps) - steps, steps)
    first, second = (transform(points, crs, DEGREES) for points in (long.start, long.end))
    inner = transform(along_geodesics(first, second, step / count), DEGREES, crs)
    start = np.where((step == 0)[:, None], long.start, inner)
    end = np.where((step == count - 1)[:, None], long.end, np.roll(start, -1, axis=0))
    seconds = long.seconds[:, :1] + np.diff(long.seconds) * np.column_stack([step, step + 1]) / count[:, None]
    return Legs(start, end, long.metres / count, long.row, seconds, legs.time_kind)


def is_in_degrees(table: pd.DataFrame, plane: Plane) -> bool:
    crs = table.attrs.get("crs") or plane.crs
    return ("geometry" not in table and not has(table, PLANAR)) or (crs is not None and is_geographic(crs))


def _lines_from_ends(
    table: pd.DataFrame, plane: Plane, findings: Findings
) -> tuple[Plane, np.ndarray] | None:
    """A line for each row of a table that has `x_end` and `y_end`, or the same in degrees."""
    import shapely

    pair = next(
        (pair for pair in (PLANAR, ANGULAR) if has(table, (f"{pair[0]}_end", f"{pair[1]}_end"))), None
    )
    if pair is None:
        return None
    if not has(table, pair):
        raise InputError(absent(table, pair[pair[0] in table], "the start of a line"))
    ends = table[[f"{name}_end" for name in pair]].set_axis(list(pair), axis=1)
    both = pd.concat([table[list(pair)].astype(object), ends.astype(object)])
    both.attrs = dict(table.attrs)
    plane, points = plane.shapes_of(both, findings)
    return plane, shapely.linestrings(shapely.get_coordinates(points).reshape(2, -1, 2).transpose(1, 0, 2))


def _between_fixes(
    table: pd.DataFrame, points: np.ndarray, findings: Findings
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, str | None]:
    """Fixes are joined in order of time, or without dates in the order of their rows."""
    transect = transect_numbers(table)
    seconds, kind = (
        seconds_in(table, "time", findings) if "time" in table else (np.full(len(table), np.nan), None)
    )
    by_time = kind in ("number", "date")
    order = np.lexsort((seconds, transect)) if by_time else np.argsort(transect, kind="stable")
    first = order[:-1]
    second = order[1:]
    joined = (transect[first] == transect[second]) & (by_time | (second == first + 1))
    first, second = first[joined], second[joined]
    rows = np.arange(len(table))
    backwards = np.isin(rows, second[seconds[second] < seconds[first]])
    findings.refuse(table, backwards, "'time' goes backwards", "Sort the rows, or put the date in 'time'.")
    alone = ~np.isin(transect, transect[first])
    findings.warn(table, alone, "a transect has no two fixes in a row", "It gives no effort.")
    return points[first], points[second], first, np.column_stack([seconds[first], seconds[second]]), kind
