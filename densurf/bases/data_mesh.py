"""A mesh that follows the data: nodes on them, and others added by Delaunay refinement.

A node at the centre of a triangle's circumcircle is as far from every other node as that circle's radius.
So adding such nodes, for circles no smaller than the cutoff, brings no two nodes closer than it, and must
come to an end (Chew 1989). Lengths are in units of the longest edge, as for a lattice.
"""

import numpy as np
import shapely
from scipy.spatial import KDTree

from densurf._support.errors import InputError
from densurf.bases.delaunay import SMALLEST_ANGLE, Triangulation
from densurf.bases.mesh import Mesh
from densurf.bases.meshing import DECIMALS, Frame, coast_within, extent_of, surveyed_area, unmeshable

EDGE_IN_CUTOFFS = 2.0
"""An edge over this many cutoffs can always be removed without breaking the cutoff."""

_SMALLEST_CUTOFF = 1e-3
"""Edges that differ by more than this make a precision too ill-conditioned to factorise."""
_ROUNDING = 3 * 10.0**-DECIMALS
_OUTER_EDGE = 2.0
"""The longest edge just outside the surveyed area, as in the beluga and seal papers."""
_GROWTH = 0.5
"""Further out, edges lengthen by this share of their distance."""
_FINE_MARGIN = 0.7
"""A triangle of the outer size that holds a point has a corner, midpoint or centroid this near it."""
_COAST_STEP = 0.25
"""A larger cutoff thins the coast no further, or it would cut off bays that the mesh can show."""
_RASTER_SIDE = 200
"""The surveyed area is traced on at least this many pixels, so that long edges do not blur its outline."""
_NODES_AN_AREA = 2.3
"""About what refinement to unit edges leaves in a unit area."""
_MOST_PASSES = 200


def mesh_on_data(data: np.ndarray, frame: Frame, cutoff: float) -> Mesh:
    """A mesh over a `frame`, with nodes on those of `data` (rows, 2) that are `cutoff` apart."""
    shortest = round(cutoff / frame.max_edge, DECIMALS)
    if shortest < _SMALLEST_CUTOFF:
        raise InputError(
            f"cutoff = {cutoff:g} is under a thousandth of the longest edge, {frame.max_edge:.4g}. It is in "
            f"the units of the coordinates; try about {frame.max_edge / 5:.2g}."
        )
    sizes = _EdgeLimits(frame)
    region = shapely.linestrings(frame.points).convex_hull.buffer(frame.reach)
    rim = _rim(region, float(sizes.at_distance(np.array(frame.reach))))
    region = shapely.Polygon(rim)
    coast: shapely.Geometry = shapely.MultiLineString()
    if frame.water is not None:
        coast = coast_within(frame.water, region, min(shortest, _COAST_STEP))
    shapely.prepare([region, coast])

    places, rows = np.unique(frame.scaled(data), axis=0, return_index=True)
    clear = np.flatnonzero(~shapely.dwithin(coast, shapely.points(places), shortest / 2))
    chosen = clear[_spaced(places[clear], np.full(len(clear), shortest - _ROUNDING))]
    frame.require_nodes(len(chosen) + _NODES_AN_AREA * sizes.fine_area)

    lines = [shapely.get_coordinates(line) for line in shapely.get_parts(coast)]
    triangulation = Triangulation(places[chosen], outline=[rim], lines=lines)
    walls = shapely.union(coast, region.exterior)
    shapely.prepare(walls)
    for _ in range(_MOST_PASSES):
        mesh = triangulation.mesh()
        additions = _additions(mesh, sizes, shortest, region, walls)
        if not len(additions):
            break
        triangulation.add(additions)
    if len(additions) or mesh.areas.min() < 1e-6 * shortest**2 or mesh.areas.sum() < region.area * (1 - 1e-9):
        raise unmeshable()
    restored = frame.restored(mesh)
    restored.nodes[KDTree(mesh.nodes).query(places[chosen])[1]] = data[rows[chosen]]  # Undo the rounding.
    return restored


