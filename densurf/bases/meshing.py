"""Build a mesh: an equilateral lattice over the survey, which doubles its spacing outwards.

A lattice needs the fewest nodes for a given longest edge, and gives the field the same variance at each of
them. A coast is cut into it by a constrained Delaunay triangulation. All the work is done in units of the
longest edge from the middle of the survey, so that neither the units nor the origin change the mesh.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from densurf._support.errors import InputError
from densurf._support.memory import require_memory
from densurf.bases.delaunay import ROW, Triangulation, lattice
from densurf.bases.footprint import Footprint, require_room
from densurf.bases.mesh import Mesh
from densurf.bases.options import polygons_in

DECIMALS = 6
"""Coordinates are rounded to these, so that rounding in the user's cannot change a mesh."""

_MOST_NODES = 1_000_000
_BYTES_A_PIXEL = 48
_GAP = 0.1
"""Gaps between points, as between transects, are meshed finely up to twice this share of the extent."""
_EXTENSION = 0.2
"""The default reach of the mesh beyond the survey, as a share of the extent."""
_FINE_MARGIN = 2.0
_COAST_TOLERANCE = 0.1
_SHORTEST_EDGE = 0.15
_CLEARANCE = 0.4
_PASSES = 30
_LONGEST_AT_COAST = 1.16
"""A node added among unit triangles makes edges of up to 2 / sqrt(3). Splitting those would never end."""


@dataclass(frozen=True)
class SurveyedArea:
    """The distance to the surveyed area, on a raster of unit cells with its middle cell at `middle`."""

    distance: np.ndarray
    middle: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(self.distance, (points + self.middle).T, order=1, mode="nearest")

    def lattice_within(self, distance: float, spacing: int) -> np.ndarray:
        points = lattice(self.middle, spacing)
        return points[self.at(points) <= distance]


def extent_of(points: np.ndarray) -> float:
    """The diagonal of the points' bounding box."""
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def default_edge(points: np.ndarray, observations: int) -> float:
    """An edge that puts about one node under the survey for each observation, from 200 to 2,000 in all."""
    area = max(shapely.linestrings(points).convex_hull.area, extent_of(points) ** 2 / 50)
    return float(np.sqrt(area / (ROW * np.clip(observations, 200, 2000))))


@dataclass(frozen=True)
class Frame:
    """What a mesh is built over, in units of `max_edge` from `centre`.

    It must cover `points`, and go `reach` beyond them. `water` is the habitat.
    """

    centre: np.ndarray
    max_edge: float
    points: np.ndarray
    water: shapely.Geometry | None
    reach: float

    def scaled(self, coordinates: np.ndarray) -> np.ndarray:
        return _scaled(coordinates, self.centre, self.max_edge)

    def require_nodes(self, nodes: float) -> None:
        if nodes > _MOST_NODES:
            raise _too_fine(self.max_edge, extent_of(self.points))
        require_room([Footprint.of_mesh(int(nodes))])

    def restored(self, mesh: Mesh) -> Mesh:
        """A mesh of this frame, in the survey's coordinates."""
        return Mesh(mesh.nodes * self.max_edge + self.centre, mesh.triangles, self.max_edge)


def build_mesh(
    points: np.ndarray,
    max_edge: float,
    *,
    habitat: shapely.Geometry | None = None,
    extension: float | None = None,
    shift: float = 0.0,
) -> Mesh:
    """A mesh with edges of at most `max_edge` among `points`, reaching `extension` beyond them.

    A `shift` of 1 moves each node of the lattice to the middle of a triangle, as far as it can go.
    """
    frame = frame_of(points, max_edge, habitat, extension, shift)
    area = surveyed_area(frame.points, frame.water, frame.reach)
    frame.require_nodes((area.distance <= _FINE_MARGIN).sum() / ROW)
    mesh = _graded(area, frame.reach)
    if frame.water is not None:
        mesh = _with_coast(mesh, area, frame.water)
    return frame.restored(mesh)


def frame_of(
    points: np.ndarray,
    max_edge: float,
    habitat: shapely.Geometry | None,
    extension: float | None,
    shift: float = 0.0,
) -> Frame:
    """Refuses lengths that cannot be meant in the units of the coordinates."""
    centre = (points.min(axis=0) + points.max(axis=0)) / 2 + shift * max_edge * np.array([0.5, ROW / 3])
    scaled = partial(_scaled, centre=centre, max_edge=max_edge)
    local = scaled(points)
    extent = extent_of(local)
    if np.prod(np.ptp(local, axis=0) + extent / 2) > 25 * _MOST_NODES:
        raise _too_fine(max_edge, extent)
    if extent < 1:
        raise InputError(
            f"max_edge = {max_edge:g} is wider than the whole survey, {extent_of(points):,.4g} across. "
            f"It is in the units of the coordinates; try about {extent_of(points) / 50:.2g}."
        )
    reach = max(_EXTENSION * extent if extension is None else extension / max_edge, _FINE_MARGIN)
    if reach > 10 * extent:
        raise InputError(
            f"An extension of {reach * max_edge:g} is over ten times the survey's extent, "
            f"{extent * max_edge:g}. It is in the units of the coordinates; give a smaller one."
        )
    water = None if habitat is None else shapely.make_valid(shapely.transform(habitat, scaled))
    raster = np.prod(np.ptp(local, axis=0) + 2 * _GAP * extent + 4 * reach)
    require_memory(
        _BYTES_A_PIXEL * raster, "Laying out the mesh", "Give a longer `max_edge`, or a shorter `extension`."
    )
    return Frame(centre, max_edge, local, water, reach)


