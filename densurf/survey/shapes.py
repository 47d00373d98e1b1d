"""What a table's geometry says of its rows: where they are, and how long or large."""

from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.survey.coordinates import ANGULAR, PLANAR, has, is_located
from densurf.tables.columns import remove
from densurf.tables.projection import (
    DEGREES,
    equal_area_crs,
    ground_distance,
    is_geographic,
    transform,
    transform_shapes,
)
from densurf.tables.units import Units


def absorb_geometry(table: pd.DataFrame, measure: str | None, units: Units | None) -> None:
    """Replace a column of shapes by their centres and, if the table lacks it, their `measure`.

    That is the `Effort` of a line or the `area` of a polygon, on the ground where the shapes have a system.
    The table's own columns come first. `attrs["plane"]` gets the system of x and y, if it is known.
    """
    if "units" in table.attrs and has(table, PLANAR) and measure in table:
        remove(table, "geometry")
    if "geometry" not in table or table["geometry"].dtype != object:
        if "crs" in table.attrs and has(table, PLANAR) and not is_geographic(table.attrs["crs"]):
            table.attrs["plane"] = table.attrs["crs"]
        return
    import shapely

    shapes = table.pop("geometry").to_numpy()
    crs = table.attrs.get("crs")
    known = ~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)
    if not known.any():
        return
    shapes = np.where(known, shapes, None)
    plane = crs
    if crs is not None:
        degrees = transform_shapes(shapes, crs, DEGREES)
        vertices = shapely.get_coordinates(degrees)
        if not np.isfinite(vertices).all() or np.abs(vertices[:, 1]).max() > 90:
            raise InputError(
                f"{source_of(table)}: its shapes cannot be in the crs that it names. Correct it."
            )
        plane = equal_area_crs(vertices, "m")
    flat: Any = shapes if plane is None else transform_shapes(degrees, DEGREES, plane)
    dimension = shapely.get_dimensions(shapes)
    _locate(table, _centres(flat), plane, crs)
    if (
        units is None
        or measure in table
        or (dimension[known] != {"Effort": 1, "area": 2}.get(str(measure))).any()
    ):
        return
    metres = units.metres("coordinates") if plane is None else 1.0
    if measure == "area":
        table["area"] = shapely.area(flat) * metres**2 / units.square_metres
    else:
        length = shapely.length(flat) if plane is None else _ground_lengths(degrees)
        table["Effort"] = np.where(known, length, np.nan) * metres / units.metres("effort")


def _centres(shapes: np.ndarray) -> np.ndarray:
    """A line's is halfway along it, where its centroid might be off it."""
    import shapely

    centres = shapely.centroid(shapes)
    lines = np.isin(shapely.get_type_id(shapes), (1, 5))
    centres[lines] = shapely.line_interpolate_point(shapes[lines], 0.5, normalized=True)
    centres[shapely.is_empty(centres)] = None
    return np.column_stack([shapely.get_x(centres), shapely.get_y(centres)])


def _locate(table: pd.DataFrame, centres: np.ndarray, plane: str | None, crs: str | None) -> None:
    if plane is None or crs is None:
        if not is_located(table):
            table["x"], table["y"] = centres.T
        return
    if not has(table, ANGULAR):
        degrees = transform(centres, plane, DEGREES)
        table["longitude"], table["latitude"] = np.where(np.isfinite(degrees), degrees, np.nan).T
    if is_geographic(crs):
        return
    if has(table, PLANAR):
        # Columns named x and y may have been worked out on any plane, so they are compared with the shapes.
        own = transform(centres, plane, crs)
        given = table[list(PLANAR)].astype(object).apply(pd.to_numeric, errors="coerce").to_numpy(float)
        usable = np.isfinite(own + given).all(axis=1)
        if (
            not usable.any()
            or np.median(np.abs(own - given)[usable]) > 0.05 * np.ptp(own[usable], axis=0).max()
        ):
            return
    table.attrs["plane"] = crs


def _ground_lengths(lines: np.ndarray) -> np.ndarray:
    """Metres along lines given in degrees."""
    import shapely

    parts, owner = shapely.get_parts(lines.copy(), return_index=True)  # Shapely 2.1.0 needs it writable.
    vertices, part = shapely.get_coordinates(parts, return_index=True)
    steps = ground_distance(vertices[:-1], vertices[1:]) * (part[:-1] == part[1:])
    return np.bincount(owner[part[1:]], steps, len(lines))
