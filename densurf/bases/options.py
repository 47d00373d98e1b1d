"""A basis's options: checks on their values, and the tables and polygons they may name."""

import math
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely

from densurf.bases.columns import numbers
from densurf.bases.protocol import Domain
from densurf.errors import InputError, source_of, suggest

Names: TypeAlias = tuple[str, ...] | list[str] | str
TableSource: TypeAlias = Path | str | pd.DataFrame | np.ndarray
PolygonSource: TypeAlias = Path | str | pd.DataFrame | np.ndarray | shapely.Geometry

_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xls", ".parquet", ".rds", ".rdata", ".rda"}
_RING_COLUMNS = ("loop", "ring")


def column_names(basis: Any, count: int | None = None) -> tuple[str, ...]:
    """A basis's `on` as a tuple of distinct names, of which there must be `count` if that is given."""
    names = (basis.on,) if isinstance(basis.on, str) else tuple(basis.on)
    if not names or len(set(names)) < len(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{basis.name}: `on` must name distinct columns, but it is {list(names)}.")
    if count is not None and len(names) != count:
        wanted = "one column" if count == 1 else f"{count} columns"
        raise InputError(f"{basis.name}: `on` must name {wanted}, but it is {list(names)}.")
    return names


def require_positive(basis: Any, *keys: str) -> None:
    """Each of these options must be None or a finite number above zero."""
    for key in keys:
        value = getattr(basis, key)
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"{basis.name}: `{key}` must be a number above zero, but it is {value!r}.")


def require_whole(basis: Any, key: str, value: Any, least: int) -> None:
    """An option's value must be None or a whole number of at least `least`."""
    if value is not None and not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(
            f"{basis.name}: `{key}` must be a whole number of at least {least}, but it is {value!r}."
        )


def require_choice(basis: Any, key: str, choices: tuple[str, ...]) -> None:
    value = getattr(basis, key)
    if value not in choices:
        raise InputError(f"{basis.name}: `{key}` cannot be {value!r}. {suggest(str(value), choices)}")


def label_of(source: Any, role: str) -> str:
    """What messages call an input: its file, or else its role."""
    return Path(source).name if isinstance(source, str | Path) else role


def load_table(source: TableSource, domain: Domain, role: str) -> pd.DataFrame:
    """A table from a file, a data frame or an array."""
    if isinstance(source, str | Path):
        table = domain.read_table(Path(source))
    elif isinstance(source, pd.DataFrame):
        table = source
    else:
        try:
            table = pd.DataFrame(np.asarray(source, dtype=float))
        except (TypeError, ValueError) as error:
            raise InputError(f"{role}: give a file, a data frame or a 2-D array of numbers.") from error
    table = table.rename(columns=str)
    table.attrs.setdefault("source", label_of(source, role))
    if table.empty:
        raise InputError(f"{source_of(table)}: there are no rows. Give at least one, or leave out `{role}`.")
    return table


def plane_points(table: pd.DataFrame, on: tuple[str, ...]) -> np.ndarray:
    """Points (rows, 2) from the columns named `on`, or x and y, or else the only two there are."""
    folded = {name.strip().casefold(): name for name in table.columns}
    for pair in (on, ("x", "y")):
        if all(name.casefold() in folded for name in pair):
            return numbers(table, tuple(folded[name.casefold()] for name in pair))
    if any(name.startswith(("lon", "lat")) for name in folded):
        raise InputError(
            f"{source_of(table)}: these points are in degrees, but the term is on {' and '.join(on)}. "
            "Project them as the survey is projected. A polygon file such as GeoJSON is projected for you."
        )
    if table.shape[1] != 2:
        raise InputError(
            f"{source_of(table)}: the columns are {', '.join(table.columns)}. "
            f"Name the two coordinates '{on[0]}' and '{on[1]}'."
        )
    return numbers(table, tuple(table.columns))


def load_polygon(source: PolygonSource, domain: Domain, on: tuple[str, ...], role: str) -> shapely.Geometry:
    """A valid polygon or multipolygon, from a polygon file, a geometry or a table of its vertices."""
    if isinstance(source, shapely.Geometry):
        shape = source
    elif isinstance(source, str | Path) and Path(source).suffix.lower() not in _TABLE_SUFFIXES:
        shape = domain.read_polygon(Path(source))
    else:
        shape = _polygon_of_rings(load_table(source, domain, role), on)
    label = label_of(source, role)
    parts = polygons_in(shapely.force_2d(shape))
    if not parts:
        raise InputError(
            f"{label}: there is no polygon here, only a {shape.geom_type}. Give a closed outline."
        )
    for part in parts:
        # A ring that only touches itself encloses the same area once repaired. One that crosses does not.
        if not part.is_valid and not math.isclose(shapely.make_valid(part).area, part.area, rel_tol=1e-9):
            raise InputError(
                f"{label}: the polygon is invalid: {shapely.is_valid_reason(part)}. "
                "Put its vertices in order along the outline, or repair it there."
            )
    parts = [valid for part in parts for valid in polygons_in(shapely.make_valid(part))]
    if not parts:
        raise InputError(
            f"{label}: the polygon has no area. Give at least three vertices that are not in line."
        )
    return parts[0] if len(parts) == 1 else shapely.union_all(parts)


def polygons_in(shape: shapely.Geometry) -> list[shapely.Polygon]:
    """The polygons of any geometry, without its lines and points."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    return [part for part in parts if isinstance(part, shapely.Polygon) and not part.is_empty]


def _polygon_of_rings(table: pd.DataFrame, on: tuple[str, ...]) -> shapely.Geometry:
    """A column `loop` or `ring` tells rings apart. A ring inside another is a hole in it."""
    keys = [name for name in table.columns if name.strip().casefold() in _RING_COLUMNS]
    points = plane_points(table.drop(columns=keys), on)
    codes = pd.factorize(table[keys[0]], use_na_sentinel=False)[0] if keys else np.zeros(len(table), int)
    rings = [points[codes == code] for code in range(codes.max() + 1)]
    if min(len(ring) for ring in rings) < 3:
        raise InputError(
            f"{source_of(table)}: an outline has fewer than three vertices. Complete or remove it."
        )
    outlines = sorted((shapely.Polygon(ring) for ring in rings), key=lambda outline: -outline.area)
    if len(outlines) == 1 or not all(outline.is_valid for outline in outlines):
        return shapely.GeometryCollection(outlines)
    shape = outlines[0]
    for outline in outlines[1:]:
        shape = shape.symmetric_difference(outline)
    return shape
