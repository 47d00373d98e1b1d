"""Grids of hexagons or squares, clipped to the water."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of, suggest
from densurf.survey.coordinates import POSITIONS
from densurf.survey.prepare.plane import Plane, positive
from densurf.survey.survey import Survey
from densurf.tables.columns import as_labels, require_columns
from densurf.tables.projection import area_scale, is_geographic
from densurf.tables.read import read_table
from densurf.tables.source import TableSource, check_size

if TYPE_CHECKING:
    import shapely

    from densurf.survey.polygons import Outline

# The corners of a cell whose neighbours' centres are 1 away, and the distance between rows of cells.
_ANGLES = np.radians(30 + 60 * np.arange(6))
_SHAPES = {
    "hexagon": (np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) / np.sqrt(3), np.sqrt(3) / 2),
    "square": (np.array([[0.5, 0.5], [-0.5, 0.5], [-0.5, -0.5], [0.5, -0.5]]), 1.0),
}
_TILE_CELLS = 24


def make_grid(
    region: "TableSource | shapely.Geometry",
    *,
    spacing: float,
    shape: Literal["hexagon", "square"] = "hexagon",
    land: "TableSource | shapely.Geometry | None" = None,
    by: str | None = None,
    like: pd.DataFrame | Survey | None = None,
    units: str | Mapping[str, str] | None = None,
    crs: Any = None,
) -> pd.DataFrame:
    """Cover a region, less any land, with cells to predict on.

    Parameters
    ----------
    region : polygon
        A file of shapes, a shapely geometry, or a table of vertices in which a ring inside another is a hole.
    spacing : float
        The distance between cells' centres, in the unit of the coordinates.
    shape : {"hexagon", "square"}
        That of a whole cell.
    land : polygon, optional
        What to cut out of the region.
    by : str, optional
        A column of the region's file, such as its strata. Cells are split between its values, and keep them.
    like : pandas.DataFrame or Survey, optional
        The segments from `cut_segments`, or a survey, whose plane and units the grid takes.
    units : str or dict, optional
        As for `read_survey`. They are needed without `like`.
    crs : optional
        The plane to work in, as anything that pyproj takes. Without it, degrees are projected to an
        equal-area plane centred on the data.

    Returns
    -------
    pandas.DataFrame
        `x`, `y` and `area`, and degrees where the crs is known. A clipped cell has the area of its water on
        the ground, and its centre in that water. One that land cuts in two becomes two cells.

    Examples
    --------
    >>> import shapely
    >>> sea, island = shapely.box(0, 0, 30, 20), shapely.box(10, 5, 20, 10)
    >>> grid = densurf.make_grid(sea, spacing=3, land=island, units="km")
    >>> round(grid["area"].sum())
    550
    """
    if shape not in _SHAPES:
        raise InputError(f"shape: {shape!r} is not an option. {suggest(str(shape), _SHAPES)}")
    spacing = positive(spacing, "spacing")
    parts = []
    plane, waters = read_waters(region, land, by, like, Plane.of(like, units, crs))
    for label, water in waters.items():
        part = cell_table(plane, *_cells(water, spacing, shape))
        parts.append(part if by is None else part.assign(**{by: label}))
    return plane.stamp(pd.concat(parts, ignore_index=True))


def read_waters(
    region: Any, land: Any, by: str | None, like: pd.DataFrame | Survey | None, given: Plane
) -> tuple[Plane, dict[Any, "shapely.Geometry"]]:
    """The plane, now settled, and on it the region less the land, for each value of `by` or else for None."""
    import shapely

    from densurf.survey.polygons import Outline

    outlines = {None: Outline.read(region, "region")} if by is None else outlines_by(region, by)
    outlines = {label: _resolved(outline, given, like) for label, outline in outlines.items()}
    first = next(iter(outlines.values()))
    plane = given.around(np.concatenate([outline.polygons for outline in outlines.values()]), first.crs)
    waters = {label: _on(outline, plane, like) for label, outline in outlines.items()}
    whole = shapely.union_all(list(waters.values()))
    if sum(water.area for water in waters.values()) > 1.001 * whole.area:
        raise InputError(f"{first.name}: the polygons of different '{by}' overlap. Give each place to one.")
    if land is not None:
        coast = _resolved(Outline.read(land, "land"), given, like)
        if coast.crs is not None and plane.crs is None:
            raise InputError(f"{coast.name}: it has a crs and the region has none. Give the region's as crs.")
        dry = coast.on(plane.crs, near=whole)
        waters = {label: water.difference(dry) for label, water in waters.items()}
    if all(water.is_empty for water in waters.values()):
        raise InputError(f"{first.name}: no water is left once the land is taken out. Check which is which.")
    return plane, waters


def cell_table(plane: Plane, centres: np.ndarray, areas: np.ndarray) -> pd.DataFrame:
    """Cells at `centres` (cells, 2), with their `areas` on the plane turned into those on the ground."""
    areas = areas * plane.units.metres("coordinates") ** 2
    if plane.crs is not None:
        areas = areas / area_scale(centres, plane.crs)
    return pd.DataFrame({**plane.positions(centres), "area": areas / plane.units.square_metres})


def middles_of(pieces: np.ndarray) -> np.ndarray:
    """A point (pieces, 2) inside each polygon: its centroid, where that is."""
    import shapely

    middles = shapely.centroid(pieces)
    ashore = ~shapely.contains(pieces, middles)
    middles[ashore] = shapely.point_on_surface(pieces[ashore])
    return np.asarray(shapely.get_coordinates(middles))


def outlines_by(region: Any, by: str) -> dict[Any, "Outline"]:
    """A file's polygons, split by the values of one of its columns."""
    from densurf.survey.polygons import Outline

    table = read_table(region, role="region", names=POSITIONS)
    labels = as_labels(require_columns(table, [by], "by", factors=[by])[by])
    if table.empty:
        raise InputError(f"{source_of(table)}: it has no rows. Check that it is the right file.")
    return {label: Outline.of(table[labels == label]) for label in labels.unique()}


