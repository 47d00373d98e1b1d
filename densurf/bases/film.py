"""The basis functions of a soap film (Wood, Bravington and Hedley 2008), solved by finite elements.

A film f has laplacian g, and equals a periodic spline on each loop of the boundary. g is harmonic but for a
point source at each knot, and is zero on the boundary. The mesh's edges follow the boundary, so that nothing
crosses even the thinnest spit. Lengths are in working coordinates, in which the mesh's edges are 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from densurf._support.state import State
from densurf.bases.columns import numbers, refuse_outside
from densurf.bases.delaunay import Triangulation, lattice
from densurf.bases.mesh import Mesh
from densurf.bases.periodic import periodic_penalty, periodic_splines

REACH = 0.5
"""A point this near the boundary, but outside it, takes the value of the nearest point on it."""

_CLEARANCE = 0.5
_BLOCK = 8192


@dataclass(frozen=True, eq=False)
class Loop:
    """A closed ring of `vertices` (vertices, 2) with `functions` splines along it."""

    vertices: np.ndarray
    functions: int
    island: bool


@dataclass(frozen=True, eq=False)
class _Solution:
    """The functions (nodes, functions), the knots' laplacians (nodes, knots), and the interior penalty."""

    values: np.ndarray
    laplacians: np.ndarray
    penalty: np.ndarray


