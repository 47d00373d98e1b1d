"""Coasts, habitats and boundaries, from files to valid polygons on a plane."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from densurf._support.errors import InputError, source_of
from densurf.survey.coordinates import ANGULAR, PLANAR, POSITIONS, has, known_points
from densurf.survey.scales import are_apart
from densurf.tables.columns import absent, find_column, require_columns
from densurf.tables.projection import DEGREES, could_be_degrees, is_geographic, transform_shapes
from densurf.tables.read import read_table

_RING_COLUMNS = ("ring", "loop", "part", "piece", "polygon", "group", "island", "id", "L1", "L2", "L3")
# An edge is straight in its own system and curved in another, so a long one gets vertices along it.
_LONGEST_EDGE_DEGREES = 0.25


@dataclass(frozen=True, eq=False)
class Outline:
    """Polygons as a file gives them. `assumed` says that `crs` is only GeoJSON's default."""

    polygons: np.ndarray
    crs: str | None
    assumed: bool
    name: str

    @classmethod
    def read(cls, source: Any, role: str) -> Outline:
        """From any table of shapes or of vertices, or a shapely geometry."""
        if isinstance(source, shapely.Geometry):
            source = pd.DataFrame({"geometry": [source]})
        return cls.of(read_table(source, role=role, names=POSITIONS, labels=()))

    @classmethod
    def of(cls, table: pd.DataFrame) -> Outline:
        name, crs = source_of(table), table.attrs.get("crs")
        if "geometry" in table and table["geometry"].dtype == object:
            polygons = _polygons_in(table["geometry"].to_numpy())
        else:
            polygons, crs = _rings(table)
        if not len(polygons):
            raise InputError(
                f"{name}: it holds no polygon. Give the outline as polygons, not points or open lines."
            )
        return cls(polygons, crs, bool(table.attrs.get("crs_assumed")), name)

    def with_crs(self, crs: str | None) -> Outline:
        return Outline(self.polygons, crs, False, self.name)

    def on(self, crs: str | None, near: shapely.Geometry | None = None) -> shapely.Geometry:
        """One valid polygon or multipolygon on a plane; with None, in the file's own numbers.

        With `near`, a shape on that plane, only what lies around it is kept, so that a coast of the whole
        world need not be projected. The result may then be empty.
        """
        polygons, seam = self.polygons, False
        if near is not None and crs is not None and self.crs is not None and is_geographic(self.crs):
            polygons = _around(
                polygons,
                transform_shapes(
                    shapely.segmentize(near.envelope, near.envelope.length / 200), crs, self.crs
                ),
            )
            if not len(polygons):
                return shapely.Polygon()
        if crs is not None and self.crs is not None and crs != self.crs:
            if is_geographic(self.crs):
                seam = bool((np.abs(shapely.get_coordinates(polygons)[:, 0]) == 180).any())
                polygons = np.array([_densified(polygon) for polygon in polygons])
            polygons = transform_shapes(polygons, self.crs, crs)
        if not np.isfinite(shapely.get_coordinates(polygons)).all():
            raise InputError(f"{self.name}: part of it cannot be projected. Clip it to the survey's region.")
        if seam:
            # The two sides of the antimeridian meet on the plane only to within rounding.
            tolerance = 1e-10 * np.abs(shapely.total_bounds(polygons)).max()
            polygons = shapely.transform(polygons, lambda points: (points / tolerance).round() * tolerance)
        whole = shapely.union_all(_polygons_in(np.array([self._valid(polygon) for polygon in polygons])))
        if not whole.area > 0:
            raise InputError(f"{self.name}: its outline encloses no area. Check its vertices.")
        return whole

    def beside(self, tables: list[pd.DataFrame], crs: str | None) -> shapely.Geometry:
        """The outline on the plane `crs` of a survey's tables, which show whether its numbers are degrees."""
        points, degrees = (
            np.concatenate([known_points(table, pair) for table in tables]) for pair in (PLANAR, ANGULAR)
        )
        corners = shapely.get_coordinates(self.polygons)

        def is_near(shape: np.ndarray, places: np.ndarray) -> bool:
            return not len(places) or not are_apart(shape, places)

        if crs is not None and self.crs is not None:
            planar = self.assumed and is_near(corners, points)
            try:
                polygon = self.on(crs)
            except InputError:
                if not planar:
                    raise
            else:
                if is_near(shapely.get_coordinates(polygon), points):
                    return polygon
            if not planar:
                raise InputError(f"{self.name}: once projected, it is far from the survey. Check both crs.")
        angular = could_be_degrees(corners)
        in_degrees = angular and len(degrees) > 0 and is_near(corners, degrees)
        declared_degrees = self.crs is not None and not self.assumed and is_geographic(self.crs)
        if in_degrees and crs is not None:
            return self.with_crs(DEGREES).on(crs)
        if in_degrees or declared_degrees:
            raise InputError(
                f"{self.name}: it is in degrees, and the plane of the survey's x and y is not known. Give "
                "the survey's crs, or the polygon in the same coordinates as x and y."
            )
        spread = (
            np.ptp(corners, axis=0).max() / (np.ptp(points, axis=0).max() or np.nan) if len(points) else 1.0
        )
        if not is_near(corners, points) or spread > 300 or spread < 1 / 300:
            cause = "If it is in degrees, give the survey's crs. " if angular else ""
            raise InputError(
                f"{self.name}: it does not lie where the survey does. {cause}If one is in metres and the "
                "other in km, convert it."
            )
        return self.on(None)

    def _valid(self, polygon: shapely.Polygon) -> shapely.Geometry:
        """A coast that only touches itself is mended, since that changes no area. One that crosses is not."""
        if polygon.is_valid:
            return polygon
        mended = shapely.make_valid(polygon)
        if abs(mended.area - polygon.area) > 1e-6 * mended.area:
            raise InputError(
                f"{self.name}: the polygon is invalid ({shapely.is_valid_reason(polygon)}, on the survey's "
                "plane). Put its vertices in order along the outline, and remove the crossing."
            )
        return mended


