"""Checks of the segments and the strata."""

import numpy as np
import pandas as pd

from densurf._support.errors import source_of, suggest
from densurf.tables.columns import (
    absent,
    constant_advice,
    find_column,
    is_numeric,
    look_alikes,
    numbers_in,
    quoted,
)
from densurf.tables.findings import Findings

ONE_STRATUM = "Total"
KEY = ["Region.Label", "Sample.Label"]
_MEANINGS = {
    "point": " A point's Effort is its number of visits, or the time spent counting cues.",
    "plot": " A response that is already a density has an area of 1.",
}


def measure_of(transect: str) -> str:
    """The column that says how much was searched."""
    return "area" if transect == "plot" else "Effort"


def check_segments(
    given: pd.DataFrame, transect: str, response: str | None, findings: Findings
) -> pd.DataFrame:
    """The segments with all three labels, and their effort and response as numbers."""
    table = given.copy()
    for name in (name for name in (*KEY, "Transect.Label") if name in table):
        findings.refuse(table, table[name].isna(), f"'{name}' is missing", "Give every row a label.")
    _check_spelling(table, findings)
    if "Sample.Label" not in table:
        table["Sample.Label"] = table.index.astype(str)
    if "Transect.Label" not in table:
        table["Transect.Label"] = table["Sample.Label"]
    if "Region.Label" not in table:
        table["Region.Label"] = ONE_STRATUM
    repeated = table.duplicated(KEY, keep=False) & table["Sample.Label"].notna()
    findings.refuse(
        table,
        repeated,
        f"'Sample.Label' is duplicated ({quoted(table['Sample.Label'][repeated])})",
        "Give each segment one row and its own label. If they are repeat surveys, name the column that tells "
        "them apart as `repeats`. "
        + (
            'To add up the rows of each haul or plot, set sum_by = "Sample.Label".'
            if response
            else "A table with a row for each sighting is a flatfile."
        ),
    )
    measure = measure_of(transect)
    if measure in table:
        table[measure] = numbers_in(table, measure, findings)
        findings.refuse(table, table[measure] < 0, f"'{measure}' is negative", "Correct it.")
        if transect == "point" and (time := find_column(table, "Search.time")) and is_numeric(table[time]):
            outcome = f'If a cue rate is per unit of that time, set columns = {{ Effort = "{time}" }}.'
            findings.warn(table, table[time] != table[measure], f"'Effort' is not '{time}'", outcome)
    else:
        advice = constant_advice(measure) + _MEANINGS.get(transect, "")
        findings.problems.append(absent(given, measure, f"a {transect} survey") + advice)
    if response is not None and response not in table:
        findings.problems.append(absent(given, response, "the response"))
    elif response is not None:
        # An abandoned haul has no catch, and is dropped for its lack of effort.
        unsearched = table[response].isna() & (table[measure] == 0 if measure in table else False)
        if unsearched.any():
            table[response] = table[response].astype(object).mask(unsearched, 0.0)
        table[response] = numbers_in(table, response, findings)
    return table


def check_platforms(segments: pd.DataFrame, name: str, findings: Findings) -> str:
    """The table's own spelling of the column of platforms, in which every segment must have one."""
    column = find_column(segments, name)
    if column is None:
        findings.problems.append(absent(segments, name, "`platform`"))
        return name
    blank = segments[column].isna()
    cause = f"a segment ({quoted(segments['Sample.Label'][blank])}) is on no platform, as '{column}' is empty"
    findings.refuse(segments, blank, cause, "Give every segment its platform.")
    return column


def _check_spelling(table: pd.DataFrame, findings: Findings) -> None:
    """A slip in a label makes a new stratum or transect."""
    if "Region.Label" in table:
        alike, spellings = look_alikes(table["Region.Label"])
        findings.refuse(table, alike, f"'Region.Label' has look-alikes ({spellings})", "Spell each one way.")
    for name in (name for name in ("Transect.Label", "Sample.Label") if name in table):
        alike, spellings = look_alikes(table[name])
        findings.warn(table, alike, f"'{name}' has look-alikes ({spellings})", "They are kept apart.")


def drop_unsearched(
    segments: pd.DataFrame, occupied: np.ndarray, transect: str, findings: Findings
) -> np.ndarray:
    """The segments to keep, as a mask. One of zero effort goes if it is empty, and is otherwise refused."""
    measure = measure_of(transect)
    if measure not in segments:
        return np.ones(len(segments), bool)
    zero = (segments[measure] == 0).to_numpy()
    cause = f"'{measure}' is zero"
    findings.refuse(segments, zero & occupied, f"{cause}, but something was seen,", f"Correct '{measure}'.")
    findings.warn(segments, zero & ~occupied, cause, "Nothing was seen there, so they are dropped.")
    if zero.all():
        findings.problems.append(f"{source_of(segments)}: {cause} in every row. Correct it.")
    return ~zero | occupied


