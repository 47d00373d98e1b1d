"""A smooth inside a boundary, which does not borrow from across a peninsula or an island."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from densurf._support.arguments import takes_r_values
from densurf._support.errors import InputError, rows_of, source_of
from densurf._support.state import State
from densurf.bases.columns import has_columns, numbers, refuse_outside
from densurf.bases.delaunay import ROW
from densurf.bases.film import REACH, Film, Loop, film_mesh
from densurf.bases.options import (
    Names,
    PolygonSource,
    TableSource,
    column_names,
    load_polygon,
    load_table,
    plane_points,
    polygons_in,
    require_whole,
    source_name,
)
from densurf.bases.protocol import Domain
from densurf.bases.radial import spread_subset
from densurf.bases.smooth import Smooth, centred_smooth
from densurf.bases.variants import Variants, resized

_NODES = 10_000
_DETAIL = 0.02
"""The boundary is followed to this share of an edge of the solver's mesh."""


@takes_r_values
@dataclass(frozen=True, kw_only=True)
class Soap:
    """A soap film (Wood, Bravington and Hedley 2008): Q = lambda_1 S_boundary + lambda_2 S_interior.

    Parameters
    ----------
    boundary : polygon
        The coast, as a file, a shapely geometry or a table of vertices in order. Holes are islands. In a
        table, a column `loop` tells rings apart. Points outside it by more than about 0.5% of the square root
        of its area are refused.
    knots : int or table, optional
        The interior knots, or how many to place among the data. The default is one for every eight distinct
        points, from 5 to 100. None may lie on or outside the boundary.
    k : int or sequence of int
        The size of the cyclic spline on the longest loop, from 4. Shorter loops get knots as far apart. A
        sequence gives each loop's own, the longest first.
    on : pair of str
        The columns of the coordinates.

    Examples
    --------
    >>> import shapely
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> film = densurf.Soap(boundary=shapely.box(0, 0, 60, 60), knots=16, k=8)
    >>> list(densurf.fit(survey, film, detection=detection).terms)
    ['soap(x, y)']
    """

    name: ClassVar[str] = "soap"

    boundary: PolygonSource
    knots: int | TableSource | None = None
    k: int | tuple[int, ...] | list[int] = 20
    on: Names = ("x", "y")

    def __post_init__(self) -> None:
        object.__setattr__(self, "on", column_names(self, 2))
        if isinstance(self.k, list):
            object.__setattr__(self, "k", tuple(self.k))
        for size in self.k if isinstance(self.k, tuple) else (self.k,):
            require_whole(self, "k", size, 4)
        if isinstance(self.knots, Integral | float):
            require_whole(self, "knots", self.knots, 1)

    def build(self, domain: Domain) -> Smooth:
        on = column_names(self)
        boundary = self._occupied(load_polygon(self.boundary, domain, "boundary"), domain.data)
        low, high = np.reshape(boundary.bounds, (2, 2))
        centre = (low + high) / 2
        unit = max(math.sqrt(boundary.area / (ROW * _NODES)), (high - low).max() / 2000)

        def scaled(points: np.ndarray) -> np.ndarray:
            return np.round((points - centre) / unit, 6)

        exact = shapely.make_valid(shapely.transform(boundary, scaled))
        region = shapely.MultiPolygon(polygons_in(exact)).normalize().simplify(_DETAIL)
        if self.knots is None or isinstance(self.knots, int | np.integer):
            knots = self._placed_knots(scaled(numbers(domain.data, on)), region)
        else:
            table = load_table(self.knots, domain, "knots")
            knots = _checked_knots(scaled(plane_points(table, on)), table, region)
        loops = self._loops(region)
        film = Film(on, centre, unit, loops, knots, film_mesh(region, loops, knots))
        warnings = []
        for table in (domain.data, domain.grid):
            if has_columns(table, on):
                warnings += _strays(table, scaled(numbers(table, on)), exact, unit)
        return centred_smooth(film, domain.data, film.penalties, warnings)

    def variants(self, term: Smooth) -> Variants:
        """Half and twice the interior knots, placed among the data."""
        assert isinstance(term.functions, Film)
        return {name: {"knots": count} for name, count in resized(len(term.functions.knots), 1).items()}

    @classmethod
    def restore(cls, state: State) -> Smooth:
        return Smooth.from_state(state, Film.from_state(state["functions"]))

    def _occupied(self, boundary: shapely.Geometry, data: pd.DataFrame) -> shapely.Geometry:
        """The parts of the boundary that hold data. Nothing could be said of the level of any other."""
        points = numbers(data, column_names(self))
        parts = [part for part in polygons_in(boundary) if shapely.intersects_xy(part, points).any()]
        refuse_outside(
            data,
            points,
            np.full(len(points), not parts),
            outline=shapely.get_coordinates(boundary),
            what=f"the soap film's boundary in {source_name(self.boundary, 'the polygon')}",
            remedy="It must enclose the survey, in the same coordinates.",
        )
        return shapely.MultiPolygon(parts)

    def _loops(self, region: shapely.Geometry) -> tuple[Loop, ...]:
        rings = [
            (ring, position > 0)
            for part in polygons_in(region)
            for position, ring in enumerate(shapely.get_rings(part))
        ]
        rings.sort(key=lambda pair: -round(pair[0].length, 3))
        if isinstance(self.k, tuple | list):
            counts = [size - 1 for size in self.k]
        else:
            counts = [max(round((self.k - 1) * ring.length / rings[0][0].length), 3) for ring, _ in rings]
        if len(counts) != len(rings):
            raise InputError(
                f"soap: `k` has {len(counts)} sizes, but the boundary has {len(rings)} loops around the "
                "data. Give one size, or one for each loop, the longest first."
            )
        return tuple(
            Loop(shapely.get_coordinates(ring.segmentize(min(1, ring.length / (3 * count)))), count, island)
            for (ring, island), count in zip(rings, counts, strict=True)
        )

    def _placed_knots(self, points: np.ndarray, region: shapely.Geometry) -> np.ndarray:
        """Knots at data points that are spread as far as they can be from each other and the boundary."""
        points = np.unique(points, axis=0)
        wanted = int(
            self.knots if isinstance(self.knots, int | np.integer) else np.clip(len(points) // 8, 5, 100)
        )
        points = points[np.unique(np.round(points), axis=0, return_index=True)[1]]
        points = points[shapely.contains_xy(region, points)]
        clearance = shapely.distance(region.boundary, shapely.points(points))
        points, clearance = points[clearance > 2 * _DETAIL], clearance[clearance > 2 * _DETAIL]
        if len(points) < (1 if self.knots is None else wanted):
            raise InputError(
                f"soap: {wanted} knots cannot be placed at the {len(points)} well separated data points "
                "inside the boundary. Ask for fewer, or give their coordinates in `knots`."
            )
        return spread_subset(points, wanted, clearance)


def _checked_knots(knots: np.ndarray, table: pd.DataFrame, region: shapely.Geometry) -> np.ndarray:
    outside = ~shapely.contains_xy(region, knots) | shapely.dwithin(
        region.boundary, shapely.points(knots), _DETAIL
    )
    repeated = np.zeros(len(knots), dtype=bool)
    repeated[KDTree(knots).query_pairs(_DETAIL, output_type="ndarray")[:, 1]] = True
    faults = {"lie on or outside the boundary": outside, "repeat earlier ones": repeated}
    problems = [
        f"{source_of(table)}: {mask.sum():,} of {len(knots):,} knots {fault} ({rows_of(table, mask)}). "
        "Move or remove them, or leave out `knots` to have valid ones placed."
        for fault, mask in faults.items()
        if mask.any()
    ]
    if problems:
        raise InputError(*problems)
    return np.unique(knots, axis=0)


def _strays(table: pd.DataFrame, points: np.ndarray, region: shapely.Geometry, unit: float) -> list[str]:
    """A warning of the points that are outside by more than rounding, but near enough to be used."""
    stray = ~shapely.intersects_xy(region, points)
    gaps = shapely.distance(region, shapely.points(points[stray]))
    stray[stray] = (gaps > 1e-4) & (gaps <= REACH + _DETAIL)
    if not stray.any():
        return []
    return [
        f"{source_of(table)}: {stray.sum():,} of {len(table):,} points lie just outside the soap film's "
        f"boundary, by {REACH * unit:.2g} at most ({rows_of(table, stray)}). They take the value of the "
        "nearest point on it."
    ]
