"""Coordinate systems: choosing one, and moving points and shapes between them."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from densurf.errors import InputError
from densurf.survey.units import LENGTHS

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
            f"{origin}: {str(crs)[:100]!r} is not a projected or geographic coordinate system. Give a code such as "
            '"EPSG:32603", a PROJ string or WKT.'
        )
    return crs if isinstance(crs, str) else parsed.to_string()


def is_geographic(crs: str) -> bool:
    return _parsed(crs).is_geographic


def is_same_plane(first: str, second: str) -> bool:
    return first == second or _parsed(first).equals(_parsed(second), ignore_axis_order=True)


def unit_of(crs: str) -> str:
    """The name of a projected system's unit, or "" where it is not one of densurf's."""
    metres = _parsed(crs).axis_info[0].unit_conversion_factor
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


def equal_area_crs(longitude: np.ndarray, latitude: np.ndarray, unit: str) -> str:
    """Lambert's azimuthal equal-area plane, centred on the points' mean direction from the Earth's centre.

    A mean of directions, unlike one of longitudes, holds across the antimeridian and around a pole.
    """
    east, north = np.radians(longitude), np.radians(latitude)
    directions = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    x, y, z = centre = directions.mean(axis=1)
    if (centre @ directions).min() < -0.5 * np.linalg.norm(centre) or np.linalg.norm(centre) < 1e-6:
        raise InputError(
            "longitude and latitude span most of the globe, which no one plane can hold. Look for a wrong "
            "sign or a position of (0, 0); if they are right, give a crs."
        )
    middle = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(6) + 0.0
    length = f"+units={'kmi' if unit == 'nmi' else unit}"
    return f"+proj=laea +lat_0={middle[0]:.6f} +lon_0={middle[1]:.6f} +datum=WGS84 {length}"


def transform(x: Any, y: Any, source: str, target: str) -> tuple[np.ndarray, np.ndarray]:
    """Points in another system, east first whatever its axis order. One that cannot be moved is infinite."""
    points = np.array([x, y], float)
    # pyproj takes an array of one element for a scalar, which NumPy deprecates.
    padded = np.append(points, np.full((2, 2), np.nan), axis=1)
    east, north = _transformer(source, target).transform(*padded)
    return east[:-2], north[:-2]


def transform_shapes(shapes: Any, source: str, target: str) -> Any:
    """Shapely geometries in another system, vertex by vertex."""
    import shapely

    return shapely.transform(shapes, lambda points: np.column_stack(transform(*points.T, source, target)))


def could_be_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    return bool(np.all((x >= -180.001) & (x <= 360.001) & (np.abs(y) <= 90.001)))


def area_scale(x: np.ndarray, y: np.ndarray, crs: str) -> np.ndarray:
    """Area on the plane over area on the ground, at each point: (points,)."""
    import pyproj

    step = 100 / _parsed(crs).axis_info[0].unit_conversion_factor
    geocentric = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)

    def ground(east: np.ndarray, north: np.ndarray) -> np.ndarray:
        longitude, latitude = (np.append(part, [0, 0]) for part in transform(east, north, crs, DEGREES))
        return np.column_stack(geocentric.transform(longitude, latitude, np.zeros(len(latitude))))[:-2]

    across, up = ground(x + step, y) - ground(x - step, y), ground(x, y + step) - ground(x, y - step)
    return 200.0**2 / np.linalg.norm(np.cross(across, up), axis=1)


def ground_distance(first: tuple[Any, Any], second: tuple[Any, Any]) -> np.ndarray:
    """Metres along the geodesic between pairs of (longitude, latitude)."""
    import pyproj

    ends = (np.append(np.asarray(part, float), [0, 0]) for part in (*first, *second))
    return pyproj.Geod(ellps="WGS84").inv(*ends)[2][:-2]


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