def _resolved(outline: "Outline", plane: Plane, like: Any) -> "Outline":
    """Settle whether numbers that could be degrees are. They are not, beside segments on an unnamed plane."""
    if outline.assumed and like is not None and plane.crs is None:
        return outline.with_crs(None)
    if outline.crs is None and plane.crs is not None and is_geographic(plane.crs):
        return outline.with_crs(plane.crs)
    return outline


def _on(outline: "Outline", plane: Plane, like: pd.DataFrame | Survey | None) -> "shapely.Geometry":
    if like is None:
        return outline.on(plane.crs)
    segments = like.segments if isinstance(like, Survey) else like
    return outline.beside([segments], like.crs if isinstance(like, Survey) else like.attrs.get("crs"))


def _cells(water: "shapely.Geometry", spacing: float, shape: str) -> tuple[np.ndarray, np.ndarray]:
    """The centres, (cells, 2), and planar areas of the cells. The lattice is fixed to the plane's origin."""
    import shapely
    from scipy.spatial import KDTree

    if water.is_empty:
        return np.empty((0, 2)), np.empty(0)
    corners, rise = _SHAPES[shape]
    steps = np.array([spacing, spacing * rise])
    low, high = np.reshape(water.bounds, (2, 2)) / steps
    check_size("The grid at that spacing", int(np.prod(high - low + 3)))
    column, row = np.meshgrid(
        *(np.arange(np.floor(a) - 1, np.ceil(b) + 1) for a, b in zip(low, high, strict=True))
    )
    column += 0.5 * (row % 2) * (shape == "hexagon")
    centres = (np.column_stack([column.ravel(), row.ravel()]) + 0.5) * steps

    # Only cells that the shore may cross need a polygon.
    shore = shapely.get_coordinates(shapely.segmentize(water.boundary, spacing / 4))
    reach = spacing * (np.linalg.norm(corners[0]) + 0.15)
    coastal = np.isfinite(KDTree(shore).query(centres, distance_upper_bound=reach)[0])
    shapely.prepare(water)
    open_water = centres[~coastal][shapely.contains_xy(water, *centres[~coastal].T)]
    pieces = _clipped(centres[coastal], corners * spacing, water, _TILE_CELLS * spacing)
    pieces = pieces[shapely.area(pieces) > 1e-9 * min(steps.prod(), water.area)]
    points = np.vstack([open_water, middles_of(pieces)])
    areas = np.append(np.full(len(open_water), steps.prod()), shapely.area(pieces))
    order = np.lexsort(points.T)
    return points[order], areas[order]


def _clipped(centres: np.ndarray, corners: np.ndarray, water: "shapely.Geometry", tile: float) -> np.ndarray:
    """The connected pieces of water in each cell, by tiles, so that no cell meets the whole coast."""
    import shapely

    cells = shapely.polygons(centres[:, None, :] + corners)
    for members in pd.DataFrame(centres // tile).groupby([0, 1]).indices.values():
        nearby = water.intersection(shapely.box(*shapely.total_bounds(cells[members])).buffer(tile / 100, 1))
        cells[members] = shapely.intersection(cells[members], nearby)
    return shapely.get_parts(shapely.get_parts(cells))