def _around(polygons: np.ndarray, frame: shapely.Polygon) -> np.ndarray:
    """The parts of polygons in degrees that lie within a degree of a frame's longitudes and latitudes."""
    longitude, latitude = shapely.get_coordinates(frame).T
    longitude = np.unwrap(longitude, period=360)
    west, south, east, north = (
        longitude.min() - 1,
        latitude.min() - 1,
        longitude.max() + 1,
        latitude.max() + 1,
    )
    vertices, owner = shapely.get_coordinates(polygons, return_index=True)
    steps = np.abs(np.diff(vertices[:, 0]))
    # One that jumps the antimeridian has no meaning on the flat map, so it cannot be clipped there.
    jumps = np.isin(
        np.arange(len(polygons)), owner[1:][(steps > 180) & (steps < 360) & (np.diff(owner) == 0)]
    )
    windows = [shapely.box(west + turn, south, east + turn, north) for turn in (-360, 0, 360)]
    if east - west >= 360:
        windows = [shapely.box(-180, south if north > -south else -90, 360, 90 if north > -south else north)]
    flat = shapely.make_valid(polygons[~jumps])
    return _polygons_in(
        np.concatenate([polygons[jumps], *(shapely.intersection(flat, window) for window in windows)])
    )


def _polygons_in(shapes: np.ndarray) -> np.ndarray:
    """Every polygon among shapes and their parts, with closed lines as polygons where there is no other."""
    while (shapely.get_type_id(shapes) > 3).any():
        shapes = shapely.get_parts(shapes.copy())  # Shapely 2.1.0 refuses a read-only array.
    shapes = shapely.force_2d(shapes[~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)])
    polygons = shapes[shapely.get_type_id(shapes) == 3]
    loops = shapes[shapely.is_closed(shapes) & (shapely.get_num_points(shapes) > 3)]
    return polygons if len(polygons) else _nested([shapely.get_coordinates(loop) for loop in loops])


