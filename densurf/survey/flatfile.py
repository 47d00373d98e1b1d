"""Distance's flat format: strata, segments and sightings in one table."""

import pandas as pd

from densurf._support.errors import InputError
from densurf.survey.coordinates import POSITIONS
from densurf.survey.segments import KEY, agreed, measure_of
from densurf.survey.sightings import DISTANCES, SIGHTING_COLUMNS, lacks_distance
from densurf.tables.columns import absent, numbers_in
from densurf.tables.findings import Findings

_REPEATS = " If they are repeat surveys, name the column that tells them apart as `repeats`."


def split_flatfile(
    table: pd.DataFrame, transect: str, findings: Findings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The segments, each with the columns that are constant within all of them, and the sightings."""
    if "Sample.Label" not in table:
        raise InputError(absent(table, "Sample.Label", "a flatfile"))
    table = table.copy()
    key = [name for name in KEY if name in table]
    measure = measure_of(transect)
    for name in key:
        findings.refuse(table, table[name].isna(), f"'{name}' is missing", "Repeat it on every row.")
    table = table.dropna(subset=key)
    if table.empty:
        findings.settle()
    if measure in table:
        text = table[measure].notna()
        table[measure] = numbers_in(table, measure, findings, complete=False)
        effort = agreed(table, key, measure, "transect", findings, _REPEATS)
        # Text has been refused already, and is not to be reported again as a gap.
        table[measure] = effort.mask(effort.isna() & text, 1.0)
    if "Transect.Label" in table:
        table["Transect.Label"] = agreed(table, key, "Transect.Label", "segment", findings)

    groups = table.groupby(key, sort=False)
    first = ~table.duplicated(key)
    constant = {name: table.loc[first, name] for name in key}
    for name in table.columns.difference([*key, *SIGHTING_COLUMNS, "object", "Area"], sort=False):
        if name in (measure, "Transect.Label") or groups[name].nunique().max() <= 1:
            values = groups[name].transform("first")[first]
            if name not in POSITIONS or values.notna().all():
                constant[name] = values
    segments = pd.DataFrame(constant)
    segments.attrs = dict(table.attrs)
    sightings = _sightings(table, key, transect, findings)
    return segments, sightings.drop(columns=[measure, "Area"], errors="ignore")


def _sightings(table: pd.DataFrame, key: list[str], transect: str, findings: Findings) -> pd.DataFrame:
    """All rows but those that only record a transect's effort, which are the ones with no distance."""
    # A size that `constants` put in every row marks none of them as a sighting.
    has_sizes = "size" in table and "size" not in table.attrs.get("constants", ())
    if not any(name in table for name in DISTANCES):
        marks = [name for name in ("object", "size") if name in table]
        marks = marks if has_sizes else marks[:1]
        if transect == "plot" and not marks:
            raise InputError(absent(table, "size", "telling a plot's sightings from its empty rows"))
        return table[table[marks].notna().any(axis=1)] if transect == "plot" else table
    blank = lacks_distance(table)
    size = pd.to_numeric(table["size"].astype(object), errors="coerce") if has_sizes else 0
    shares = table.duplicated(key, keep=False) & (table["object"].notna() if "object" in table else False)
    seen = blank & (shares | (size > 0))
    if transect == "plot":
        return table[~blank | seen]
    outcome = "As in Distance, such rows give effort only. If they are sightings, the estimate is too low."
    findings.warn(table, seen, "what looks like a sighting has no distance", outcome)
    return table[~blank]
