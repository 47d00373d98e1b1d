"""Where the effort went: the order of segments along their transects, and the cells that they touch."""

import math

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from densurf.model.grid import Grid
from densurf.survey.segments import transect_codes
from densurf.survey.survey import Survey
from densurf.tables.columns import as_labels, find_column, require_columns

PLANE = ["x", "y"]
_MOST_POINTS_A_SEGMENT = 25


def points_of(table: pd.DataFrame) -> np.ndarray | None:
    """(rows, 2), or None where positions are not known."""
    if not set(PLANE) <= set(table.columns):
        return None
    points = table[PLANE].to_numpy(float)
    return points if np.isfinite(points).all() else None


def along_transects(points: np.ndarray, transects: np.ndarray) -> np.ndarray:
    """Each segment's distance from one end of its transect, along that transect's principal axis."""
    counts = np.bincount(transects)
    east, north = (values - (np.bincount(transects, values) / counts)[transects] for values in points.T)
    mixed, excess = np.bincount(transects, 2 * east * north), np.bincount(transects, east**2 - north**2)
    angle = np.arctan2(mixed, excess)[transects] / 2
    along, first = east * np.cos(angle) + north * np.sin(angle), np.zeros(len(counts))
    np.minimum.at(first, transects, along)
    return np.asarray(along - first[transects])


def successive(transects: np.ndarray, along: np.ndarray) -> np.ndarray:
    """The pairs (2, pairs) of segments that follow one another on a transect."""
    order = np.lexsort((along, transects))
    return np.array([order[:-1], order[1:]])[:, np.diff(transects[order]) == 0]


def cell_widths(survey: Survey, grid: Grid) -> np.ndarray:
    """In the unit of the coordinates. A cell that a coast has clipped counts as a typical one."""
    area = np.maximum(grid.area, np.median(grid.area))
    return np.asarray(np.sqrt(area * survey.units.square_metres) / survey.units.metres("coordinates"))


def sampled_cells(survey: Survey, grid: Grid) -> np.ndarray:
    """Which cells hold some effort, at their own time. None does where positions are not known."""
    centres, points = points_of(grid.table), points_of(survey.segments)
    sampled = np.zeros(len(grid.table), dtype=bool)
    if centres is None or points is None:
        return sampled
    widths = cell_widths(survey, grid)
    effort = _effort(survey, points, float(np.median(widths)))
    cell_times = time_labels(grid.table, grid.time_column)
    segment_times = time_labels(survey.segments, grid.time_column)
    for time in np.unique(cell_times):
        cells = np.flatnonzero(cell_times == time)
        distance, nearest = KDTree(centres[cells]).query(effort[segment_times == time].reshape(-1, 2))
        sampled[cells[nearest[distance <= widths[cells[nearest]] * math.sqrt(0.5)]]] = True
    return sampled


def segment_lengths(survey: Survey) -> np.ndarray:
    """In the unit of the coordinates. Points and plots have none."""
    if survey.transect != "line":
        return np.zeros(len(survey.segments))
    scale = survey.units.metres("effort") / survey.units.metres("coordinates")
    return np.asarray(survey.segments["Effort"].to_numpy(float) * scale)


def time_labels(table: pd.DataFrame, column: str | None) -> np.ndarray:
    """Each row's time as a grid names it. Without the column, all rows have one time."""
    if column is None or find_column(table, column) is None:
        return np.zeros(len(table))
    return as_labels(require_columns(table, [column], "`time`", factors=[column])[column]).to_numpy(str)


def _effort(survey: Survey, points: np.ndarray, width: float) -> np.ndarray:
    """Points (segments, points, 2) along each segment. A line heads towards a neighbour that it adjoins."""
    if survey.transect != "line" or not width > 0:
        return points[:, None]
    transects = transect_codes(survey.segments)
    lengths = segment_lengths(survey)
    first, second = successive(transects, along_transects(points, transects))
    steps = points[second] - points[first]
    gaps = np.hypot(*steps.T)
    joined = (gaps > 0) & (gaps < lengths[first] + lengths[second])
    headings = np.zeros_like(points)
    headings[second[joined]] = headings[first[joined]] = steps[joined] / gaps[joined, None]
    count = min(math.ceil(2 * np.median(lengths) / width) | 1, _MOST_POINTS_A_SEGMENT)
    shares = (np.arange(count) + 0.5) / count - 0.5
    return np.asarray(points[:, None] + shares[:, None] * (lengths[:, None] * headings)[:, None])
