"""The share of each cell that lies in an observer's field of view, in closed form.

A polygon is a signed sum of the triangles between the observer and each edge. Along an edge whose line passes
at a distance d, the ray at the angle a = atan(t / d) covers G(rho) da, with rho = sqrt(d^2 + t^2) up to the
radius, and G the integral of g(s) s ds. In units of the radius, G = rho^2 / 2 - slope rho^3 / 3 for a chance
of detection g(s) = 1 - slope s.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse

SLOPES = {"none": 0.0, "linear": 1.0}
_EDGES_AT_ONCE = 200_000
_SPECK = 1e-12
"""Less of a view than this is what rounding leaves when the triangles cancel."""


@dataclass(frozen=True, eq=False)
class Views:
    """`centres` (views, 2), and the rest (views,). A sector is `angle` degrees wide about its `bearing`."""

    centres: np.ndarray
    radius: np.ndarray
    bearing: np.ndarray
    angle: np.ndarray

    def shares(self, polygons: np.ndarray, slope: float) -> sparse.csr_array:
        """(views, polygons): the mean, over each polygon, of the chance of detection from each view."""
        tree, edges, areas = shapely.STRtree(polygons), _Edges.of(polygons), shapely.area(polygons)
        parts = []
        done = 0
        size = 16
        while done < len(self.radius):
            own = np.arange(done, min(done + size, len(self.radius)))
            reach = self.radius[own, None]
            at, cell = tree.query(shapely.box(*(self.centres[own] - reach).T, *(self.centres[own] + reach).T))
            view = own[at]
            seen = np.empty(len(at))
            whole = self.angle[view] >= 360
            seen[whole] = edges.seen(cell[whole], self.centres[view[whole]], self.radius[view[whole]], slope)
            if not whole.all():
                seen[~whole] = self._in_sectors(view[~whole], polygons[cell[~whole]], slope)
            parts.append(sparse.csr_array((seen / areas[cell], (at, cell)), (len(own), len(polygons))))
            parts[-1].eliminate_zeros()
            done += len(own)
            size = int(np.clip(size * _EDGES_AT_ONCE / (1 + edges.counts[cell].sum()), 1, 4 * size))
        return sparse.csr_array(sparse.vstack(parts))

    def _in_sectors(self, view: np.ndarray, polygons: np.ndarray, slope: float) -> np.ndarray:
        centres, radius = self.centres[view], self.radius[view]
        # With corners twice as far out and at most 60 degrees apart, the fan cuts nothing off the arc.
        turns = np.radians(self.bearing[view, None] + self.angle[view, None] * np.linspace(-0.5, 0.5, 7))
        arc = centres[:, None] + 2 * radius[:, None, None] * np.dstack([np.sin(turns), np.cos(turns)])
        fans = shapely.polygons(np.concatenate([centres[:, None], arc], axis=1))
        edges = _Edges.of(shapely.intersection(polygons, fans))
        return edges.seen(np.arange(len(view)), centres, radius, slope)


@dataclass(frozen=True, eq=False)
class _Edges:
    """Each shape's `counts` edges in turn, with its inside on their left. Points are complex numbers."""

    start: np.ndarray
    direction: np.ndarray
    length: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, shapes: np.ndarray) -> "_Edges":
        parts, owner = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        points = corners[:, 0] + 1j * corners[:, 1]
        kept = (np.diff(ring) == 0) & (np.diff(points) != 0)
        steps = np.diff(points)[kept]
        counts = np.bincount(owner[part[ring[1:][kept]]], minlength=len(shapes))
        return cls(points[:-1][kept], steps / np.abs(steps), np.abs(steps), counts)

    def seen(self, shape: np.ndarray, centres: np.ndarray, radius: np.ndarray, slope: float) -> np.ndarray:
        """The integral of the chance of detection over each `shape`, from the centre paired with it."""
        counts = self.counts[shape]
        pair = np.repeat(np.arange(len(shape)), counts)
        edge = np.arange(len(pair)) + (np.cumsum(self.counts)[shape] - np.cumsum(counts))[pair]
        offset = self.start[edge] - (centres[:, 0] + 1j * centres[:, 1])[pair]
        turned = offset * self.direction[edge].conj() / radius[pair]
        first = turned.real
        across = np.maximum(np.abs(turned.imag), 1e-100)
        last = first + self.length[edge] / radius[pair]
        swept = _swept(last, across, slope) - _swept(first, across, slope)
        total = np.bincount(pair, -np.sign(turned.imag) * swept, len(shape))
        return np.where(total > _SPECK, total, 0.0) * radius**2


def _swept(along: np.ndarray, across: np.ndarray, slope: float) -> np.ndarray:
    """The integral of G over the angle from the foot of the perpendicular to a point `along` the line."""
    chord = np.sqrt(np.maximum(1 - across**2, 0))
    inside = np.clip(along, -chord, chord)
    beyond = (1 / 2 - slope / 3) * (np.arctan2(along, across) - np.arctan2(inside, across))
    if not slope:
        return np.asarray(across * inside / 2 + beyond)
    cubic = across * (inside * np.sqrt(across**2 + inside**2) + across**2 * np.arcsinh(inside / across))
    return np.asarray(across * inside / 2 - slope * cubic / 6 + beyond)
