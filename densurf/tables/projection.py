"""Coordinate systems: choosing one, and moving points and shapes between them.

Points are arrays of (points, 2), east first whatever a system's own order of axes.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from densurf._support.errors import InputError
from densurf.tables.units import LENGTHS

if TYPE_CHECKING:
    import pyproj

DEGREES = "EPSG:4326"


def crs_text(crs: Any, origin: str = "crs") -> str:
    """A checked system as text, from anything that pyproj takes."""
    import pyproj

    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except (pyproj.exceptions.CRSError, TypeError, ValueError):
        parsed = None
    if parsed is None or not (parsed.is_projected or parsed.is_geographic):
        raise InputError(
            f"{origin}: {str(crs)[:100]!r} is not a projected or geographic system. Give a code such as "
            '"EPSG:32603", a PROJ string or WKT.'
        )
    return crs if isinstance(crs, str) else parsed.to_string()


def is_geographic(crs: str) -> bool:
    return _parsed(crs).is_geographic


def is_same_plane(first: str, second: str) -> bool:
    return first == second or _parsed(first).equals(_parsed(second), ignore_axis_order=True)


def metres_per_unit(crs: str) -> float:
    return _parsed(crs).axis_info[0].unit_conversion_factor


def unit_of(crs: str) -> str:
    """The name of a projected system's unit, or "" where it is not one of densurf's."""
    metres = metres_per_unit(crs)
    return next((name for name, length in LENGTHS.items() if abs(metres / length - 1) < 1e-9), "")


def in_unit(crs: str, unit: str) -> str:
    """The same projection, with its coordinates in another unit."""
    if unit_of(crs) == unit:
        return crs
    plane = _parsed(crs)
    while plane.is_compound or plane.is_bound:
        plane = plane.sub_crs_list[0] if plane.is_compound else plane.source_crs  # type: ignore[assignment]
    definition = plane.to_json_dict()
    definition.pop("id", None)
    for axis in definition["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": unit, "conversion_factor": LENGTHS[unit]}
    return type(plane).from_json_dict(definition).to_wkt()


def directions(degrees: np.ndarray) -> np.ndarray:
    """Unit vectors from the Earth's centre: (points, 3)."""
    east, north = np.radians(degrees).T
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def equal_area_crs(degrees: np.ndarray, unit: str) -> str:
    """Lambert's azimuthal equal-area plane, centred on the points' mean direction from the Earth's centre.

    A mean of directions, unlike one of longitudes, holds across the antimeridian and around a pole.
    """
    vectors = directions(degrees)
    x, y, z = centre = vectors.mean(axis=0)
    if (vectors @ centre).min() < -0.5 * np.linalg.norm(centre) or np.linalg.norm(centre) < 1e-6:
        raise InputError(
            "longitude and latitude span most of the globe, which no one plane can hold. Look for a wrong "
            "sign or a position of (0, 0); if they are right, give a crs."
        )
    middle = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(6) + 0.0
    length = f"+units={'kmi' if unit == 'nmi' else unit}"
    return f"+proj=laea +lat_0={middle[0]:.6f} +lon_0={middle[1]:.6f} +datum=WGS84 {length}"


def transform(points: np.ndarray, source: str, target: str) -> np.ndarray:
    """Points in another system. One that cannot be moved is not finite."""
    east, north = _padded(points).T
    return np.column_stack(_transformer(source, target).transform(east, north))[:-2]


def transform_shapes(shapes: Any, source: str, target: str) -> Any:
    """Shapely geometries in another system, vertex by vertex."""
    import shapely

    return shapely.transform(shapes, lambda points: transform(points, source, target))


def could_be_degrees(points: np.ndarray) -> bool:
    return bool(np.all(np.abs(points) <= [360.001, 90.001]))


def area_scale(points: np.ndarray, crs: str) -> np.ndarray:
    """Area on the plane over area on the ground, by central differences over 200 m: (points,)."""
    geocentric = _transformer("EPSG:4979", "EPSG:4978")

    def ground(shift: np.ndarray) -> np.ndarray:
        longitude, latitude = _padded(transform(points + shift, crs, DEGREES)).T
        return np.column_stack(geocentric.transform(longitude, latitude, np.zeros(len(latitude))))[:-2]

    across, up = (ground(step) - ground(-step) for step in np.eye(2) * 100 / metres_per_unit(crs))
    return 200.0**2 / np.linalg.norm(np.cross(across, up), axis=1)


def ground_distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Metres along the geodesic between pairs of points in degrees: (points,)."""
    return _ellipsoid().inv(*_padded(first).T, *_padded(second).T)[2][:-2]


def along_geodesics(first: np.ndarray, second: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """The points at a fraction of the way between pairs of points, all in degrees."""
    bearing, _, metres = _ellipsoid().inv(*_padded(first).T, *_padded(second).T)
    return np.column_stack(_ellipsoid().fwd(*_padded(first).T, bearing, metres * _padded(fraction))[:2])[:-2]


def _padded(values: np.ndarray) -> np.ndarray:
    """Two rows more, since pyproj takes an array of one element for a scalar, which NumPy deprecates."""
    return np.concatenate([values, np.zeros((2, *values.shape[1:]))])


def _ellipsoid() -> Any:
    return _parsed(DEGREES).get_geod()


@lru_cache(maxsize=32)
def _parsed(crs: str) -> pyproj.CRS:
    import pyproj

    return pyproj.CRS.from_user_input(crs)


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(_parsed(source), _parsed(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"crs: there is no way from {source[:60]} to {target[:60]}. Check both.") from None
