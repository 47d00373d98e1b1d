"""Distance's flat format: strata, segments and sightings in one table."""

from collections.abc import Collection

import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.survey.coordinates import POSITIONS
from densurf.survey.segments import KEY, agreed, measure_of
from densurf.survey.sightings import DISTANCES, SIGHTING_COLUMNS, lacks_distance
from densurf.tables.columns import absent, folded, numbers_in, quoted
from densurf.tables.findings import Findings

_OCCASIONS = ("year", "season", "visit", "occasion")


def split_flatfile(
    table: pd.DataFrame, transect: str, findings: Findings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The segments, each with the columns that are constant within all of them, and the sightings."""
    if "Sample.Label" not in table:
        raise InputError(absent(table, "Sample.Label", "a flatfile"))
    table, key, measure = table.copy(), [name for name in KEY if name in table], measure_of(transect)
    for name in key:
        findings.refuse(table, table[name].isna(), f"'{name}' is missing", "Repeat it on every row.")
    table = table.dropna(subset=key)
    if table.empty:
        findings.settle()
    if measure in table:
        text = table[measure].notna()
        table[measure] = numbers_in(table, measure, findings, complete=False)
        # Text has been refused already, and is not to be reported again as a gap.
        table[measure] = agreed(table, key, measure, "transect", findings).mask(
            lambda v: v.isna() & text, 1.0
        )
    if "Transect.Label" in table:
        table["Transect.Label"] = agreed(table, key, "Transect.Label", "segment", findings)

    groups, first = table.groupby(key, sort=False), ~table.duplicated(key)
    constant = {name: table.loc[first, name] for name in key}
    for name in table.columns.difference([*key, *SIGHTING_COLUMNS, "object", "Area"], sort=False):
        if name in (measure, "Transect.Label") or groups[name].nunique().max() <= 1:
            values = groups[name].transform("first")[first]
            if name not in POSITIONS or values.notna().all():
                constant[name] = values
    segments = pd.DataFrame(constant)
    segments.attrs = dict(table.attrs)
    return segments, _sightings(table, key, transect, findings).drop(
        columns=[measure, "Area"], errors="ignore"
    )


def warn_of_repeat_visits(
    table: pd.DataFrame, transect: str, selected: Collection[str], findings: Findings
) -> None:
    """A transect's effort counts once, however many visits its rows come from."""
    key, measure = [name for name in KEY if name in table], measure_of(transect)
    if measure not in table:
        return
    for name in (name for name in table if folded(name) in set(_OCCASIONS) - set(map(folded, selected))):
        groups = table.groupby(key, sort=False)
        visits = groups[name].nunique()
        effort = pd.to_numeric(groups[measure].first().astype(object), errors="coerce")
        repeated = visits > (effort.clip(lower=1) if transect == "point" else 1)
        if repeated.any():
            labels = visits.index.get_level_values("Sample.Label")[repeated]
            findings.warnings.append(
                f"{source_of(table)}: a transect ({quoted(labels)}) has more than one '{name}', and its "
                f"'{measure}' counts once. Unless that is the total over all its visits, the estimate is too "
                "high: give the total, or select the sightings of one visit."
            )


def _sightings(table: pd.DataFrame, key: list[str], transect: str, findings: Findings) -> pd.DataFrame:
    """All rows but those that only record a transect's effort, which are the ones with no distance."""
    if not any(name in table for name in DISTANCES):
        marks = [name for name in ("object", "size") if name in table]
        if transect == "plot" and not marks:
            raise InputError(absent(table, "size", "telling a plot's sightings from its empty rows"))
        return table[table[marks].notna().any(axis=1)] if transect == "plot" else table
    blank = lacks_distance(table)
    size = pd.to_numeric(table["size"].astype(object), errors="coerce") if "size" in table else 0
    shares = table.duplicated(key, keep=False) & (table["object"].notna() if "object" in table else False)
    seen = blank & (shares | (size > 0))
    if transect == "plot":
        return table[~blank | seen]
    outcome = "As in Distance, such rows give effort only. If they are sightings, the estimate is too low."
    findings.warn(table, seen, "what looks like a sighting has no distance", outcome)
    return table[~blank]
