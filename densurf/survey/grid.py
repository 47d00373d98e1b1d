"""Checks of a prediction grid."""

import pandas as pd

from densurf.errors import source_of
from densurf.survey.columns import absent, find_column, numbers_in
from densurf.survey.findings import Findings

GRID_COLUMNS = ("x", "y", "longitude", "latitude", "area")


def check_grid(table: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The cells that have an area, which dsm's grids call `off.set`."""
    table = table.copy()
    if "area" not in table and (offset := find_column(table, "off.set")) is not None:
        table = table.rename(columns={offset: "area"})
        findings.warnings.append(
            f"{source_of(table)}: '{offset}' is taken as each cell's area, and not its logarithm. "
            "Name the column 'area' to confirm that."
        )
    if "area" not in table:
        findings.problems.append(absent(table, "area", "a grid"))
        return table
    if "x" in table or "longitude" in table:
        findings.refuse(
            table,
            table.drop(columns="geometry", errors="ignore").duplicated(),
            "a cell repeats an earlier one in every column, and would be counted twice,",
            "Remove the copies, or add the column that tells them apart, such as the year.",
        )
    table["area"] = numbers_in(table, "area", findings)
    findings.refuse(table, table["area"] < 0, "'area' is negative", "Give each cell's area, and not its log.")
    empty = table["area"] == 0
    if empty.all():
        findings.problems.append(f"{source_of(table)}: 'area' is zero in every row. Give each cell's area.")
    findings.warn(table, empty, "'area' is zero", "Those cells hold nothing, and are dropped.")
    return table[~empty]
