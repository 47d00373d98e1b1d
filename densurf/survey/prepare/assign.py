"""Placing sightings on segments, and their perpendicular distances."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from densurf._support.errors import InputError, announce, source_of, suggest
from densurf.survey.coordinates import POSITIONS, is_located
from densurf.survey.prepare.plane import Plane, positive
from densurf.survey.prepare.times import seconds_in
from densurf.survey.sightings import SIGHTING_COLUMNS
from densurf.survey.survey import Transect
from densurf.tables.columns import absent, quoted, remove
from densurf.tables.findings import Findings
from densurf.tables.read import read_table, require_rows
from densurf.tables.source import TableSource
from densurf.tables.units import Units

_EARTH_RADIUS_METRES = 6_371_008.8


def perpendicular_distance(
    *,
    radial: ArrayLike | None = None,
    angle: ArrayLike = 90.0,
    altitude: ArrayLike | None = None,
    declination: ArrayLike | None = None,
    units: str | None = None,
) -> np.ndarray:
    """Distances from the trackline, from ranges or declinations and bearings.

    Parameters
    ----------
    radial : array, optional
        The range to each sighting.
    angle : array
        Its bearing from the heading, in degrees to either side. The default is abeam.
    altitude, declination : array, optional
        In place of `radial`, the observer's height and the angle below the horizontal, in degrees. The range
        is then along a spherical Earth.
    units : str, optional
        The unit of `altitude`, which the Earth's curvature needs.

    Returns
    -------
    numpy.ndarray
        The distances, in the unit of `radial` or `altitude`.

    Examples
    --------
    >>> densurf.perpendicular_distance(radial=[500, 800], angle=[30, -90]).round().tolist()
    [250.0, 800.0]
    >>> densurf.perpendicular_distance(altitude=300, declination=[45], units="m").round().tolist()
    [300.0]
    """
    if (radial is None) == (altitude is None) or (altitude is None) != (declination is None):
        raise InputError("Give either radial, or altitude and declination, with an angle unless it is abeam.")
    try:
        given = np.asarray(radial if altitude is None else altitude, float)
        bearing, dip = np.radians(np.asarray(angle, float)), np.radians(np.asarray(declination, float))
        np.broadcast(given, bearing, dip)
    except (TypeError, ValueError):
        raise InputError(
            "Ranges, heights and angles must be numbers, and as many of each. Correct them."
        ) from None
    if (given < 0).any():
        raise InputError(f"A range or height is negative ({quoted(given[given < 0])}). Correct it.")
    if altitude is not None:
        radius = _EARTH_RADIUS_METRES / Units.declared(units).metres("distance")
        sine = (1 + given / radius) * np.cos(dip)
        if (wrong := (sine > 1) | (dip <= 0) | (dip > np.pi / 2)).any():
            angles = np.degrees(np.broadcast_to(dip, wrong.shape)[wrong]).round(6)
            raise InputError(
                f"A declination ({quoted(angles)}) is not between the horizon and 90. Correct it."
            )
        given = radius * np.maximum(np.arcsin(sine) + dip - np.pi / 2, 0.0)
    return given * np.abs(np.sin(bearing))


def assign_sightings(
    sightings: TableSource,
    segments: TableSource,
    *,
    transect: Transect = "line",
    max_distance: float | None = None,
    units: str | Mapping[str, str] | None = None,
    crs: Any = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Give each sighting its segment's labels and, if it has none, a `distance` from its position.

    A sighting goes to the segment that was being searched at its `time`, if both tables have times, and
    otherwise to the nearest. In either case it stays on its own `Transect.Label`, if it has one.

    Parameters
    ----------
    sightings : table or path
        One row a sighting, with a position, a time or both.
    segments : table or path
        From `cut_segments`, whose units and crs are used. Or a table of lines, of points or of plots'
        polygons.
    transect : {"line", "point", "plot"}
        What the segments are.
    max_distance : float, optional
        In the unit of distance. A sighting further than this from its segment gets none.
    units : str or dict, optional
        As for `densurf.read_survey`. They are needed unless the prepared table brings its own.
    crs : optional
        The plane to work in, as anything that pyproj takes. Without it, degrees are projected to an
        equal-area plane centred on the data.
    columns : dict, optional
        From densurf's names to the table's, such as `{"Transect.Label": "leg"}`.

    Returns
    -------
    pandas.DataFrame
        The sightings, with `Sample.Label` and `distance`, ready for `read_survey`.

    Examples
    --------
    >>> ends = {"x": [0, 10], "y": [0, 0], "x_end": [0, 10], "y_end": [20, 20]}
    >>> lines = pd.DataFrame({"Transect.Label": ["A", "B"], **ends})
    >>> segments = densurf.cut_segments(lines, length=5, units="km")
    >>> seen = pd.DataFrame({"x": [0.3, 9.2], "y": [2, 17], "size": [1, 4]})
    >>> densurf.assign_sightings(seen, segments)["distance"].round(2).tolist()
    [0.3, 0.8]
    """
    table = read_table(
        sightings, role="sightings", names=(*POSITIONS, *SIGHTING_COLUMNS, "time"), columns=columns
    )
    effort = read_table(segments, role="segments", names=(*POSITIONS, "Effort", "time_start", "time_end"))
    require_rows(effort)
    if "Sample.Label" not in effort:
        raise InputError(absent(effort, "Sample.Label", "placing sightings on segments"))
    findings = Findings(
        warnings=[note for part in (table, effort) for note in part.attrs.get("warnings", ())]
    )
    plane, shapes = Plane.of(effort, units, crs).shapes_of(effort, findings)
    _check_shapes(effort, shapes, transect)
    timed = "time" in table and "time_start" in effort and "time_end" in effort
    located = "geometry" in table or is_located(table)
    points = _points(table, plane, findings) if located or not timed else None
    groups = _transects(table, effort, findings)
    chosen = (
        _by_time(table, effort, groups, findings)
        if timed
        else _nearest(table, points, shapes, groups, findings)
    )
    findings.settle()

    if points is not None:
        metres, beyond = _offsets(points, shapes[chosen], plane)
        if max_distance is not None:
            reach = positive(max_distance, "max_distance") * plane.units.metres("distance")
            chosen = np.where(np.hypot(metres, 0.0 if timed else beyond) > reach, -1, chosen)
        outcome = (
            "They are kept on it, with distances from its extension. To leave them out, set max_distance."
        )
        past = (beyond > np.maximum(0.1 * metres, 1.0)) & (chosen >= 0) & (not timed)
        findings.warn(table, past, "a sighting is past the end of its segment", outcome)
        _add_distances(table, np.where(chosen >= 0, metres, np.nan), transect, plane)
    outcome = 'They get no label; read_survey will leave them uncounted if unmatched = "drop".'
    findings.warn(table, chosen < 0, "a sighting is on no segment", outcome)
    for name in (name for name in ("Region.Label", "Transect.Label", "Sample.Label") if name in effort):
        labels = pd.Series(effort[name].array.take(chosen, allow_fill=True), index=table.index)
        table[name] = labels.fillna(table[name]) if name in table and name != "Sample.Label" else labels
    announce(findings.warnings)
    return plane.stamp(table)


