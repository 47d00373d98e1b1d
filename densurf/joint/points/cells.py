"""Integration weights on a mesh: the ground that belongs to each node, clipped to the water."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from densurf._support.errors import InputError
from densurf.bases.delaunay import ROW
from densurf.bases.mesh import Mesh, checked_mesh
from densurf.bases.meshing import build_mesh
from densurf.survey.prepare.grids import cell_table, middles_of, read_waters
from densurf.survey.prepare.outlines import Outlines
from densurf.survey.prepare.plane import Plane, positive
from densurf.survey.survey import Survey
from densurf.tables.columns import require_columns
from densurf.tables.read import read_table
from densurf.tables.source import TableSource, check_size


class MeshCells(NamedTuple):
    """A mesh and its dual cells, from `mesh_cells`. It is a named tuple.

    Attributes
    ----------
    cells : pandas.DataFrame
        `x`, `y`, `area`, `node` and `geometry`.
    nodes, triangles : pandas.DataFrame
        The mesh, as `densurf.SPDE` and `densurf.Barrier` take it.
    count, index
        The methods of any tuple.

    Examples
    --------
    >>> import shapely
    >>> mesh = densurf.joint.mesh_cells(shapely.box(0, 0, 60, 60), max_edge=10, units="km")
    >>> field = densurf.SPDE(nodes=mesh.nodes, triangles=mesh.triangles)
    """

    cells: pd.DataFrame
    nodes: pd.DataFrame
    triangles: pd.DataFrame


def mesh_cells(
    region: TableSource | shapely.Geometry,
    *,
    max_edge: float,
    extension: float | None = None,
    split: bool = False,
    land: TableSource | shapely.Geometry | None = None,
    like: pd.DataFrame | Survey | None = None,
    units: str | Mapping[str, str] | None = None,
    crs: Any = None,
) -> MeshCells:
    """A mesh over a region, less any `land`, and its dual cells, whose areas are the integration weights.

    A node's cell is the third of each of its triangles that lies nearest to it, between the medians, so that
    in open water its area is the integral of the node's basis function (Simpson et al. 2016). A clipped cell
    has the area of its water, and its centre in that water. One that land cuts in two becomes two.

    Parameters
    ----------
    region : polygon
        A file of shapes, a shapely geometry or a table of vertices.
    max_edge, extension : float
        The longest edge over the region, and how far the mesh reaches beyond it, as for `densurf.SPDE`.
    split : bool
        Keep each triangle's part of a cell apart. The cells then integrate the field itself exactly, however
        much the effort differs between them, as `presence_only` needs for exact positions.
    land : polygon, optional
        What to cut out of the region.
    like : pandas.DataFrame or Survey, optional
        Prepared segments or a survey, whose plane and units the cells take.
    units : str or dict, optional
        As for `densurf.read_survey`. They are needed without `like`.
    crs : optional
        The plane to work in, as anything that pyproj takes. Without it, degrees are projected to an
        equal-area plane centred on the data.

    Returns
    -------
    MeshCells
        The cells, and the mesh.

    Examples
    --------
    >>> import shapely
    >>> mesh = densurf.joint.mesh_cells(shapely.box(0, 0, 60, 60), max_edge=10, units="km")
    >>> round(mesh.cells["area"].sum())
    3600
    """
    max_edge = positive(max_edge, "max_edge")
    plane, waters = read_waters(region, land, None, like, Plane.of(like, units, crs))
    water = waters[None]
    reach = None if extension is None else positive(extension, "extension")
    mesh = build_mesh(_spread_over(water, max_edge), max_edge, extension=reach)
    return _dual_cells(mesh, plane, water, max_edge, split=split)


def cells_of_mesh(
    region: TableSource | shapely.Geometry,
    nodes: TableSource,
    triangles: TableSource,
    *,
    split: bool = False,
    land: TableSource | shapely.Geometry | None = None,
    units: str | Mapping[str, str] | None = None,
    crs: Any = None,
) -> MeshCells:
    """As `mesh_cells`, on a mesh of your own.

    Parameters
    ----------
    region, split, land, units, crs
        As for `mesh_cells`.
    nodes, triangles : table
        As for `SPDE`. They must cover the region.

    Returns
    -------
    MeshCells

    Examples
    --------
    >>> nodes = pd.DataFrame({"x": [0.0, 2, 0], "y": [0.0, 0, 2]})
    >>> triangle = pd.DataFrame({"a": [0], "b": [1], "c": [2]})
    >>> import shapely
    >>> len(densurf.joint.cells_of_mesh(shapely.box(0, 0, 1, 1), nodes, triangle, units="km").cells)
    3
    """
    plane, waters = read_waters(region, land, None, None, Plane.of(None, units, crs))
    table = read_table(nodes, role="nodes")
    points = require_columns(table, ["x", "y"], "a mesh", numeric=True).to_numpy()
    mesh = checked_mesh(points, table, read_table(triangles, role="triangles"))
    found = _dual_cells(mesh, plane, waters[None], float(np.median(mesh.lengths)), split=split)
    if (covered := shapely.area(found.cells["geometry"].to_numpy()).sum() / waters[None].area) < 1 - 1e-6:
        raise InputError(
            f"The mesh covers only {covered:.2%} of the region. Extend it, or check their units."
        )
    return found


def quartered(cells: pd.DataFrame) -> pd.DataFrame:
    """Each cell cut in four about its centre. A part has its share of the area, and the cell's covariates."""
    outlines = Outlines.of(cells)
    shapes, (x, y) = outlines.polygons[outlines.place], cells[["x", "y"]].to_numpy(float).T
    west, south, east, north = shapely.bounds(shapes).T
    boxes = np.column_stack(
        [shapely.box(x, y, far_x, far_y) for far_x in (west, east) for far_y in (south, north)]
    )
    pieces, owner = shapely.get_parts(shapely.intersection(shapes[:, None], boxes).ravel(), return_index=True)
    shares = shapely.area(pieces) / shapely.area(shapes)[owner // 4]
    pieces, cell, shares = (each[shares > 1e-9] for each in (pieces, owner // 4, shares))
    parts, middles = (
        cells.iloc[cell].drop(columns=["longitude", "latitude"], errors="ignore"),
        middles_of(pieces),
    )
    return parts.assign(x=middles[:, 0], y=middles[:, 1], area=parts["area"] * shares, geometry=pieces)


def _dual_cells(
    mesh: Mesh, plane: Plane, water: shapely.Geometry, max_edge: float, *, split: bool
) -> MeshCells:
    shapes, node = _thirds(mesh)
    shapely.prepare(water)
    wet = shapely.intersects(water, shapes)
    shapes, node = shapes[wet], node[wet]
    if not split:
        members = pd.Series(node).groupby(node).indices
        node = np.array(list(members))
        shapes = np.array([shapely.coverage_union_all(shapes[own]) for own in members.values()])
    coastal = ~shapely.contains(water, shapes)
    shapes[coastal] = shapely.intersection(shapes[coastal], water)
    pieces, owner = shapely.get_parts(shapes, return_index=True)
    kept = shapely.area(pieces) > 1e-9 * min(max_edge**2, water.area)
    cells = cell_table(plane, middles_of(pieces[kept]), shapely.area(pieces[kept]))
    cells = plane.stamp(cells.assign(node=node[owner[kept]], geometry=pieces[kept]))
    corners = pd.DataFrame(mesh.triangles, columns=["first", "second", "third"])
    return MeshCells(cells, pd.DataFrame(mesh.nodes, columns=["x", "y"]), corners)


def _spread_over(water: shapely.Geometry, spacing: float) -> np.ndarray:
    """Points (points, 2) along the shore and throughout the water, for the mesh to be fine among."""
    low, high = np.reshape(water.bounds, (2, 2))
    check_size("The mesh at that max_edge", int(np.prod((high - low) / spacing + 1) / ROW))
    x, y = np.meshgrid(*(np.arange(a, b, spacing) for a, b in zip(low, high, strict=True)))
    inside = shapely.contains_xy(water, x, y)
    shore = shapely.get_coordinates(shapely.segmentize(water, spacing))
    return np.vstack([shore, np.column_stack([x[inside], y[inside]])])


def _thirds(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The three quadrilaterals of each triangle, and the node at the corner of each."""
    corners = mesh.corners
    ahead, behind = ((corners + np.roll(corners, step, axis=1)) / 2 for step in (-1, 1))
    middle = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
    rings = np.stack([corners, ahead, middle, behind], axis=2).reshape(-1, 4, 2)
    return np.asarray(shapely.polygons(rings)), mesh.triangles.ravel()