def _scaled(coordinates: np.ndarray, centre: np.ndarray, max_edge: float) -> np.ndarray:
    return np.asarray(np.round((coordinates - centre) / max_edge, DECIMALS))


def _too_fine(max_edge: float, extent: float) -> InputError:
    return InputError(
        f"max_edge = {max_edge:g} is too fine for a survey {extent * max_edge:,.0f} across: a mesh may have "
        f"{_MOST_NODES:,} nodes at most. It is in the units of the coordinates; try about "
        f"{extent * max_edge / 50:.2g}."
    )


def surveyed_area(points: np.ndarray, water: shapely.Geometry | None, reach: float) -> SurveyedArea:
    gap = _GAP * extent_of(points)
    middle = np.ceil(np.abs(points).max(axis=0) + gap + 2 * reach + 4).astype(int)
    empty = np.ones(2 * middle + 1, dtype=bool)
    empty[tuple((np.round(points).astype(int) + middle).T)] = False
    near = ndimage.distance_transform_edt(empty) <= gap
    surveyed = ~empty | (ndimage.distance_transform_edt(near) > gap)
    if water is not None:
        surveyed[near] |= shapely.contains_xy(water, np.argwhere(near) - middle)
    return SurveyedArea(ndimage.distance_transform_edt(~surveyed), middle)


def _graded(area: SurveyedArea, reach: float) -> Mesh:
    """Nested lattices of spacing 1, 2, 4, ..., each in a band about two of its own edges wide."""
    levels = []
    spacing = 1
    limit = _FINE_MARGIN
    # Edges wider than a third of the extension would not carry the field's decay across it.
    while limit < reach and 2 * spacing <= max(reach / 3, 2):
        levels.append(area.lattice_within(limit, spacing))
        spacing *= 2
        limit += 1.5 * spacing
    levels.append(area.lattice_within(max(limit, reach + spacing / 2), spacing))
    mesh = Triangulation(np.concatenate(levels)).mesh()
    # No empty circle inside is wider than the coarsest lattice's, so wider ones span bays in the rim.
    return mesh.part(mesh.lengths.prod(axis=1) <= 1.001 * 4 * mesh.areas * spacing / np.sqrt(3))


def _with_coast(plain: Mesh, area: SurveyedArea, water: shapely.Geometry) -> Mesh:
    """The same region, meshed with edges along the coast."""
    region = shapely.coverage_union_all(shapely.polygons(plain.corners))
    rims = [shapely.get_coordinates(part.exterior) for part in polygons_in(region)]
    coast = coast_within(water, region)
    if coast.is_empty:
        return plain
    lines = [shapely.get_coordinates(line) for line in shapely.get_parts(coast)]
    shapely.prepare(coast)
    points = plain.nodes[~shapely.dwithin(coast, shapely.points(plain.nodes), _CLEARANCE)]
    triangulation = Triangulation(points, outline=rims, lines=lines)
    for _ in range(_PASSES):
        triangulation.widen_angles(_SHORTEST_EDGE)
        mesh = triangulation.mesh()
        splits = _splits(mesh, area)
        if not len(splits):
            break
        triangulation.add(splits)
    # The triangulator stops without a word when it cannot do more.
    if len(splits) or mesh.areas.min() < 1e-6 or mesh.areas.sum() < plain.areas.sum() * (1 - 1e-9):
        raise unmeshable()
    return mesh


def unmeshable() -> InputError:
    return InputError(
        "The habitat's coast could not be meshed at this `max_edge`. Change it a little, simplify the "
        "polygon, or give `nodes` and `triangles` of your own."
    )


def _splits(mesh: Mesh, area: SurveyedArea) -> np.ndarray:
    """The middles of the overlong edges in the surveyed area, but none close to another."""
    longest = mesh.lengths == mesh.lengths.max(axis=1, keepdims=True)
    middles = (mesh.corners.sum(axis=1, keepdims=True) - mesh.corners) / 2
    middles = np.unique(np.round(middles[longest & (mesh.lengths > _LONGEST_AT_COAST)], 6), axis=0)
    middles = middles[area.at(middles) < _FINE_MARGIN - 0.7]
    return np.delete(middles, KDTree(middles).query_pairs(0.5, output_type="ndarray")[:, 1], axis=0)


def coast_within(water: shapely.Geometry, region: shapely.Geometry, apart: float = 0.0) -> shapely.Geometry:
    """The coast inside a region, without the detail and the islets that unit edges cannot show.

    Successive points along a shore are at least `apart`.
    """
    nearby = shapely.MultiPolygon(polygons_in(water.intersection(region.envelope.buffer(2))))
    rings = shapely.get_rings(polygons_in(nearby.normalize().simplify(_COAST_TOLERANCE)))
    lines = shapely.MultiLineString([ring.coords for ring in rings if ring.length > 1])
    if apart:
        lines = shapely.remove_repeated_points(lines, apart)
    lines = lines.intersection(region.buffer(-_CLEARANCE))
    # Snapping merges shores so close together that the triangles between them would be slivers.
    parts = shapely.get_parts(shapely.union_all([lines, lines], grid_size=_COAST_TOLERANCE / 4))
    return shapely.MultiLineString([part for part in parts if part.length > 0]).segmentize(1.0)
