"""Putting all of a survey's tables on one plane."""

from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.tables.columns import absent, numbers_in, remove
from densurf.tables.findings import Findings
from densurf.tables.projection import (
    DEGREES,
    could_be_degrees,
    crs_text,
    equal_area_crs,
    in_unit,
    is_geographic,
    is_same_plane,
    transform,
    unit_of,
)

PLANAR, ANGULAR = ("x", "y"), ("longitude", "latitude")
POSITIONS = (*PLANAR, *ANGULAR)


def has(table: pd.DataFrame, pair: tuple[str, str]) -> bool:
    return pair[0] in table and pair[1] in table


def known_points(table: pd.DataFrame, pair: tuple[str, str] = PLANAR) -> np.ndarray:
    """The positions that are known: (points, 2)."""
    points = table[list(pair)].to_numpy(float) if has(table, pair) else np.empty((0, 2))
    return points[np.isfinite(points).all(axis=1)]


def place(
    tables: dict[str, pd.DataFrame],
    crs: Any,
    unit: str,
    findings: Findings,
    *,
    optional: str = "observations",
) -> tuple[str | None, str]:
    """Give each table that has positions an `x` and a `y` on one plane. Returns that plane and its unit.

    The `optional` table may have gaps in its positions, or none that can be placed, and chooses nothing.
    """
    crs = None if crs is None else crs_text(crs)
    datum = DEGREES
    if crs is not None and is_geographic(crs):
        datum, crs = crs, None
        for table in tables.values():
            _take_as_degrees(table)
    for role, table in tables.items():
        _check_positions(table, Findings() if role == optional else findings)
    main = [table for role, table in tables.items() if role != optional and is_located(table)]
    if len(main) == 1 and "grid" in tables and "segments" in tables and main[0] is tables["segments"]:
        raise InputError(absent(tables["grid"], "y" if "x" in tables["grid"] else "x", "a grid"))
    planar = [table for table in main if has(table, PLANAR)]
    crs = crs or next((table.attrs["plane"] for table in main if "plane" in table.attrs), None)

    if crs is None and len(planar) < len(main):
        for table in planar:
            _discard_plane(table, next(other for other in main if not has(other, PLANAR)), findings)
        degrees = np.concatenate([known_points(table, ANGULAR) for table in main])
        crs = equal_area_crs(degrees, unit or "km") if len(degrees) else None
        planar = []
        if optional in tables and has(tables[optional], ANGULAR):
            remove(tables[optional], *PLANAR)
    if crs is None:
        return None, unit
    if unit and unit != unit_of(crs) and any("plane" not in table.attrs for table in planar):
        findings.warnings.append(
            f"crs measures in {unit_of(crs) or 'another unit'}, and units gives the coordinates in {unit}. "
            f"x and y are taken as that projection's, in {unit}."
        )
    if not unit and not unit_of(crs):
        raise InputError("crs: its unit is not one that densurf knows. Give the unit of the coordinates.")
    unit = unit or unit_of(crs)
    crs = in_unit(crs, unit)
    for role, table in tables.items():
        noted = Findings() if role == optional else findings
        if not has(table, PLANAR):
            if has(table, ANGULAR):
                _move(table, ANGULAR, datum, crs, noted)
        elif not is_same_plane(table.attrs.get("plane", crs), crs):
            _move(table, PLANAR, table.attrs["plane"], crs, noted)
        elif has(table, ANGULAR):
            _compare(table, crs, noted)
    return crs, unit


def _move(table: pd.DataFrame, pair: tuple[str, str], source: str, target: str, findings: Findings) -> None:
    """Set x and y from a pair of columns in another system."""
    given = table[list(pair)].to_numpy(float)
    points = transform(given, source, target)
    lost = ~np.isfinite(points).all(axis=1)
    cause = "a position is beyond the reach of crs"
    findings.refuse(table, lost & np.isfinite(given).all(axis=1), cause, "Check it, and the crs.")
    table["x"], table["y"] = np.where(lost, np.nan, points.T)


def is_located(table: pd.DataFrame) -> bool:
    return has(table, PLANAR) or has(table, ANGULAR)


def _take_as_degrees(table: pd.DataFrame) -> None:
    """Under a geographic system, x and y are longitude and latitude."""
    if has(table, PLANAR):
        for planar, angular in zip(PLANAR, ANGULAR, strict=True):
            column = table.pop(planar)
            if angular not in table:
                table[angular] = column


def _check_positions(table: pd.DataFrame, findings: Findings) -> None:
    """Make the positions numbers. Beside x and y, degrees are only a record, and may be anything."""
    if has(table, PLANAR):
        for name in PLANAR:
            table[name] = numbers_in(table, name, findings)
    if not has(table, ANGULAR):
        return
    findings = Findings() if has(table, PLANAR) else findings
    for name, low, high in (("longitude", -360, 360), ("latitude", -90, 90)):
        values = numbers_in(table, name, findings)
        outside = (values < low) | (values > high)
        remedy = "Give decimal degrees, and check that longitude and latitude are not swapped."
        findings.refuse(table, outside, f"'{name}' is not from {low} to {high}", remedy)
        table[name] = values.mask(outside)


def _discard_plane(table: pd.DataFrame, other: pd.DataFrame, findings: Findings) -> None:
    """Fall back on a table's degrees, where its x and y are on a plane that nobody has named."""
    if not has(table, ANGULAR) or table[list(ANGULAR)].isna().any(axis=None):
        raise InputError(
            f"{source_of(other)} has longitude and latitude, and {source_of(table)} has x and y on an "
            "unknown plane. Give that plane as crs, or give both tables the same kind of coordinates."
        )
    remove(table, *PLANAR)
    findings.warnings.append(
        f"{source_of(table)}: x and y are replaced by a projection of longitude and latitude, since "
        f"{source_of(other)} has only those. To keep them, give their crs."
    )


def _compare(table: pd.DataFrame, crs: str, findings: Findings) -> None:
    """Refuse x and y that are not the projection of the degrees beside them."""
    given = table[list(PLANAR)].to_numpy(float)
    projected = transform(table[list(ANGULAR)].to_numpy(float), DEGREES, crs)
    usable = np.isfinite(given + projected).all(axis=1)
    if usable.sum() < 2:
        return
    projected = projected[usable]
    error = np.median(np.linalg.norm(given[usable] - projected, axis=1))
    if error > 0.25 * np.linalg.norm(np.ptp(projected, axis=0)) > 0:
        cause = "they are degrees" if could_be_degrees(given[usable]) else "they are in another unit"
        findings.problems.append(
            f"{source_of(table)}: x and y are typically {error:,.4g} from where crs puts longitude and "
            f"latitude. Perhaps {cause} or on another plane. Correct crs, or remove x and y."
        )