class _EdgeLimits:
    """The longest edge that a triangle may have: 1 over the surveyed area, and more outside it."""

    def __init__(self, frame: Frame) -> None:
        self._pixels = max(1, int(_RASTER_SIDE / (extent_of(frame.points) + frame.reach)))
        water = None if frame.water is None else shapely.transform(frame.water, lambda xy: xy * self._pixels)
        self._area = surveyed_area(frame.points * self._pixels, water, frame.reach * self._pixels)
        self._margin = _FINE_MARGIN + 1 / self._pixels
        # Edges wider than a third of the extension would not carry the field's decay across it.
        self._longest = max(frame.reach / 3, _OUTER_EDGE)
        self.fine_area = (self._area.distance <= self._margin * self._pixels).sum() / self._pixels**2

    def at_distance(self, distance: np.ndarray) -> np.ndarray:
        outer = np.minimum(_OUTER_EDGE + _GROWTH * distance, self._longest)
        return np.where(distance <= self._margin, 1.0, outer)

    def of(self, mesh: Mesh) -> np.ndarray:
        total = mesh.corners.sum(axis=1, keepdims=True)
        samples = np.concatenate([mesh.corners, (total - mesh.corners) / 2, total / 3], axis=1)
        distances = self._area.at(samples.reshape(-1, 2) * self._pixels) / self._pixels
        return self.at_distance(distances.reshape(len(samples), -1).min(axis=1))


def _rim(region: shapely.Polygon, edge: float) -> np.ndarray:
    """A closed ring of evenly spaced points, short enough that the triangles on it keep within `edge`."""
    outline = region.normalize().exterior
    count = max(12, int(np.ceil(outline.length / (0.7 * edge))))
    points = shapely.line_interpolate_point(outline, np.arange(count + 1) % count / count, normalized=True)
    return np.round(shapely.get_coordinates(points), DECIMALS)


def _additions(
    mesh: Mesh, sizes: _EdgeLimits, shortest: float, region: shapely.Polygon, walls: shapely.Geometry
) -> np.ndarray:
    """Nodes (nodes, 2) that break up triangles which are too long or too sharp, none close to another."""
    centres, radii = _circumcircles(mesh)
    longest = mesh.lengths.max(axis=1)
    too_long = longest > sizes.of(mesh) + _ROUNDING
    too_sharp = (mesh.lengths.min(axis=1) < 2 * radii * np.sin(SMALLEST_ANGLE)) & (radii >= shortest)
    faulty = np.flatnonzero(too_long | too_sharp)
    points, clearances = centres[faulty], radii[faulty]

    # A centre beyond the rim or the coast would not break its triangle, and one beside it would make slivers.
    paths = shapely.linestrings(np.stack([mesh.corners[faulty].mean(axis=1), points], axis=1))
    blocked = shapely.intersects(walls, paths) | ~shapely.contains_xy(region, points)
    blocked |= shapely.dwithin(walls, shapely.points(points), np.minimum(clearances, longest[faulty]) / 4)
    opposite = mesh.corners[faulty, np.round(mesh.lengths[faulty], DECIMALS).argmax(axis=1)]
    middles = (mesh.corners[faulty].sum(axis=1) - opposite) / 2
    points = np.where(blocked[:, None], middles, points)
    clearances = np.where(blocked, longest[faulty] / 2, clearances)

    wanted = too_long[faulty] | ~blocked
    points, clearances = np.round(points[wanted], DECIMALS), np.round(clearances[wanted], DECIMALS)
    order = np.lexsort([points[:, 1], points[:, 0], -clearances])
    return points[order][_spaced(points[order], clearances[order])]


def _circumcircles(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Each triangle's centre (triangles, 2) and radius."""
    squares = mesh.lengths**2
    weights = squares * (squares.sum(axis=1, keepdims=True) - 2 * squares)
    offsets = np.einsum("tc,tcd->td", weights, mesh.corners - mesh.corners[:, :1])
    centres = mesh.corners[:, 0] + offsets / (16 * mesh.areas[:, None] ** 2)
    return centres, mesh.lengths.prod(axis=1) / (4 * mesh.areas)


def _spaced(points: np.ndarray, clearances: np.ndarray) -> np.ndarray:
    """Which points are kept, when each in turn clears those around it."""
    tree = KDTree(points)
    kept = np.zeros(len(points), dtype=bool)
    cleared = np.zeros(len(points), dtype=bool)
    for index in range(len(points)):
        if not cleared[index]:
            kept[index] = True
            cleared[tree.query_ball_point(points[index], clearances[index])] = True
    return kept
