"""The cells of a grid that lie in named polygons."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from densurf._support.errors import InputError
from densurf._support.reporting import shown
from densurf.model.grid import Grid
from densurf.model.places import PLANE, cell_widths
from densurf.survey.survey import Survey
from densurf.tables.columns import require_columns

_NUDGE = 1e-7 * np.array([1.0, np.sqrt(0.3)])
_AREA_TOLERANCE = 0.1


def named_polygons(survey: Survey, polygons: Any, by: str | None) -> dict[str, shapely.Geometry]:
    """From sources by name, or from one source, whole or split by its column `by`."""
    from densurf.survey.prepare.grids import outlines_by

    if isinstance(polygons, Mapping):
        if by is not None or not polygons:
            raise InputError(
                "Give polygons by name, or else one file of them with `by` as its column of names."
            )
        return {str(name): survey.read_polygon(source) for name, source in polygons.items()}
    if by is None:
        return {"polygon": survey.read_polygon(polygons)}
    tables = [table for table in (survey.segments, survey.grid) if table is not None]
    return {name: outline.beside(tables, survey.crs) for name, outline in outlines_by(polygons, by).items()}


def shares_within(
    survey: Survey, grid: Grid, polygons: Mapping[str, shapely.Geometry]
) -> tuple[sparse.csr_array, list[str]]:
    """(polygons, cells): 1 where a cell's centre lies in the polygon. Also, warnings of a poor match."""
    centres = require_columns(grid.table, PLANE, "a total in a polygon", numeric=True).to_numpy(float)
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
        counted, area = grid.area[inside].sum() / max(len(grid.times), 1), polygon.area * scale
        if abs(counted - area) > _AREA_TOLERANCE * area:
            warnings.append(
                f"The polygon '{name}' covers {shown(area)} {survey.units.area}, and the cells centred in it "
                f"{shown(counted)}. Its total is that of the cells. It may reach over land or past the grid; "
                "if not, use a finer grid."
            )
        rows.append(sparse.csr_array(inside[None].astype(float)))
    return sparse.vstack(rows, format="csr"), warnings
