"""The outlines of cells that are known only by their centres and areas."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree, Voronoi

from densurf._support.errors import InputError, source_of
from densurf.tables.units import Units

_SAMPLE = 2000
_EXACT = 0.01
"""A centre within this share of a step from its lattice point is on it, but for rounding in a file."""
_STEPS = np.array([(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)])


@dataclass(frozen=True, eq=False)
class Tiling:
    """`centres` (cells, 2), with `areas` (cells,) in the square of their unit, or NaN where not known.

    A cell is the ground nearest to its centre. At the grid's edge, where that runs on for ever, it takes the
    shape that the grid repeats: a square, a rectangle or a hexagon, at any angle.
    """

    centres: np.ndarray
    areas: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame, units: Units | None = None) -> "Tiling":
        """From `x`, `y` and any `area`. Without `units`, areas are in the square of the coordinates' unit."""
        if not {"x", "y"} <= set(table.columns) or len(table) == 0:
            raise InputError(
                f"{source_of(table)}: it has no cells with x and y, so they cannot be placed on a map. Give "
                "the grid x and y, or longitude and latitude."
            )
        areas = table["area"].to_numpy(float) if "area" in table else np.full(len(table), np.nan)
        if units is not None:
            known = units.area and units.coordinates
            areas = areas * (units.square_metres / units.metres("coordinates") ** 2 if known else np.nan)
        return cls(table[["x", "y"]].to_numpy(float), areas)

    def __len__(self) -> int:
        return len(self.centres)

    @cached_property
    def steps(self) -> np.ndarray | None:
        """The two steps (2, 2), a row each, between most cells and their neighbours, if there are such."""
        if len(self._sites) < 4:
            return None
        sample = self._sites[np.random.default_rng(0).permutation(len(self._sites))[:_SAMPLE]]
        near = self._tree.query(sample, min(25, len(self._sites)))[1][:, 1:]
        offsets = self._sites[near] - sample[:, None]
        first = _commonest(offsets[:, 0], offsets)
        if first is None:
            return None
        aside = np.abs(offsets @ [-first[1], first[0]]) > 0.5 * first @ first
        second = _commonest(offsets[np.arange(len(sample)), aside.argmax(axis=1)][aside.any(axis=1)], offsets)
        return None if second is None else np.array([first, second])

    @cached_property
    def lattice(self) -> np.ndarray | None:
        """`steps`, sharpened by least squares, where every centre lies on their lattice."""
        if self.steps is None:
            return None
        steps = self.steps
        offsets = self._sites - self._sites[0]
        reach = np.linalg.norm(offsets, axis=1) / np.linalg.norm(steps[1])
        # Steps from rounded coordinates miscount far cells, so the fit widens from the near ones.
        for limit in (10, 100, np.inf):
            near = offsets[reach < limit]
            counts = np.column_stack([np.round(near @ np.linalg.inv(steps)), np.ones(len(near))])
            if np.linalg.matrix_rank(gram := counts.T @ counts) < 3:
                continue
            solution = np.linalg.solve(gram, counts.T @ near)
            if np.abs(counts @ solution - near).max() > _EXACT * np.linalg.norm(steps[0]):
                return None
            steps = solution[:2]
        return steps

    @cached_property
    def spacing(self) -> float:
        """The side of a square as large as a typical cell."""
        if self.steps is not None:
            return float(np.sqrt(abs(np.linalg.det(self.steps))))
        if (known := self.areas[self.areas > 0]).size:
            return float(np.sqrt(np.median(known)))
        if len(self._sites) == 1:
            return 1.0
        return float(np.median(self._tree.query(self._sites[:_SAMPLE], [min(3, len(self._sites))])[0]))

    @cached_property
    def polygons(self) -> np.ndarray:
        """Each cell's convex outline: (cells,) of shapely polygons. Cells with one centre share one."""
        if self.lattice is not None:
            return shapely.polygons(self.centres[:, None] + _repeated_shape(self.lattice))
        first, site = self._distinct
        sizes = self._sizes[first]
        square = np.eye(2) * self.spacing
        shape = _repeated_shape(square if self.steps is None else self.steps) / self.spacing
        outlines = _nearest_ground(self._sites, 10 * sizes.max())
        vertices, owner = shapely.get_coordinates(outlines, return_index=True)
        reach = np.zeros(len(sizes))
        np.maximum.at(reach, owner, np.linalg.norm(vertices - self._sites[owner], axis=1))
        slack = 2.0 if self.steps is None else 1.3
        open_ended = reach > slack * np.linalg.norm(shape, axis=1).max() * sizes
        # A little more than the cell's own size leaves no slivers between neighbours along the edge.
        limits = self._sites[open_ended, None] + shape * 0.92 * slack * sizes[open_ended, None, None]
        outlines[open_ended] = shapely.intersection(outlines[open_ended], shapely.polygons(limits))
        return outlines[site]

    def image(self, bounds: tuple[float, float, float, float], width: int) -> np.ndarray:
        """The cell under each pixel of a map (rows from the south, `width`), or -1. It needs no outlines."""
        if (bounds, width) not in self._images:
            west, south, east, north = bounds
            height = round(width * (north - south) / (east - west))
            x = west + (np.arange(width) + 0.5) * (east - west) / width
            y = south + (np.arange(height) + 0.5) * (north - south) / height
            stretch = 2 if self.steps is None else np.linalg.norm(self.steps[1]) / self.spacing
            # Off a lattice, rows that are a little apart would leave specks between them.
            reach = (0.95 if self.lattice is None else 0.75) * stretch * self._sizes
            distances, sites = self._tree.query(
                np.dstack(np.meshgrid(x, y)), distance_upper_bound=reach.max()
            )
            cells = self._distinct[0][np.minimum(sites, len(self._sites) - 1)]
            self._images[bounds, width] = np.where(distances <= reach[cells], cells, -1)
        return self._images[bounds, width]

    @cached_property
    def _images(self) -> dict[tuple, np.ndarray]:
        return {}

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Each cell's side. One that the coast has cut keeps the grid's, since the part lost is not known."""
        return np.fmax(np.sqrt(self.areas), self.spacing)

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The first cell at each distinct centre, and each cell's position among those."""
        site = pd.factorize(self.centres[:, 0] + 1j * self.centres[:, 1])[0]
        return np.unique(site, return_index=True)[1], site

    @cached_property
    def _sites(self) -> np.ndarray:
        return self.centres[self._distinct[0]]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._sites, balanced_tree=False, compact_nodes=False)


