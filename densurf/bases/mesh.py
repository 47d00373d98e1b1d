"""Triangular meshes: point location, piecewise linear finite elements and integration weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from densurf._support.errors import InputError, rows_of, source_of
from densurf._support.state import State
from densurf.bases.columns import numbers

_BLOCK = 100_000
_ON_EDGE = 1e-6
"""A barycentric coordinate this far below zero is rounding in a file, and not a point outside."""
_MOST_REMEMBERED = 100_000
"""The points of a mesh whose places are kept, in about 8 MB. A grid over time asks for each once a year."""
_LOCATED: "WeakKeyDictionary[Mesh, tuple[pd.Index, np.ndarray, np.ndarray]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Mesh:
    """`nodes` (nodes, 2) in the survey's coordinates, and `triangles` (triangles, 3) that count them from 0.

    `spacing` is the typical length of an edge where the data are.
    """

    nodes: np.ndarray
    triangles: np.ndarray
    spacing: float

    @cached_property
    def corners(self) -> np.ndarray:
        """(triangles, 3, 2)."""
        return self.nodes[self.triangles]

    @cached_property
    def sides(self) -> np.ndarray:
        """The edge opposite each corner, as a vector: (triangles, 3, 2)."""
        return self.corners[:, [2, 0, 1]] - self.corners[:, [1, 2, 0]]

    @cached_property
    def lengths(self) -> np.ndarray:
        """The lengths (triangles, 3) of `sides`."""
        return np.linalg.norm(self.sides, axis=2)

    @cached_property
    def areas(self) -> np.ndarray:
        return np.abs(_cross(self.sides[:, 0], self.sides[:, 1])) / 2

    def spaced_near(self, points: np.ndarray) -> "Mesh":
        """This mesh with the median edge of the triangles that hold these points as its `spacing`."""
        holders = self.locate(points)[0]
        lengths = self.lengths[holders[holders >= 0]] if (holders >= 0).any() else self.lengths
        return replace(self, spacing=float(np.median(lengths.mean(axis=1))))

    def part(self, kept: np.ndarray) -> "Mesh":
        """Some of the triangles, and only the nodes that they use."""
        used, renumbered = np.unique(self.triangles[kept], return_inverse=True)
        return replace(self, nodes=self.nodes[used], triangles=renumbered.reshape(-1, 3))

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's triangle (points,), which is -1 outside, and its barycentric weights (points, 3)."""
        keys = pd.Index(points[:, 0] + 1j * points[:, 1])
        known, holders, weights = _LOCATED.get(self) or (keys[:0], np.empty(0, int), np.empty((0, 3)))
        new = keys[known.get_indexer(keys) < 0].unique()
        if len(known) + len(new) > _MOST_REMEMBERED:
            return self._search(points)
        if len(new):
            found = self._search(np.column_stack([new.to_numpy().real, new.to_numpy().imag]))
            known = known.append(new)
            holders = np.append(holders, found[0])
            weights = np.vstack([weights, found[1]])
        positions = known.get_indexer(keys)
        _LOCATED[self] = known, holders, weights  # Only now, so that no two threads build the index's table.
        return holders[positions], weights[positions]

    def _search(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        holders = np.full(len(points), -1)
        weights = np.zeros((len(points), 3))
        for start in range(0, len(points), _BLOCK):
            block = points[start : start + _BLOCK]
            rows, candidates = self._boxes.query(shapely.points(block))
            shares = self._barycentric(candidates, block[rows])
            depth = shares.min(axis=1)
            deepest = np.full(len(block), -_ON_EDGE)
            np.maximum.at(deepest, rows, depth)
            best = np.flatnonzero(depth == deepest[rows])
            best = best[np.unique(rows[best], return_index=True)[1]]
            holders[start + rows[best]] = candidates[best]
            weights[start + rows[best]] = shares[best]
        return holders, weights

    def interpolation(self, points: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix (points, nodes) from values at nodes to values at points, and which lie outside."""
        holders, weights = self.locate(points)
        return self.weighted(holders, weights), holders < 0

    def weighted(self, holders: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
        """The interpolation matrix of points that `locate` has found."""
        rows = np.arange(0, weights.size + 1, 3)
        matrix = sparse.csr_array(
            (weights.flatten(), self.triangles[holders].ravel(), rows), shape=(len(holders), len(self.nodes))
        )
        matrix.sort_indices()
        return matrix

    def weights(self, within: shapely.Geometry | None = None) -> np.ndarray:
        """The integral (nodes,) of each node's basis function, over the mesh or its part `within` a polygon.

        They integrate any piecewise linear function exactly, and they sum to the area.
        """
        if within is None:
            return self.lumped_mass()
        outlines = shapely.polygons(self.corners)
        shapely.prepare(within)
        whole = shapely.contains(within, outlines)
        cut = np.flatnonzero(~whole & shapely.intersects(within, outlines))
        pieces = shapely.intersection(outlines[cut], within)
        cut, pieces = cut[shapely.area(pieces) > 0], pieces[shapely.area(pieces) > 0]
        shares = self._barycentric(cut, shapely.get_coordinates(shapely.centroid(pieces)))
        total = self.lumped_mass(whole)
        np.add.at(total, self.triangles[cut], np.maximum(shares, 0) * shapely.area(pieces)[:, None])
        return total

    def lumped_mass(self, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """The diagonal (nodes,) of C, with each triangle's share multiplied by its `factor`."""
        shares = np.repeat(factor * self.areas / 3, 3)
        return np.bincount(self.triangles.ravel(), shares, len(self.nodes))

    def mass(self) -> sparse.csr_array:
        """The consistent mass matrix: the integrals of products of basis functions."""
        return self._assemble(self.areas[:, None, None] * (1 + np.eye(3)) / 12)

    def stiffness(
        self, factor: np.ndarray | float = 1.0, tensor: np.ndarray | None = None
    ) -> sparse.csr_array:
        """G, the integrals of products of gradients, with each triangle's share times its `factor`.

        With a symmetric `tensor` H (2, 2), the products are grad' H grad.
        """
        # A gradient is the opposite side, turned through a right angle, over twice the area.
        turned = self.sides[..., ::-1] * [-1.0, 1.0]
        products = (turned if tensor is None else turned @ tensor) @ turned.transpose(0, 2, 1)
        return self._assemble(products * (factor / (4 * self.areas))[:, None, None])

    def to_state(self) -> State:
        return {"nodes": self.nodes, "triangles": self.triangles, "spacing": self.spacing}

    @classmethod
    def from_state(cls, state: State) -> "Mesh":
        return cls(state["nodes"], state["triangles"], float(state["spacing"]))

    @cached_property
    def _boxes(self) -> shapely.STRtree:
        low, high = self.corners.min(axis=1), self.corners.max(axis=1)
        margin = _ON_EDGE * (high - low)
        return shapely.STRtree(shapely.box(*(low - margin).T, *(high + margin).T))

    def _barycentric(self, triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
        sides = self.sides[triangles]
        offsets = points - self.corners[triangles, 0]
        twice_area = _cross(sides[:, 1], sides[:, 2])
        second, third = _cross(sides[:, 1], offsets) / twice_area, _cross(sides[:, 2], offsets) / twice_area
        return np.column_stack([1 - second - third, second, third])

    def _assemble(self, local: np.ndarray) -> sparse.csr_array:
        rows = np.repeat(self.triangles, 3, axis=1)
        columns = np.tile(self.triangles, 3)
        size = len(self.nodes)
        return sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


def checked_mesh(nodes: np.ndarray, node_table: pd.DataFrame, triangle_table: pd.DataFrame) -> Mesh:
    """A user's mesh. `nodes` are the points of `node_table`, which names their rows in messages."""
    source = source_of(triangle_table)
    if triangle_table.shape[1] != 3:
        raise InputError(
            f"{source}: a triangle is three node numbers, but there are {triangle_table.shape[1]} columns. "
            "Keep only those three. In R, write the file with row.names = FALSE."
        )
    indices = numbers(triangle_table, tuple(triangle_table.columns))
    if indices.min() == 1 and indices.max() == len(nodes):
        raise InputError(
            f"{source}: the triangles count nodes from 1, as R does. They must count from 0: subtract 1."
        )
    unknown = ((indices != np.round(indices)) | (indices < 0) | (indices >= len(nodes))).any(axis=1)
    if unknown.any():
        raise InputError(
            f"{source}: there is no such node in {source_of(node_table)} for "
            f"{rows_of(triangle_table, unknown)}. Use whole numbers from 0 to {len(nodes) - 1}."
        )
    mesh = Mesh(nodes, indices.astype(np.int64), np.nan)
    flat = mesh.areas <= 1e-10 * mesh.lengths.max(axis=1) ** 2
    repeated = pd.DataFrame(np.sort(mesh.triangles, axis=1)).duplicated().to_numpy()
    unused = np.bincount(mesh.triangles.ravel(), minlength=len(nodes)) == 0
    faults = [
        (triangle_table, flat, "the corners coincide or lie in line in {}. Remove those triangles."),
        (triangle_table, repeated, "an earlier triangle is repeated in {}. Remove the copies."),
        (node_table, unused, "no triangle uses the nodes in {}. Remove them, and renumber the triangles."),
    ]
    problems = [f"{source_of(t)}: {text.format(rows_of(t, mask))}" for t, mask, text in faults if mask.any()]
    if problems:
        raise InputError(*problems)
    overlapping = _overlapping(mesh)
    if overlapping.any():
        raise InputError(
            f"{source}: the triangles in {rows_of(triangle_table, overlapping)} overlap. Check that they "
            f"belong with {source_of(node_table)}, and that its rows are in their original order."
        )
    return mesh


def _overlapping(mesh: Mesh) -> np.ndarray:
    """The triangles that lie on the same side of an edge as another one."""
    clockwise = _cross(mesh.sides[:, 0], mesh.sides[:, 1]) < 0
    starts = np.where(clockwise[:, None], mesh.triangles[:, ::-1], mesh.triangles)
    edges = pd.Series((starts * len(mesh.nodes) + np.roll(starts, 1, axis=1)).ravel())
    return edges.duplicated(keep=False).to_numpy().reshape(-1, 3).any(axis=1)
