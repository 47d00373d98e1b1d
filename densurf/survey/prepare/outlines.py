"""The ground under a table of cells, which may list each cell once for every mark and period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from densurf._support.errors import InputError, source_of
from densurf.survey.coordinates import ANGULAR, PLANAR, POSITIONS, has
from densurf.survey.prepare.plane import Plane
from densurf.survey.tiling import Tiling
from densurf.tables.columns import require_columns
from densurf.tables.findings import Findings
from densurf.tables.projection import is_geographic
from densurf.tables.read import read_table, require_rows
from densurf.tables.source import TableSource

_POLYGONAL = (3, 6)
_ROUNDING = 1e-4
_GUESSED = 0.2
"""How far outside a cell a point may lie, as a share of its side: for its own outline, and a guessed one."""


@dataclass(frozen=True, eq=False)
class Outlines:
    """The `polygons` of the distinct places, and each row's `place` among them."""

    polygons: np.ndarray
    place: np.ndarray
    slack: float

    @classmethod
    def of(cls, cells: pd.DataFrame) -> "Outlines":
        """The cells' `geometry`, or else the ground nearest to each centre, as on a map."""
        centres = require_columns(cells, PLANAR, "a table of cells", numeric=True)
        place = centres.groupby(list(PLANAR), sort=False).ngroup().to_numpy()
        first = np.unique(place, return_index=True)[1]
        if "geometry" in cells and cells["geometry"].dtype == object:
            shapes = cells["geometry"].to_numpy()
            if np.isin(shapely.get_type_id(shapes), _POLYGONAL).any():
                _require_own_polygons(cells, shapes, centres.to_numpy())
                return cls(shapes[first], place, _ROUNDING)
        if len(first) < 2:
            raise InputError(f"{source_of(cells)}: a single cell has no known extent. Give its `geometry`.")
        return cls(Tiling.of(centres.iloc[first]).polygons, place, _GUESSED)

    def holding(self, points: np.ndarray) -> np.ndarray:
        """The place of each point (points, 2), or -1. One on a border goes to the first of its cells."""
        tree, shapes = shapely.STRtree(self.polygons), shapely.points(points)
        reach = self.slack * float(np.sqrt(np.median(shapely.area(self.polygons))))
        rows, places = tree.query_nearest(shapes, max_distance=reach)
        found = np.full(len(points), len(self.polygons))
        np.minimum.at(found, rows, places)
        return np.where(found < len(self.polygons), found, -1)


def read_located(
    source: TableSource, role: str, names: Sequence[str] = (), columns: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """A table with positions. One that densurf has read already keeps its name and its row numbers."""
    table = read_table(source, role=role, names=(*POSITIONS, "area", *names), columns=columns)
    if isinstance(source, pd.DataFrame) and "source" in source.attrs and len(source) == len(table):
        table.index, table.attrs["source"] = source.index, source.attrs["source"]
    require_rows(table)
    return table


def positions_beside(table: pd.DataFrame, cells: pd.DataFrame, findings: Findings) -> np.ndarray:
    """A table's points (rows, 2) on the plane of the cells."""
    plane = Plane.of(cells, table.attrs.get("units"), None)
    if has(table, PLANAR) and "crs" not in table.attrs:
        return require_columns(table, PLANAR, "a position", numeric=True).to_numpy()
    require_plane(table, cells, plane)
    shapes = plane.shapes_of(marked_with_its_plane(table), findings)[1]
    findings.refuse(table, shapely.get_type_id(shapes) != 0, "the shape is not a point", "Give a position.")
    findings.settle()
    return np.asarray(shapely.get_coordinates(shapes))


def marked_with_its_plane(table: pd.DataFrame) -> pd.DataFrame:
    """A copy whose x and y will be moved, if it was prepared on another plane than the one it is put on."""
    table, crs = table.copy(), table.attrs.get("crs")
    if crs is not None and not is_geographic(crs):
        table.attrs["plane"] = crs
    return table


def require_plane(table: pd.DataFrame, cells: pd.DataFrame, plane: Plane) -> None:
    """Refuse positions that must be projected, where nobody has said to what."""
    if plane.crs is None and (has(table, ANGULAR) or "crs" in table.attrs) and not has(table, PLANAR):
        raise InputError(
            f"{source_of(table)} must be projected, and {source_of(cells)} has x and y on an unknown plane. "
            "Make the cells with a crs, or give both tables x and y."
        )


def _require_own_polygons(cells: pd.DataFrame, shapes: np.ndarray, centres: np.ndarray) -> None:
    findings = Findings()
    sound = np.isin(shapely.get_type_id(shapes), _POLYGONAL) & (shapely.area(shapes) > 0)
    findings.refuse(cells, ~sound, "the geometry is not a polygon", "Give every cell its outline.")
    findings.settle()
    low, high = np.split(shapely.bounds(shapes), 2, axis=1)
    away = (np.abs(centres - (low + high) / 2) > 2 * (high - low).max(axis=1, keepdims=True)).any(axis=1)
    remedy = "Put both on one plane, in one unit."
    findings.refuse(cells, away, "x and y lie far from the cell's geometry", remedy)
    findings.settle()
