"""Sightings from lines whose detection function is known (Kang et al., section 3.2.1)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from densurf._support.arguments import require_count, require_number, takes_r_values
from densurf._support.errors import InputError, listed, source_of
from densurf._support.memory import require_memory
from densurf.joint.expressions import Column, Expression, as_expression, log
from densurf.joint.parts import Likelihood, as_table, column_names
from densurf.joint.points.presence import COUNT
from densurf.joint.tables import alike, data_values, keys_of, refuse
from densurf.survey.prepare.outlines import positions_beside, read_located
from densurf.tables.columns import find_column, require_columns
from densurf.tables.findings import Findings
from densurf.tables.source import TableSource

ENDS = ["x_start", "y_start", "x_end", "y_end"]
_SEARCHED = "searched"
_PURPOSE = "sightings from lines"
_POINTS_A_SCALE, _MOST_POINTS = 2, 20
"""Points half a scale apart average the curve across a cell to about a percent."""


@takes_r_values
def sightings_from_lines(
    name: str,
    sightings: TableSource,
    lines: TableSource,
    cells: TableSource,
    predictor: Expression,
    *,
    scale: float,
    shoulder: float = 0.0,
    availability: str | float = 1.0,
    on: str | Sequence[str] = (),
    points: int | None = None,
    family: Any = "poisson",
) -> Likelihood:
    """The likelihood of the positions of animals seen from lines, as counts in the nearest cells.

    Each line sees an available animal at a distance d for certain within `shoulder`, and beyond it with the
    chance exp(-((d - shoulder) / scale)^2). The curve is taken as known: `distance_sampling` estimates one.

    Parameters
    ----------
    name : str
        The source's name.
    sightings : table
        A row for each animal seen, with its position.
    lines : table
        A row for each straight line, with `x_start`, `y_start`, `x_end` and `y_end`. Without the columns
        `on`, every line is flown for each of their values.
    cells : table
        The study area, with `x`, `y`, `area` in the square of their unit, and the predictor's columns.
    predictor : Expression
        The log of the density.
    scale, shoulder : float
        Those of the curve, in the unit of the coordinates.
    availability : str or float
        The chance that an animal can be seen, as a number or a column of the cells.
    on : str or list of str
        Columns of the sightings and the cells, such as the day, where the cells are listed for each value.
    points : int, optional
        The curve is averaged over this many points along each side of a cell. By default there are two for
        each `scale`, and 1 takes the centre alone.
    family : family or str
        That of the counts. Animals in groups need the negative binomial.

    Returns
    -------
    Likelihood

    Examples
    --------
    >>> import pandas as pd
    >>> from densurf import joint
    >>> cells = pd.DataFrame({"x": [0.0, 1, 2], "y": 0.0, "area": 1.0})
    >>> line = pd.DataFrame({"x_start": [-1], "y_start": 0, "x_end": 3, "y_end": 0})
    >>> seen = pd.DataFrame({"x": [0.1, 1.9, 2.2], "y": 0.2})
    >>> source = joint.sightings_from_lines("aerial", seen, line, cells, joint.Effects("whales"), scale=1.0)
    >>> source.table["sightings"].tolist()
    [1, 0, 2]
    """
    on = column_names(on)
    sightings = read_located(sightings, f"the sightings of {name}")
    lines = as_table(lines, f"the lines of {name}")
    cells = read_located(cells, name)
    for column in (COUNT, _SEARCHED):
        if find_column(cells, column):
            raise InputError(f"{source_of(cells)}: its column '{column}' would be overwritten. Rename it.")
    stated = Column(availability) if isinstance(availability, str) else as_expression(availability)
    available = data_values(stated, cells)
    refuse(cells, (available < 0) | (available > 1), "the availability is not from 0 to 1", "Correct it.")
    chances = chance_seen(cells, lines, scale, shoulder, points)
    if on and all(find_column(lines, column) for column in on):
        chances = chances * alike(cells, lines, on)
    searched = cells["area"].to_numpy(float) * available * chances.sum(axis=1)
    cell = nearest_cells(sightings, cells, on)
    remedy = "Check its position, and that every table is in one unit."
    refuse(sightings, searched[cell] <= 0, "no line could have seen the animal", remedy)
    table = cells.assign(**{COUNT: np.bincount(cell, minlength=len(cells)), _SEARCHED: searched})
    return Likelihood(name, table[searched > 0], COUNT, predictor + log(Column(_SEARCHED)), family)


def chance_seen(
    cells: pd.DataFrame, lines: pd.DataFrame, scale: float, shoulder: float, points: int | None
) -> np.ndarray:
    """(cells, lines): the mean chance that a line sees an available animal in a square of the cell's area."""
    require_number(scale, "scale", above=0)
    require_number(shoulder, "shoulder", least=0)
    x, y, area = require_columns(cells, ["x", "y", "area"], _PURPOSE, numeric=True).to_numpy().T
    refuse(cells, area <= 0, "'area' is not above zero", "Correct it, or remove the cell.")
    if points is None:
        points = min(math.ceil(_POINTS_A_SCALE * math.sqrt(area.max()) / scale), _MOST_POINTS)
    require_count(points, "points")
    what = f"The distances of {len(cells):,} cells from {len(lines):,} lines"
    require_memory(32 * len(cells) * len(lines), what, "Use larger cells, or join the lines.")
    ends = require_columns(lines, ENDS, _PURPOSE, numeric=True).to_numpy().reshape(-1, 2, 2)
    shapes = shapely.linestrings(ends)
    offsets = np.outer((np.arange(points) + 0.5) / points - 0.5, np.sqrt(area))
    total = np.zeros((len(cells), len(lines)))
    for east in offsets:
        for north in offsets:
            apart = shapely.distance(shapely.points(x + east, y + north)[:, None], shapes)
            total += np.exp(-((np.maximum(apart - shoulder, 0) / scale) ** 2))
    return total / points**2


def nearest_cells(table: pd.DataFrame, cells: pd.DataFrame, on: Sequence[str]) -> np.ndarray:
    """For each row, the position of the nearest cell among those that agree with it in the columns `on`."""
    positions = positions_beside(table, cells, Findings())
    codes, labels = keys_of(cells, on).factorize()
    wanted = labels.get_indexer(keys_of(table, on))
    remedy = "Check the spelling, or add the cells."
    refuse(table, wanted < 0, f"no cell of {source_of(cells)} has the same {listed(on)}", remedy)
    nearest, apart = np.zeros(len(table), dtype=int), np.zeros(len(table))
    for code in np.unique(wanted):
        candidates, rows = np.flatnonzero(codes == code), wanted == code
        apart[rows], among = KDTree(cells[["x", "y"]].iloc[candidates]).query(positions[rows])
        nearest[rows] = candidates[among]
    remedy = "Check its position, and that both tables are in one unit; or extend the cells."
    outside = apart > 2 * math.sqrt(cells["area"].max())
    refuse(table, outside, f"the position is over two cells from any of {source_of(cells)}", remedy)
    return nearest
