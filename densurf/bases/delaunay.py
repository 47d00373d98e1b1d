"""Constrained Delaunay triangulations, and the equilateral lattice that seeds them."""

from collections.abc import Sequence

import numpy as np

from densurf.bases.mesh import Mesh
from densurf.errors import InputError

ROW = np.sqrt(3) / 2
"""The distance between the rows of a lattice with unit edges."""

_SMALLEST_ANGLE = np.radians(21)


def lattice(half_width: np.ndarray, spacing: int = 1) -> np.ndarray:
    """Lattice points (points, 2) over a box about the origin. Doubling `spacing` gives an exact subset."""
    columns, rows = np.ceil(half_width / (spacing * np.array([1, ROW]))).astype(int)
    across, up = np.meshgrid(np.arange(-columns, columns + 1), np.arange(-rows, rows + 1))
    return spacing * np.column_stack([(2 * across + up % 2).ravel(), up.ravel()]) * [0.5, ROW]


def triangulate(
    points: np.ndarray,
    *,
    outline: Sequence[np.ndarray] = (),
    lines: Sequence[np.ndarray] = (),
    shortest: float | None = None,
) -> Mesh:
    """Triangulate `points` inside the closed rings `outline`, or else their hull, with edges along `lines`.

    With `shortest`, nodes are added to widen sharp angles, down to edges of that length.
    """
    import pythoncdt as cdt

    paths = [*outline, *lines]
    nodes, index = np.unique(np.concatenate([*paths, points]), axis=0, return_inverse=True)
    ends = np.cumsum([len(path) for path in paths], dtype=int)
    starts = np.setdiff1d(np.arange(ends[-1] if paths else 0), ends - 1)
    edges = np.column_stack([index[starts], index[starts + 1]])
    edges = np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]], axis=1), axis=0)
    builder = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 1e-9
    )
    try:
        builder.insert_vertices(np.ascontiguousarray(nodes))
        if len(edges):
            builder.insert_edges(np.ascontiguousarray(edges, dtype=np.uint32))
        if not outline:
            outside = builder.collect_super_triangle()
        elif lines:
            outside = builder.collect_outer_triangles()
        else:
            outside = builder.collect_outer_triangles_and_holes()
        if shortest is not None:
            criterion = cdt.RefinementCriterion.SMALLEST_ANGLE
            builder.refine_triangles(10 * len(nodes), criterion, _SMALLEST_ANGLE, outside, shortest)
        builder.finalize_triangulation(outside)
    except RuntimeError as error:
        raise InputError(f"The polygon could not be meshed ({error}). Simplify its outline.") from error
    vertices = builder.vertices_array()
    triangles = builder.triangles_array()["vertices"].astype(np.int64)
    return Mesh(np.column_stack([vertices["x"], vertices["y"]]), triangles, 1.0).part(slice(None))