def _rings(table: pd.DataFrame) -> tuple[np.ndarray, str | None]:
    """Polygons from vertices. A ring ends where it closes or its label changes, or else at an empty row."""
    pair = PLANAR if has(table, PLANAR) else ANGULAR
    if table.attrs.get("headless") and table.shape[1] == 2:
        table = table.set_axis(list(PLANAR), axis=1)
        pair = PLANAR
    if not has(table, pair):
        raise InputError(absent(table, "y" if "x" in table else "x", "a table of vertices"))
    table = table[table[list(pair)].notna().any(axis=1)]
    points = require_columns(table, pair, "a table of vertices", numeric=True).to_numpy(float)
    steps = np.diff(table.index)
    gaps = steps > (steps.min() if len(steps) else 1)
    breaks = np.zeros(len(steps), bool)
    for found in filter(None, (find_column(table, name) for name in _RING_COLUMNS)):
        codes, values = pd.factorize(table[found])
        if len(values) * 3 <= len(table):
            breaks |= np.diff(codes) != 0
    rings = _cut(points, breaks)
    if any(len(ring) < 3 or (ring[0] != ring[-1]).any() for ring in rings):
        rings = _cut(points, breaks | gaps)
    if any(len(ring) < 3 for ring in rings):
        raise InputError(f"{source_of(table)}: a ring has fewer than 3 vertices. Complete it, or remove it.")
    return _nested(rings), DEGREES if pair == ANGULAR else None


def _cut(points: np.ndarray, breaks: np.ndarray) -> list[np.ndarray]:
    return [ring for run in np.split(points, np.flatnonzero(breaks) + 1) for ring in _closed_rings(run)]


def _closed_rings(points: np.ndarray) -> list[np.ndarray]:
    rings = []
    start = 0
    places = points[:, 0] + 1j * points[:, 1]
    for position, here in enumerate(places):
        if position > start + 2 and here == places[start]:
            rings.append(points[start : position + 1])
            start = position + 1
    rest = points[start:]
    return rings if rings and (rest == rings[-1][0]).all() else [*rings, rest]


def _nested(rings: list[np.ndarray]) -> np.ndarray:
    """Polygons in which a ring inside another is a hole, and one inside a hole is solid again."""
    filled = np.array([shapely.Polygon(ring) for ring in rings], object)
    if len(rings) < 2:
        return filled
    solid, areas = shapely.make_valid(filled), shapely.area(filled)
    inner, outer = shapely.STRtree(solid).query(shapely.point_on_surface(solid), predicate="within")
    inner, outer = inner[areas[outer] > areas[inner]], outer[areas[outer] > areas[inner]]
    depth = np.bincount(inner, minlength=len(rings))
    holes: dict[int, list[np.ndarray]] = {shell: [] for shell in np.flatnonzero(depth % 2 == 0).tolist()}
    for hole, shell in zip(inner, outer, strict=True):
        if shell in holes and depth[hole] == depth[shell] + 1:
            holes[shell].append(rings[hole])
    return np.array([shapely.Polygon(rings[shell], inside) for shell, inside in holes.items()], object)


def _densified(polygon: shapely.Polygon) -> shapely.Polygon:
    """A polygon in degrees with short edges, each taken the short way round unless it spans the whole map."""
    rings = []
    for ring in shapely.get_rings(polygon):
        points = shapely.get_coordinates(ring)
        step = np.diff(points[:, 0])
        turns = np.where((np.abs(step) > 180) & (np.abs(step) < 360), -np.sign(step), 0)
        points[1:, 0] += 360 * np.cumsum(turns)
        line = shapely.segmentize(shapely.LineString(points), _LONGEST_EDGE_DEGREES)
        points = shapely.get_coordinates(line)
        points[:, 0] = (points[:, 0] + 180) % 360 - 180
        rings.append(
            np.vstack([points[:-1], points[:1]]) if len(points) > 3 else shapely.get_coordinates(ring)
        )
    return shapely.Polygon(rings[0], rings[1:])
