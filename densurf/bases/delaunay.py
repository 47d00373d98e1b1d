"""Constrained Delaunay triangulations, and the equilateral lattice that seeds them."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from densurf.bases.mesh import Mesh

ROW = np.sqrt(3) / 2
"""The distance between the rows of a lattice with unit edges."""

SMALLEST_ANGLE = np.radians(21)


def lattice(half_width: np.ndarray, spacing: int = 1) -> np.ndarray:
    """Lattice points (points, 2) over a box about the origin. Doubling `spacing` gives an exact subset."""
    columns, rows = np.ceil(half_width / (spacing * np.array([1, ROW]))).astype(int)
    across, up = np.meshgrid(np.arange(-columns, columns + 1), np.arange(-rows, rows + 1))
    return spacing * np.column_stack([(2 * across + up % 2).ravel(), up.ravel()]) * [0.5, ROW]


class Triangulation:
    """`points` triangulated inside the closed rings `outline`, or else inside their hull.

    Edges run along `lines`. Without them, a ring of the outline inside another is a hole.
    """

    def __init__(
        self, points: np.ndarray, *, outline: Sequence[np.ndarray] = (), lines: Sequence[np.ndarray] = ()
    ) -> None:
        import pythoncdt as cdt

        paths = [*outline, *lines]
        nodes, index = np.unique(np.concatenate([*paths, points]), axis=0, return_inverse=True)
        ends = np.cumsum([len(path) for path in paths], dtype=int)
        starts = np.setdiff1d(np.arange(ends[-1] if paths else 0), ends - 1)
        edges = np.column_stack([index[starts], index[starts + 1]])
        edges = np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]], axis=1), axis=0)
        order, crossings = cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE
        self._builder = cast(Any, cdt.Triangulation(order, crossings, 1e-9))
        self._by_angle = cdt.RefinementCriterion.SMALLEST_ANGLE
        self.add(nodes)
        if len(edges):
            self._builder.insert_edges(np.ascontiguousarray(edges, dtype=np.uint32))
        if not outline:
            self._outside = self._builder.collect_super_triangle
        elif lines:
            self._outside = self._builder.collect_outer_triangles
        else:
            self._outside = self._builder.collect_outer_triangles_and_holes

    def add(self, points: np.ndarray) -> None:
        """Insert points that are not yet nodes."""
        self._builder.insert_vertices(np.ascontiguousarray(points))

    def widen_angles(self, shortest: float) -> None:
        """Add nodes to widen sharp angles, down to edges of length `shortest`."""
        most = 10 * self._builder.vertices_count()
        self._builder.refine_triangles(most, self._by_angle, SMALLEST_ANGLE, self._outside(), shortest)

    def mesh(self) -> Mesh:
        vertices = self._builder.vertices_array()
        triangles = self._builder.triangles_array()["vertices"].astype(np.int64)
        inside = ~np.isin(np.arange(len(triangles)), list(self._outside()))
        return Mesh(np.column_stack([vertices["x"], vertices["y"]]), triangles, 1.0).part(inside)
