"""The cells of a grid that lie in named polygons."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import shapely
from scipy import sparse

from densurf._support.errors import InputError
from densurf._support.reporting import shown
from densurf.model.grid import Grid
from densurf.model.places import PLANE, cell_widths
from densurf.survey.survey import Survey
from densurf.tables.columns import require_columns
from densurf.tables.units import Units

_NUDGE = 1e-7 * np.array([1.0, np.sqrt(0.3)])
_AREA_TOLERANCE = 0.1


def shares_within(
    survey: Survey, grid: Grid, polygons: Mapping[str, shapely.Geometry]
) -> tuple[sparse.csr_array, list[str]]:
    """(polygons, cells): 1 where a cell's centre lies in the polygon. Also, warnings of a poor match."""
    centres = require_columns(grid.table, PLANE, "a total in a polygon", numeric=True).to_numpy(float)
    if not (survey.units.coordinates and survey.units.area):  # A joint fit's tables need state none.
        survey = replace(survey, units=Units.declared("km"))
        unit = "units of area"
    else:
        unit = survey.units.area
    # A centre on a shared border then falls on one side of it, and is counted once.
    centres = centres + _NUDGE * np.median(cell_widths(survey, grid))
    scale = survey.units.metres("coordinates") ** 2 / survey.units.square_metres
    rows, warnings = [], []
    for name, polygon in polygons.items():
        inside = shapely.intersects_xy(polygon, centres)
        if not inside.any():
            raise InputError(
                f"The polygon '{name}' holds no cell's centre. If it lies within the grid, use a finer grid."
            )
        counted = grid.area[inside].sum() / max(len(grid.times), 1)
        area = polygon.area * scale
        if abs(counted - area) > _AREA_TOLERANCE * area:
            warnings.append(
                f"The polygon '{name}' covers {shown(area)} {unit}, and the cells centred in it "
                f"{shown(counted)}. Its total is that of the cells. It may reach over land or past the grid; "
                "if not, use a finer grid."
            )
        rows.append(sparse.csr_array(inside[None].astype(float)))
    return sparse.vstack(rows, format="csr"), warnings