def _check_shapes(effort: pd.DataFrame, shapes: np.ndarray, transect: str) -> None:
    import shapely

    dimensions = {"point": {0}, "line": {1}, "plot": {0, 1, 2}}
    if transect not in dimensions:
        raise InputError(f"transect: {transect!r} is not an option. {suggest(str(transect), dimensions)}")
    if not set(np.unique(shapely.get_dimensions(shapes))) <= dimensions[transect]:
        raise InputError(
            f"{source_of(effort)}: its shapes are not all {transect}s (the middles of lines cannot give "
            "perpendicular distances). Use the segments that cut_segments returns, or set transect."
        )


def _points(table: pd.DataFrame, plane: Plane, findings: Findings) -> np.ndarray:
    """The sightings' positions on the plane, which the table gets as `x` and `y`."""
    import shapely

    settled, shapes = plane.shapes_of(table, findings)
    if settled.crs != plane.crs:
        raise InputError(
            f"{source_of(table)}: the segments' plane is not known, so the sightings cannot be projected to "
            "it. Give crs, or the sightings' x and y."
        )
    points = shapely.centroid(shapes)
    remove(table, "geometry")
    table["x"], table["y"] = shapely.get_coordinates(points).T
    return points


def _transects(
    table: pd.DataFrame, effort: pd.DataFrame, findings: Findings
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The positions of the sightings, and of the segments that they may be on, for each transect."""
    key = [name for name in ("Region.Label", "Transect.Label") if name in table and name in effort]
    if not key:
        return [(np.arange(len(table)), np.arange(len(effort)))]
    seen, searched = (part.fillna(dict.fromkeys(key, "")).groupby(key).indices for part in (table, effort))
    strangers = [rows for label, rows in seen.items() if label not in searched]
    unknown = np.isin(np.arange(len(table)), np.concatenate([np.empty(0, int), *strangers]))
    cause = f"'{key[-1]}' ({quoted(table[key[-1]][unknown])}) matches no segment"
    findings.refuse(table, unknown, cause, "Correct it, or remove the sightings that were made off effort.")
    return [(rows, searched[label]) for label, rows in seen.items() if label in searched]


def _by_time(
    table: pd.DataFrame, effort: pd.DataFrame, groups: list[tuple[np.ndarray, np.ndarray]], findings: Findings
) -> np.ndarray:
    moment, kind = seconds_in(table, "time", findings)
    (start, own_kind), (end, _) = (seconds_in(effort, name, findings) for name in ("time_start", "time_end"))
    if kind != own_kind and len(table):
        raise InputError(
            f"{source_of(table)}: 'time' is a {kind}, and the segments' a {own_kind}. Use one kind."
        )
    chosen = np.full(len(table), -1)
    doubtful = np.zeros(len(table), bool)
    for rows, candidates in groups:
        candidates = candidates[np.argsort(start[candidates], kind="stable")]
        latest = np.searchsorted(start[candidates], moment[rows], "right") - 1
        within = (latest >= 0) & (moment[rows] <= end[candidates[latest]])
        chosen[rows[within]] = candidates[latest[within]]
        earlier_end = np.append(-np.inf, np.maximum.accumulate(end[candidates]))[latest]
        doubtful[rows] = (latest >= 0) & (moment[rows] < earlier_end)
    remedy = "Give the sightings a 'Transect.Label', or put the date in 'time'."
    findings.refuse(table, doubtful, "several segments were being searched at a sighting's 'time'", remedy)
    return chosen


def _nearest(
    table: pd.DataFrame,
    points: Any,
    shapes: np.ndarray,
    groups: list[tuple[np.ndarray, np.ndarray]],
    findings: Findings,
) -> np.ndarray:
    import shapely

    chosen = np.full(len(table), -1)
    doubtful = np.zeros(len(table), bool)
    for rows, candidates in groups:
        point, found = shapely.STRtree(shapes[candidates]).query_nearest(points[rows])
        point, found = rows[point], candidates[found]
        chosen[rows] = len(shapes)
        np.minimum.at(chosen, point, found)
        # Neighbours tie at the end that they share, which does no harm. Repeat visits tie all along.
        tied = found != chosen[point]
        centres = [shapely.centroid(shapes[which]) for which in (found[tied], chosen[point[tied]])]
        doubtful[point[tied][shapely.distance(*centres) <= 0.25 * shapely.length(shapes[found[tied]])]] = True
    remedy = "Give the sightings a 'Transect.Label' or a 'time', to tell the visits apart."
    findings.refuse(table, doubtful, "a sighting is equally near to segments that overlap", remedy)
    return chosen


def _offsets(points: np.ndarray, shapes: np.ndarray, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    """Metres from each point across to its shape, and along the line from the end that it is past, if any."""
    import shapely

    here, foot = (
        shapely.get_coordinates(shapely.shortest_line(points, shapes)).reshape(-1, 2, 2).transpose(1, 0, 2)
    )
    across = foot.copy()
    lines = np.flatnonzero(shapely.get_type_id(shapes) == 1)
    for end, inner in ((0, 1), (-1, -2)):
        tip, behind = (shapely.get_coordinates(shapely.get_point(shapes[lines], at)) for at in (end, inner))
        heading = (tip - behind) / np.linalg.norm(tip - behind, axis=1, keepdims=True).clip(1e-300)
        at_tip = (foot[lines] == tip).all(axis=1)
        across[lines] += (((here[lines] - tip) * heading).sum(axis=1).clip(0) * at_tip)[:, None] * heading
    return plane.metres_between(here, across), plane.metres_between(foot, across)


def _add_distances(table: pd.DataFrame, metres: np.ndarray, transect: str, plane: Plane) -> None:
    if "distance" in table or "distbegin" in table or transect == "plot":
        return
    if np.isfinite(metres).sum() > 4 and np.nanquantile(metres, 0.9) < 0.01:
        raise InputError(
            f"{source_of(table)}: the sightings lie on the transect, so their positions are the observer's. "
            "Give them a 'distance', as from perpendicular_distance."
        )
    table["distance"] = metres / plane.units.metres("distance")
