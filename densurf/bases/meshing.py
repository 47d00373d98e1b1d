"""Build a mesh: an equilateral lattice over the survey, which doubles its spacing outwards.

A lattice needs the fewest nodes for a given longest edge, and gives the field the same variance at each of
them. A coast is cut into it by a constrained Delaunay triangulation. All the work is done in units of the
longest edge from the middle of the survey, so that neither the units nor the origin change the mesh.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage

from densurf.bases.mesh import Mesh
from densurf.errors import InputError

_ROW = np.sqrt(3) / 2
_MOST_NODES = 1_000_000
_GAP = 0.1
"""Gaps between points, as between transects, are meshed finely up to twice this share of the extent."""
_EXTENSION = 0.2
"""The default reach of the mesh beyond the survey, as a share of the extent."""
_FINE_MARGIN = 2.0
_COAST_TOLERANCE = 0.1
_SHORTEST_EDGE = 0.15
_SMALLEST_ANGLE = np.radians(21)


@dataclass(frozen=True)
class _Footprint:
    """The distance to the surveyed area, on a raster of unit cells with its middle cell at `middle`."""

    distance: np.ndarray
    middle: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(self.distance, (points + self.middle).T, order=1, mode="nearest")


def extent_of(points: np.ndarray) -> float:
    """The diagonal of the points' bounding box."""
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def default_edge(points: np.ndarray, observations: int) -> float:
    """An edge that puts about one node under the survey for each observation, from 200 to 2,000 in all."""
    area = max(shapely.multipoints(points).convex_hull.area, extent_of(points) ** 2 / 50)
    return float(np.sqrt(area / (_ROW * np.clip(observations, 200, 2000))))


def build_mesh(
    points: np.ndarray,
    max_edge: float,
    *,
    habitat: shapely.Geometry | None = None,
    extension: float | None = None,
) -> Mesh:
    """A mesh with edges of at most `max_edge` among `points`, reaching `extension` beyond them."""
    centre = (points.min(axis=0) + points.max(axis=0)) / 2

    def scaled(coordinates: np.ndarray) -> np.ndarray:
        return np.round((coordinates - centre) / max_edge, 6)

    local = scaled(points)
    extent = extent_of(local)
    if np.prod(np.ptp(local, axis=0) + extent / 2) > 25 * _MOST_NODES:
        raise _too_fine(max_edge, extent)
    reach = max(_EXTENSION * extent if extension is None else extension / max_edge, _FINE_MARGIN)
    if reach > 10 * max(extent, 1):
        raise InputError(
            f"An extension of {reach * max_edge:g} is over ten times the survey's extent, "
            f"{extent * max_edge:g}. It is in the units of the coordinates; give a smaller one."
        )
    water = None if habitat is None else shapely.make_valid(shapely.transform(habitat, scaled))
    footprint = _footprint(local, water, reach)
    if (footprint.distance <= _FINE_MARGIN).sum() > _ROW * _MOST_NODES:
        raise _too_fine(max_edge, extent)
    nodes, triangles = _triangulate(_lattice(footprint, reach), footprint, water)
    return Mesh(nodes * max_edge + centre, triangles, max_edge)


def _too_fine(max_edge: float, extent: float) -> InputError:
    return InputError(
        f"max_edge = {max_edge:g} is too fine for a survey {extent * max_edge:,.6g} across: the mesh may have "
        f"{_MOST_NODES:,} nodes at most. It is in the units of the coordinates; try about "
        f"{extent * max_edge / 50:.2g}."
    )


def _footprint(points: np.ndarray, water: shapely.Geometry | None, reach: float) -> _Footprint:
    gap = _GAP * extent_of(points)
    middle = np.ceil(np.abs(points).max(axis=0) + gap + 2 * reach + 4).astype(int)
    empty = np.ones(2 * middle + 1, dtype=bool)
    empty[tuple((np.round(points).astype(int) + middle).T)] = False
    near = ndimage.distance_transform_edt(empty) <= gap
    surveyed = ~empty | (ndimage.distance_transform_edt(near) > gap)
    if water is not None:
        surveyed[near] |= shapely.contains_xy(water, np.argwhere(near) - middle)
    return _Footprint(ndimage.distance_transform_edt(~surveyed), middle)


def _lattice(footprint: _Footprint, reach: float) -> np.ndarray:
    """Nested lattices of spacing 1, 2, 4, ..., each in a band about two of its own edges wide."""
    levels, spacing, limit = [], 1, _FINE_MARGIN
    while True:
        # Wider edges than a third of the extension would not carry the field's decay across it.
        last = limit >= reach or 2 * spacing > max(reach / 3, 2)
        columns, rows = np.ceil(footprint.middle / (spacing * np.array([1, _ROW]))).astype(int)
        across, up = np.meshgrid(np.arange(-columns, columns + 1), np.arange(-rows, rows + 1))
        level = spacing * np.column_stack([(2 * across + up % 2).ravel(), up.ravel()])
        distance = footprint.at(level * [0.5, _ROW])
        levels.append(level[distance <= (max(limit, reach + spacing / 2) if last else limit)])
        if last:
            return np.unique(np.concatenate(levels), axis=0) * [0.5, _ROW]
        spacing *= 2
        limit += 1.5 * spacing


def _triangulate(
    lattice: np.ndarray, footprint: _Footprint, water: shapely.Geometry | None
) -> tuple[np.ndarray, np.ndarray]:
    nodes, triangles = _delaunay(lattice, np.empty((0, 2)))
    # The convex hull adds slivers along the rim and across bays, which no lattice would have.
    coarsest = np.linalg.norm(Mesh(nodes, triangles, 1).sides, axis=2).min(axis=1)
    mesh = Mesh(nodes, triangles, 1)
    regular = np.linalg.norm(mesh.sides, axis=2).max(axis=1) <= 2.01 * coarsest
    regular &= mesh.areas <= 1.01 * _ROW / 2 * _widest_spacing(nodes) ** 2
    nodes, triangles = _in_use(nodes, triangles[regular | (footprint.at(mesh.corners.mean(axis=1)) < 1)])
    if water is None:
        return nodes, triangles
    return _cut_coast(Mesh(nodes, triangles, 1), footprint, water)


def _widest_spacing(nodes: np.ndarray) -> float:
    from scipy.spatial import KDTree

    return float(KDTree(nodes).query(nodes, k=2)[0][:, 1].max())


def _cut_coast(plain: Mesh, footprint: _Footprint, water: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
    raise NotImplementedError


def _delaunay(nodes: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import Delaunay

    return nodes, Delaunay(nodes).simplices.astype(np.int64)


def _in_use(nodes: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    used, renumbered = np.unique(triangles, return_inverse=True)
    return nodes[used], renumbered.reshape(-1, 3)