@dataclass(frozen=True, eq=False)
class Film:
    """One function for each spline on each of `loops`, then one for each of `knots`.

    Working coordinates are (point - centre) / unit.
    """

    on: tuple[str, ...]
    centre: np.ndarray
    unit: float
    loops: tuple[Loop, ...]
    knots: np.ndarray
    mesh: Mesh

    def combine(self, table: pd.DataFrame, coefficients: np.ndarray) -> np.ndarray:
        points = numbers(table, self.on)
        local = (points - self.centre) / self.unit
        holders, weights = self.mesh.locate(local)
        if (holders < 0).any():
            shapely.prepare(self._shore)
            near = np.flatnonzero(holders < 0)
            near = near[shapely.dwithin(self._shore, shapely.points(local[near]), REACH)]
            links = shapely.shortest_line(self._shore, shapely.points(local[near]))
            holders[near], weights[near] = self.mesh.locate(shapely.get_coordinates(links)[::2])
        refuse_outside(
            table,
            points,
            holders < 0,
            outline=self.mesh.nodes * self.unit + self.centre,
            what="the soap film's boundary, or in a part of it that holds no data",
            remedy="Widen the boundary to take them in, or remove them.",
        )
        # A plane through three nodes cuts off the film's peaks, by its laplacian times this much.
        sag = (weights[:, [1, 2, 0]] * weights[:, [2, 0, 1]] * self.mesh.lengths[holders] ** 2).sum(
            axis=1
        ) / 4
        matrix = self.mesh.weighted(holders, weights)
        solution = self._solution
        values = np.empty((len(points), coefficients.shape[1]))
        for start in range(0, len(points), _BLOCK):
            rows = slice(start, start + _BLOCK)
            block = matrix[rows] @ solution.values
            block[:, -len(self.knots) :] -= sag[rows, None] * (matrix[rows] @ solution.laplacians)
            values[rows] = block @ coefficients
        return values

    @property
    def penalties(self) -> dict[str, np.ndarray]:
        """The integrals of the splines' squared second derivatives, and of g^2."""
        along = [periodic_penalty(loop.functions, _arc(loop.vertices)[-1]) for loop in self.loops]
        boundary = np.diag(np.concatenate([*along, np.zeros(len(self.knots))]))
        return {"lambda_boundary": boundary, "lambda_interior": self._solution.penalty}

    def to_state(self) -> State:
        loops = [dict(vars(loop)) for loop in self.loops]
        frame = {"on": list(self.on), "centre": self.centre, "unit": self.unit}
        return frame | {"loops": loops, "knots": self.knots, "mesh": self.mesh.to_state()}

    @classmethod
    def from_state(cls, state: State) -> "Film":
        loops = tuple(
            Loop(each["vertices"], int(each["functions"]), bool(each["island"])) for each in state["loops"]
        )
        mesh = Mesh.from_state(state["mesh"])
        return cls(tuple(state["on"]), state["centre"], float(state["unit"]), loops, state["knots"], mesh)

    @cached_property
    def _shore(self) -> shapely.Geometry:
        return shapely.MultiLineString([loop.vertices for loop in self.loops])

    def _boundary_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Which nodes are on the boundary, and the splines (nodes, splines), which are zero off it."""
        blocks = []
        for loop in self.loops:
            arc = _arc(loop.vertices)
            blocks.append(periodic_splines(arc[:-1] / arc[-1], loop.functions))
        splines = linalg.block_diag(*blocks)
        nodes = self._nodes_at(np.concatenate([loop.vertices[:-1] for loop in self.loops]))
        values = np.zeros((len(self.mesh.nodes), splines.shape[1]))
        values[nodes] = splines
        return np.isin(np.arange(len(values)), nodes), values

    def _nodes_at(self, points: np.ndarray) -> np.ndarray:
        return KDTree(self.mesh.nodes).query(points)[1]

    @cached_property
    def _solution(self) -> _Solution:
        fixed, films = self._boundary_values()
        stiffness = self.mesh.stiffness()
        # On the lattice, the mean of the two mass matrices cancels the leading error of either.
        mass = (self.mesh.mass() + sparse.diags_array(self.mesh.lumped_mass())) / 2
        solve = splu(
            stiffness[~fixed][:, ~fixed].tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        ).solve
        counts = [loop.functions for loop in self.loops]
        levels = (np.cumsum(counts) - counts)[[loop.island for loop in self.loops]]
        shores = films[:, levels]
        films[~fixed] = -solve(stiffness[~fixed] @ films)

        sources, laplacians, bumps = np.zeros((3, len(films), len(self.knots)))
        sources[self._nodes_at(self.knots), np.arange(len(self.knots))] = 1
        laplacians[~fixed] = -solve(sources[~fixed])
        loads = mass @ laplacians
        bumps[~fixed] = -solve(loads[~fixed])
        values = np.hstack([films, bumps])
        penalty = linalg.block_diag(np.zeros((sum(counts),) * 2), laplacians.T @ loads)

        # Left free, an island's level runs wild where nothing is seen near it. So each island floats at the
        # level of the film around it, and to leave that level costs what a laplacian of the same flux would,
        # spread over the island and one knot's share of the area.
        fluxes = (stiffness @ shores).T @ values
        others = np.setdiff1d(np.arange(values.shape[1]), levels)
        values[:, others] -= values[:, levels] @ np.linalg.solve(fluxes[:, levels], fluxes[:, others])
        areas = np.array([shapely.Polygon(loop.vertices).area for loop in self.loops if loop.island])
        areas += self.mesh.areas.sum() / len(self.knots)
        penalty[np.ix_(levels, levels)] = fluxes[:, levels].T @ (fluxes[:, levels] / areas[:, None])
        return _Solution(values, laplacians, penalty)


def film_mesh(region: shapely.Geometry, loops: tuple[Loop, ...], knots: np.ndarray) -> Mesh:
    """A lattice over `region`, with nodes at the loops' vertices and at the knots."""
    points = lattice(np.abs(np.reshape(region.bounds, (2, 2))).max(axis=0))
    points = points[shapely.contains_xy(region, points)]
    for crowding in (region.boundary, shapely.multipoints(knots)):
        shapely.prepare(crowding)
        points = points[~shapely.dwithin(crowding, shapely.points(points), _CLEARANCE)]
    return Triangulation(np.concatenate([points, knots]), outline=[loop.vertices for loop in loops]).mesh()


def _arc(vertices: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(vertices, axis=0), axis=1))])
