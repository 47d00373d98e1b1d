"""Whether the effort lies where the grid does, and the grid gives each cell once."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from densurf._support.errors import rows_of, source_of
from densurf.survey.coordinates import POSITIONS, is_located, known_points
from densurf.survey.occasions import group_codes, occasions_in
from densurf.survey.scales import spacing_of
from densurf.tables.columns import find_column, is_numeric
from densurf.tables.findings import Findings
from densurf.tables.units import Units

# A segment is off the grid beyond this many cell widths from a centre, which leaves a rim of one cell.
_REACH = 1.5
# Lines overshoot a study area, and hauls fall in its gaps. The public surveys have up to a tenth off it.
_SHARE_OFF = 0.2
_SHARE_OFF_IF_SWAPPED = 0.03
# Strays are judged against the rest, which are this share of the segments and at least this many.
_CORE = 0.9
_FEWEST_IN_CORE = 10
# A grid that is given twice repeats half of its rows, or nearly so if one copy lacks some cells.
_SHARE_REPEATED = 0.4


def check_coverage(
    segments: pd.DataFrame, grid: pd.DataFrame | None, measure: str, units: Units, findings: Findings
) -> None:
    """Warn of effort that is off the grid, and of a segment far from all the rest."""
    points = known_points(segments)
    if len(points) < len(segments) or not len(points):
        return
    off = None if grid is None else off_grid(points, grid, units)
    if grid is not None and off is not None and off.any():
        effort = segments[measure].to_numpy(float)
        share = effort[off].sum() / effort.sum()
        is_swapped = fits_better_swapped(points, grid, units, off)
        if is_swapped or share >= _SHARE_OFF:
            advice = (
                "It would be on the grid if x and y were swapped in one table: check the order of the "
                "columns."
                if is_swapped
                else "Check that both have the same projection, signs and order of x and y. If the grid is "
                "meant to cover less, that effort still counts in the design-based estimate."
            )
            findings.warnings.append(
                f"{source_of(segments)}: {share:.0%} of the effort is off the grid of {source_of(grid)}, in "
                f"{rows_of(segments, off)}. {advice}"
            )
            return
    findings.warn(
        segments,
        _strays(points) & (True if off is None else off),
        "a position is far from all the rest",
        "It stretches every spatial term. Check it for a wrong digit, sign or order of x and y.",
    )


def off_grid(points: np.ndarray, grid: pd.DataFrame, units: Units) -> np.ndarray | None:
    """A mask of the points (points, 2) that no cell is near, or None if the cells have no layout."""
    from scipy.spatial import KDTree

    cells = known_points(grid)
    if len(cells) < len(grid) or not (spacing := spacing_of(cells)):
        return None
    area = grid["area"].to_numpy(float) * units.square_metres / units.metres("coordinates") ** 2
    widths = np.maximum(np.sqrt(area), max(spacing, np.sqrt(np.median(area))))
    distinct = np.unique(cells[:, 0] + 1j * cells[:, 1], return_index=True)[1]
    distances, nearest = KDTree(cells[distinct], balanced_tree=False).query(points)
    return distances > _REACH * widths[distinct][nearest]


def fits_better_swapped(points: np.ndarray, grid: pd.DataFrame, units: Units, off: np.ndarray) -> bool:
    """Whether exchanging x and y would put nearly all the points that are `off` the grid on it."""
    if off.mean() < _SHARE_OFF_IF_SWAPPED or off.sum() < 3:
        return False
    swapped = off_grid(points[:, ::-1], grid, units)
    return swapped is not None and bool(swapped.sum() < off.sum() / 5)


def _strays(points: np.ndarray) -> np.ndarray:
    """The points that are farther from the core than the core is wide."""
    radii = np.hypot(*(points - np.median(points, axis=0)).T)
    if len(points) * _CORE < _FEWEST_IN_CORE:
        return np.zeros(len(points), bool)
    ordered = np.sort(radii)[int(_CORE * len(points)) - 1 :]
    # A gap of twice the radius within, and so of the width of all that is nearer.
    gaps = np.flatnonzero((ordered[1:] > 3 * ordered[:-1]) & (ordered[:-1] > 0))
    return radii > (ordered[gaps[0]] if len(gaps) else np.inf)


def time_column(grid: pd.DataFrame, segments: pd.DataFrame) -> str | None:
    """The segments' column that tells apart the repeats of a grid's cells."""
    place = [name for name in POSITIONS if name in grid]
    if not place or grid.duplicated(place).mean() < _SHARE_REPEATED:
        return None
    telling = {}
    for name in grid:
        header = None if name in (*place, "area", "geometry") else find_column(segments, name)
        if header and segments[header].nunique() > 1 and not grid.duplicated([*place, name]).any():
            telling[header] = grid[name].nunique()
    return min(telling, key=telling.__getitem__, default=None)


def stacking_column(grid: pd.DataFrame, regions: Collection[str | None] = ()) -> str | None:
    """In a grid with no positions, the column for each of whose values the cells seem to be given again."""
    if is_located(grid) or "area" not in grid:
        return None
    names = [name for name in grid if name not in ("area", "Region.Label", *POSITIONS, *regions)]
    found = {}
    for name in names:
        levels = group_codes(grid[name])
        counts = np.bincount(levels)
        # Each copy has several cells, and about as many as the others.
        if len(counts) < 2 or counts.min() < max(3, 0.75 * counts.max()):
            continue
        is_time = occasions_in(grid[name]) is not None
        is_blocked = bool(np.all(np.diff(levels) >= 0))
        if is_time or (np.ptp(counts) == 0 and _are_copies(grid, name, levels, is_blocked)):
            found[name] = (not is_time, not is_blocked, len(counts))
    return min(found, key=found.__getitem__, default=None)


def _are_copies(grid: pd.DataFrame, name: str, levels: np.ndarray, is_blocked: bool) -> bool:
    """Whether each level has the same areas, and something more that chance or a regular design would not."""

    def recurs(other: str) -> bool:
        values = group_codes(grid[other])
        copies = values[np.lexsort((values, levels))].reshape(levels.max() + 1, -1)
        return bool(np.all(copies == copies[0]))

    if not recurs("area"):
        return False
    is_numbered = is_blocked and is_numeric(grid[name]) and levels.max() > 1
    return is_numbered or any(grid[other].nunique() > 2 and recurs(other) for other in grid if other != name)
