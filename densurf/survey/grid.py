"""Checks of a prediction grid."""

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.survey.coordinates import PLANAR, POSITIONS, has, is_located, known_points, place
from densurf.survey.coverage import fits_better_swapped, off_grid
from densurf.survey.scales import check_cells, check_overlap
from densurf.survey.shapes import absorb_geometry
from densurf.survey.totals import refuse_totals
from densurf.tables.columns import (
    absent,
    as_labels,
    constant_advice,
    find_column,
    folded,
    is_numeric,
    numbers_in,
)
from densurf.tables.findings import Findings
from densurf.tables.read import forget_reading, read_table, require_rows
from densurf.tables.source import TableSource
from densurf.tables.units import Units

GRID_COLUMNS = (*POSITIONS, "area")


def check_grid(table: pd.DataFrame, segments: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The cells that have an area (`off.set` in dsm's grids), with covariates spelled as the segments'."""
    spelling = {folded(name): name for name in segments if name not in table}
    table = table.copy()
    table.columns = pd.Index(
        [name if name in segments or name == "area" else spelling.pop(folded(name), name) for name in table]
    )
    if "area" not in table and (offset := find_column(table, "off.set")) is not None:
        table = table.rename(columns={offset: "area"})
        findings.warnings.append(
            f"{source_of(table)}: '{offset}' is taken as each cell's area, and not its logarithm. "
            "Name the column 'area' to confirm that."
        )
    if "area" not in table:
        findings.problems.append(absent(table, "area", "a grid") + constant_advice("area"))
        return table
    if is_located(table):
        findings.refuse(
            table,
            table.duplicated(),
            "a cell repeats an earlier one in every column, and would be counted twice,",
            "Remove the copies, or add the column that tells them apart, such as the year.",
        )
    table["area"] = numbers_in(table, "area", findings)
    findings.refuse(table, table["area"] < 0, "'area' is negative", "Give each cell's area, and not its log.")
    empty = table["area"] == 0
    if empty.all():
        findings.problems.append(f"{source_of(table)}: 'area' is zero in every row. Give each cell's area.")
    findings.warn(table, empty, "'area' is zero", "Those cells hold nothing, and are dropped.")
    return table[~empty].copy()


def label_regions(grid: pd.DataFrame, regions: str, segments: pd.DataFrame, findings: Findings) -> str:
    """The name of the column of regions, which becomes text unless it is also a covariate of the segments."""
    found = find_column(grid, regions)
    if found is None:
        raise InputError(absent(grid, regions, "regions"))
    findings.refuse(grid, grid[found].isna(), f"'{found}' is missing", "Give every cell a region.")
    if is_numeric(grid[found]) and found not in segments and found not in GRID_COLUMNS:
        levels = as_labels(grid[found].dropna().drop_duplicates().sort_values())
        grid[found] = pd.Categorical(as_labels(grid[found]), levels)
    return found


def read_new_grid(
    source: TableSource, segments: pd.DataFrame, units: Units, crs: str | None, regions: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """A further grid for a survey that has been read, and its warnings. It need not have the regions."""
    table = read_table(source, role="grid", names=GRID_COLUMNS)
    require_rows(table)
    findings = Findings(warnings=list(table.attrs.get("warnings", ())))
    refuse_totals(table, findings)
    with findings.gathering():
        units.joined(table)
    absorb_geometry(table, "area", units)
    grid = check_grid(table, segments, findings)
    if regions is not None and find_column(grid, regions) is not None:
        grid = grid.rename(columns={label_regions(grid, regions, segments, findings): regions})
    if has(segments, PLANAR):
        if crs is None and not has(grid, PLANAR):
            findings.problems.append(absent(grid, "y" if "x" in grid else "x", "a survey with no crs"))
        else:
            with findings.gathering():
                place(
                    {"segments": segments[list(PLANAR)].copy(), "grid": grid},
                    crs,
                    units.coordinates,
                    findings,
                )
                check_overlap(grid, segments, findings)
                # An area of 1 is a common way to predict densities.
                if "area" in grid and not (grid["area"] == 1).all():
                    check_cells(grid, units, findings)
    findings.settle()
    if has(segments, PLANAR) and units.coordinates and units.area:
        _warn_if_swapped(grid, known_points(segments), units, findings)
    forget_reading(grid)
    return grid, findings.warnings


def _warn_if_swapped(grid: pd.DataFrame, points: np.ndarray, units: Units, findings: Findings) -> None:
    """A further grid may well cover less than the survey, so only this cause of a mismatch is reported."""
    off = off_grid(points, grid, units)
    if off is not None and fits_better_swapped(points, grid, units, off):
        findings.warnings.append(
            f"{source_of(grid)}: {off.mean():.0%} of the segments are off this grid, and would be on it if "
            "x and y were swapped. Check the order of the columns."
        )
