"""The plane and the units that prepared tables share, and carry in their `attrs`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.survey.coordinates import ANGULAR, PLANAR, is_located, place
from densurf.survey.survey import Survey
from densurf.tables.columns import absent
from densurf.tables.findings import Findings
from densurf.tables.projection import (
    DEGREES,
    crs_text,
    equal_area_crs,
    ground_distance,
    in_unit,
    is_geographic,
    transform,
    transform_shapes,
    unit_of,
)
from densurf.tables.units import Units


@dataclass(frozen=True)
class Plane:
    """A projected system, or None where only the unit of the coordinates is known."""

    crs: str | None
    units: Units

    @classmethod
    def of(
        cls, like: pd.DataFrame | Survey | None, units: str | Mapping[str, str] | None, crs: Any
    ) -> "Plane":
        """The plane of a survey or a prepared table, with any `units` and `crs` that are given as well."""
        declared = Units.declared(units)
        if isinstance(like, Survey):
            own = {name: unit or getattr(declared, name) for name, unit in vars(like.units).items()}
            return cls(like.crs, Units(**own))
        if like is not None and not isinstance(like, pd.DataFrame):
            raise InputError("like: give a survey, or the segments that cut_segments returned.")
        if like is not None:
            declared = declared.joined(like)
            crs = crs or like.attrs.get("crs")
        return cls(None if crs is None else crs_text(crs), declared)

    def around(self, shapes: np.ndarray, crs: str | None) -> "Plane":
        """This plane; failing that the shapes' own, or for degrees an equal-area one centred on them."""
        import shapely

        plane = self.crs or crs
        unit = self.units.coordinates
        if plane is None:
            self.units.metres("coordinates")
            return self
        if is_geographic(plane):
            vertices = shapely.get_coordinates(shapes)
            plane = equal_area_crs(transform(vertices, crs or plane, DEGREES), unit or "km")
        unit = unit or unit_of(plane) or "m"
        return Plane(in_unit(plane, unit), replace(self.units, coordinates=unit))

    def shapes_of(self, table: pd.DataFrame, findings: Findings) -> tuple["Plane", np.ndarray]:
        """The plane, now settled, and each row's geometry or else its position on it."""
        import shapely

        if "geometry" in table and table["geometry"].dtype == object:
            shapes = table["geometry"].to_numpy()
            crs = table.attrs.get("crs")
            blank = shapely.is_missing(shapes) | shapely.is_empty(shapes)
            findings.refuse(table, blank, "there is no geometry", "Remove those rows.")
            findings.settle()
            plane = self.around(shapes, crs)
            crs = crs or (self.crs if self.crs and is_geographic(self.crs) else None)
            if crs is not None and plane.crs is not None and crs != plane.crs:
                shapes = transform_shapes(shapes, crs, plane.crs)
            if not np.isfinite(shapely.get_coordinates(shapes)).all():
                raise InputError(f"{source_of(table)}: its shapes cannot be projected. Check its crs.")
            return plane, shapely.force_2d(shapes)
        if not is_located(table):
            raise InputError(
                absent(table, "y" if "x" in table else "x", "a position (or else longitude and latitude)")
            )
        crs, unit = place({"table": table}, self.crs, self.units.coordinates, findings)
        findings.settle()
        plane = Plane(crs, replace(self.units, coordinates=unit))
        plane.units.metres("coordinates")
        return plane, shapely.points(table[list(PLANAR)].to_numpy(float))

    def metres_between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The distance between pairs of points, (points, 2), on the ground where the system is known."""
        if self.crs is None:
            return np.linalg.norm(second - first, axis=1) * self.units.metres("coordinates")
        return ground_distance(transform(first, self.crs, DEGREES), transform(second, self.crs, DEGREES))

    def positions(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The columns that say where points are."""
        columns = dict(zip(PLANAR, points.T, strict=True))
        if self.crs is not None:
            columns |= zip(ANGULAR, transform(points, self.crs, DEGREES).T, strict=True)
        return columns

    def stamp(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table, carrying this plane and these units."""
        table.attrs = {"units": {name: unit for name, unit in vars(self.units).items() if unit}}
        table.attrs |= {} if self.crs is None else {"crs": self.crs}
        return table


def positive(value: Any, name: str) -> float:
    """An option that must be a positive number."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise InputError(f"{name}: give a positive number, and not {value!r}.")
    return float(value)