def check_strata(table: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """One row a stratum, from a table that may repeat them, with NaN for an `Area` of 0 or none."""
    table = table.copy()
    if "Region.Label" not in table and len(table) == 1:
        table["Region.Label"] = ONE_STRATUM
    missing = [name for name in ("Region.Label", "Area") if name not in table]
    findings.problems.extend(absent(table, name, "a table of strata") for name in missing)
    if missing:
        return table.iloc[:0].reindex(columns=["Region.Label", "Area"])
    findings.refuse(
        table, table["Region.Label"].isna(), "'Region.Label' is missing", "Give every row a label."
    )
    table["Area"] = numbers_in(table, "Area", findings, complete=False)
    findings.refuse(table, table["Area"] < 0, "'Area' is negative", "Correct it; 0 means that it is unknown.")
    table["Area"] = agreed(table, ["Region.Label"], "Area", "stratum", findings).replace(0.0, np.nan)
    return table.dropna(subset="Region.Label").drop_duplicates("Region.Label")[["Region.Label", "Area"]]


def agreed(
    table: pd.DataFrame, key: list[str], name: str, unit: str, findings: Findings, advice: str = ""
) -> pd.Series:
    """Each row's group's value of a column that must not vary within a group, save by being left blank."""
    first = table.groupby(key, sort=False, dropna=False)[name].transform("first")
    differs = table[name].notna() & (table[name] != first) & table[key].notna().all(axis=1)
    findings.refuse(
        table,
        differs,
        f"'{name}' differs from the first row of the same {unit} ({quoted(table[key[-1]][differs])})",
        f"Give a {unit} one '{name}'; if they are different ones, give them different labels.{advice}",
    )
    return first


def strata_within(segments: pd.DataFrame, findings: Findings) -> pd.DataFrame | None:
    """The strata of a table of segments that repeats each one's `Area`, if it is one."""
    area = find_column(segments, "Area") if "Region.Label" in segments else None
    if area is None or segments.groupby("Region.Label")[area].nunique().max() != 1:
        return None
    findings.warnings.append(
        f"{source_of(segments)}: '{area}' is taken as the area of each stratum, and not of each segment. "
        "Give the table as strata too to confirm that."
    )
    return check_strata(segments.rename(columns={area: "Area"}).dropna(subset="Region.Label"), findings)


def match_strata(
    strata: pd.DataFrame | None,
    segments: pd.DataFrame,
    grid: pd.DataFrame | None,
    findings: Findings,
    copies: int = 1,
) -> pd.DataFrame:
    """The strata that have segments. With no table of them, the areas are the grid's over its `copies`."""
    used = segments["Region.Label"].dropna().drop_duplicates()
    if strata is None:
        strata = used.to_frame().assign(Area=_grid_areas(grid, used) / copies)
        strata.attrs = {"source": source_of(segments)}
        return strata
    known = strata["Region.Label"]
    if known.empty:
        return strata
    unknown = segments["Region.Label"].notna() & ~segments["Region.Label"].isin(known)
    if unknown.any() and list(used) == [ONE_STRATUM]:
        findings.problems.append(absent(segments.drop(columns="Region.Label"), "Region.Label", "a stratum"))
    elif unknown.any():
        strangers = segments["Region.Label"][unknown]
        cause = f"'Region.Label' ({quoted(strangers)}) matches no stratum of {source_of(strata)}"
        findings.refuse(segments, unknown, cause, suggest(strangers.iloc[0], known.iloc[:1000]))
    empty = ~known.isin(used)
    cause = f"a stratum has no segments ({quoted(known[empty])})"
    findings.warn(strata, empty, cause, "Its area is left out of the design-based total.")
    return strata[~empty]


def _grid_areas(grid: pd.DataFrame | None, strata: pd.Series) -> np.ndarray:
    """Each stratum's area on the grid, counting once a cell that is repeated, as for each year."""
    unknown = np.full(len(strata), np.nan)
    if grid is None or "area" not in grid:
        return unknown
    divided = "Region.Label" in grid and list(strata) != [ONE_STRATUM]
    if "x" in grid and "y" in grid:
        place = ["x", "y", "Region.Label"] if divided else ["x", "y"]
        grid = grid.drop_duplicates([*place, "area"])
        if grid.duplicated(place).any():
            return unknown
    if divided:
        return grid.groupby("Region.Label")["area"].sum().reindex(strata).to_numpy(float)
    return np.array([grid["area"].sum()]) if len(strata) == 1 else unknown


def transect_codes(segments: pd.DataFrame) -> np.ndarray:
    """Each segment's transect, numbered from 0. The same label in another stratum is another one."""
    strata, transects = (
        pd.factorize(segments[name], sort=True)[0] for name in ("Region.Label", "Transect.Label")
    )
    return np.unique(strata * (transects.max() + 2) + transects, return_inverse=True)[1]


def transect_count(segments: pd.DataFrame) -> int:
    return int(transect_codes(segments).max()) + 1