def _commonest(candidates: np.ndarray, offsets: np.ndarray) -> np.ndarray | None:
    """The step, of `candidates` (count, 2), that most cells have among their `offsets` (cells, near, 2)."""
    best = np.empty((0, 2))
    for candidate in candidates[:20]:
        alike = np.linalg.norm(offsets - candidate, axis=2) < 0.15 * np.linalg.norm(candidate)
        if alike.sum() > len(best):
            best = offsets[alike]
    return np.median(best, axis=0) if len(best) >= 0.45 * len(offsets) else None


def _repeated_shape(steps: np.ndarray) -> np.ndarray:
    """The corners (corners, 2) of the ground nearest to a lattice's origin."""
    scale = np.linalg.norm(steps[0])
    outline = _nearest_ground(np.vstack([[0, 0], _STEPS @ steps / scale]), 100.0)[0]
    return shapely.get_coordinates(shapely.normalize(outline).simplify(1e-4))[:-1] * scale


def _nearest_ground(sites: np.ndarray, margin: float) -> np.ndarray:
    """The Voronoi polygons of distinct sites (sites, 2), closed off by four more far outside them."""
    middle = sites.mean(axis=0)
    far = 3 * (np.ptp(sites, axis=0).max() + margin) * _STEPS[1::2]
    diagram = Voronoi(np.vstack([sites - middle, far]))
    regions = [diagram.regions[index] for index in diagram.point_region[: len(sites)]]
    owners = np.repeat(np.arange(len(sites)), [len(region) for region in regions])
    corners = diagram.vertices[np.concatenate(regions)] + middle
    return np.asarray(shapely.convex_hull(shapely.linestrings(corners, indices=owners)))
