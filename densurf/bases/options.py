"""A basis's options: checks on their values, and the tables and polygons they may name."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely

from densurf._support.errors import InputError, source_of, suggest
from densurf.bases.columns import has_columns, numbers
from densurf.bases.protocol import Domain
from densurf.tables.columns import folded

Names: TypeAlias = tuple[str, ...] | list[str] | str
TableSource: TypeAlias = Path | str | pd.DataFrame | np.ndarray
PolygonSource: TypeAlias = Path | str | pd.DataFrame | np.ndarray | shapely.Geometry

MOST_FUNCTIONS = 5000
"""The largest dense basis. Its fit costs the cube of its size, and a field is far quicker by then."""


def column_names(basis: Any, count: int | None = None) -> tuple[str, ...]:
    """A basis's `on` as a tuple of distinct names, of which there must be `count` if that is given."""
    several = isinstance(basis.on, Iterable) and not isinstance(basis.on, str)
    names = tuple(basis.on) if several else (basis.on,)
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
    """An option's value must be None or a whole number from `least` to the limit."""
    if value is not None and not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(
            f"{basis.name}: `{key}` must be a whole number of at least {least}, but it is {value!r}."
        )
    if value is not None and int(value) > MOST_FUNCTIONS:
        raise InputError(
            f"{basis.name}: `{key}` is {value:,}, past the limit of {MOST_FUNCTIONS:,}. Give a smaller one."
        )


def require_choice(basis: Any, key: str, choices: tuple[str, ...]) -> None:
    value = getattr(basis, key)
    if value not in choices:
        raise InputError(f"{basis.name}: `{key}` cannot be {value!r}. {suggest(str(value), choices)}")


def source_name(source: Any, role: str) -> str:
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
    table.attrs.setdefault("source", source_name(source, role))
    if table.empty:
        raise InputError(f"{source_of(table)}: there are no rows. Give at least one, or leave out `{role}`.")
    return table


def plane_points(table: pd.DataFrame, on: tuple[str, ...]) -> np.ndarray:
    """Points (rows, 2) from the columns named `on`, or x and y, or else the only two there are."""
    for pair in (on, ("x", "y")):
        if has_columns(table, pair):
            return numbers(table, pair)
    if any(folded(name).startswith(("lon", "lat")) for name in table):
        raise InputError(
            f"{source_of(table)}: these points are in degrees, but the term is on {' and '.join(on)}. "
            "Project them as the survey is projected."
        )
    if table.shape[1] != 2:
        raise InputError(
            f"{source_of(table)}: the columns are {', '.join(table.columns)}. "
            f"Name the two coordinates '{on[0]}' and '{on[1]}'."
        )
    return numbers(table, tuple(table.columns))


def load_polygon(source: PolygonSource, domain: Domain, role: str) -> shapely.Geometry:
    """A valid polygon or multipolygon, from a file, a table of vertices, an array of them or a geometry."""
    if isinstance(source, shapely.Geometry):
        shape = source
    elif isinstance(source, str | Path):
        shape = domain.read_polygon(Path(source))
    elif isinstance(source, pd.DataFrame):
        shape = domain.read_polygon(source)
    else:
        vertices = plane_points(load_table(source, domain, role), ("x", "y"))
        if len(vertices) < 3:
            raise InputError(f"{role}: the outline has fewer than three vertices. Complete it.")
        shape = shapely.Polygon(vertices)
    label = source_name(source, role)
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
