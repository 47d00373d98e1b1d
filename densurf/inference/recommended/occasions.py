"""A survey's effort and grid, as the occasions on which the area was covered."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from densurf.inference.recommended.kriging import BlockTotal, Kriging
from densurf.inference.recommended.patches import Patches
from densurf.model.grid import Grid
from densurf.model.places import points_of, segment_lengths, time_labels
from densurf.survey.segments import transect_codes
from densurf.survey.survey import Survey

_MOST_PATCHES = 256
"""Kriging costs the cube of this. Neighbouring segments beyond it would get the same weight anyway."""
_MOST_BLOCKS = 400
"""The cells of a total are pooled into this many blocks, which is finer than the patches of effort."""
_FEWEST_SEGMENTS = 10
"""A time with fewer segments is too thinly covered to be estimated from its own effort."""
_FEWEST_PLACES = 4
"""Kriging estimates a mean, a scale and a covariance, so it needs more places than three."""


@dataclass(frozen=True, eq=False)
class Occasion:
    """Some `rows` of the segments, with their `exposure`, and the `cells` of the grid that they speak for.

    `transects` (rows,) are numbered from 0. `time` is None where the occasion holds every time.
    """

    survey: Survey
    grid: Grid
    time: str | None
    rows: np.ndarray
    cells: np.ndarray
    exposure: np.ndarray
    transects: np.ndarray

    @property
    def transect_count(self) -> int:
        return int(self.transects.max(initial=-1)) + 1

    @cached_property
    def kriging(self) -> Kriging | None:
        """None where positions are not known, or are too few."""
        if self._places is None:
            return None
        effort = self._pooled_effort[0]
        if len(np.unique(effort.centres, axis=0)) < _FEWEST_PLACES:
            return None
        extent = np.hypot(*np.ptp(np.vstack([effort.centres, self._ground.centres]), axis=0))
        return Kriging(effort, float(extent), directed=self._directed)

    @property
    def patches(self) -> np.ndarray:
        """The kriging's patch of each row."""
        return self._pooled_effort[1]

    @cached_property
    def whole(self) -> BlockTotal:
        return self.target(np.arange(len(self.cells)))

    def target(self, among: np.ndarray) -> BlockTotal:
        """The total of the cells at some positions `among` this occasion's. They must have some area."""
        assert self.kriging is not None
        ground = self._ground[among]
        return self.kriging.target(ground[ground.sizes > 0].pooled(_MOST_BLOCKS)[0])

    @cached_property
    def beyond(self) -> np.ndarray:
        """Which cells lie outside the effort's hull by more than an even survey would leave to its edge.

        That is half the spacing of evenly spread lines, or the spacing of evenly spread points.
        """
        if self._places is None or len(self.rows) == 0:
            return np.zeros(len(self.cells), dtype=bool)
        points, centres = self._places
        area = self._cell_areas.sum() / (1 if self.time else max(len(self.grid.times), 1))
        reach = math.sqrt(area / len(points))
        if self._lengths.any():
            reach = max(reach, area / self._lengths.sum() / 2)
        hull = shapely.convex_hull(shapely.multipoints(points)).buffer(reach)
        return np.asarray(~shapely.intersects_xy(hull, centres))

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray] | None:
        points, centres = points_of(self.survey.segments), points_of(self.grid.table)
        if points is None or centres is None:
            return None
        return points[self.rows], centres[self.cells]

    @property
    def _directed(self) -> bool:
        return self.transect_count < len(self.rows)

    @cached_property
    def _axes(self) -> np.ndarray:
        """The columns point along the transects and across them, or else along the effort's own axes."""
        assert self._places is not None
        points = self._places[0]
        groups = self.transects if self._directed else np.zeros_like(self.transects)
        middles = np.column_stack([np.bincount(groups, axis) / np.bincount(groups) for axis in points.T])
        along = points - middles[groups]
        return np.asarray(np.linalg.eigh(along.T @ along)[1][:, ::-1])

    @cached_property
    def _lengths(self) -> np.ndarray:
        return segment_lengths(self.survey)[self.rows]

    @cached_property
    def _cell_areas(self) -> np.ndarray:
        """In the square of the coordinates' unit."""
        units = self.survey.units
        return self.grid.area[self.cells] * units.square_metres / units.metres("coordinates") ** 2

    @cached_property
    def _pooled_effort(self) -> tuple[Patches, np.ndarray]:
        assert self._places is not None
        along = [1.0, 0.0] if self._directed else [0.5, 0.5]
        variances = np.outer(self._lengths**2 / 12, along)
        return Patches(self._places[0] @ self._axes, variances, self.exposure).pooled(_MOST_PATCHES)

    @cached_property
    def _ground(self) -> Patches:
        """The cells. With an SD of half their width they add up to level ground, without ripples."""
        assert self._places is not None
        variances = np.outer(self._cell_areas / 4, [1.0, 1.0])
        return Patches(self._places[1] @ self._axes, variances, self.grid.area[self.cells])


def occasions_of(survey: Survey, grid: Grid, exposure: np.ndarray) -> list[Occasion]:
    """One for each of the grid's times, or one for all where any time has only a little effort.

    `exposure` (segments,) is the area effectively searched. A time with no effort has no rows.
    """
    transects = transect_codes(survey.segments)

    def occasion(time: str | None, rows: np.ndarray, cells: np.ndarray) -> Occasion:
        codes = np.unique(transects[rows], return_inverse=True)[1]
        return Occasion(survey, grid, time, rows, cells, exposure[rows], codes)

    segment_times = time_labels(survey.segments, grid.time_column)
    cell_times = time_labels(grid.table, grid.time_column)
    by_time = [
        occasion(time, np.flatnonzero(segment_times == time), np.flatnonzero(cell_times == time))
        for time in grid.times
    ]
    surveyed = [each for each in by_time if len(each.rows)]
    if surveyed and all(len(each.rows) >= _FEWEST_SEGMENTS and each.transect_count > 1 for each in surveyed):
        return by_time
    return [occasion(None, np.arange(len(transects)), np.arange(len(grid.table)))]
