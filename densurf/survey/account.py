"""A few lines on how a survey's tables were read, in figures that would show a misreading."""

from collections.abc import Collection

import pandas as pd

from densurf._support.errors import source_of
from densurf._support.reporting import shown
from densurf.survey.coordinates import POSITIONS
from densurf.survey.segments import transect_count
from densurf.survey.sightings import SIGHTING_COLUMNS, is_double_observer
from densurf.tables.columns import LABELS, folded
from densurf.tables.units import Units

_ALWAYS_READ = (*LABELS, *POSITIONS, *SIGHTING_COLUMNS, "Effort", "area", "segment")
_MOST_NAMES = 20


def effort_line(segments: pd.DataFrame, transect: str, units: Units, repeats: Collection[str]) -> str:
    transects = transect_count(segments)
    strata = segments["Region.Label"].nunique()
    if transect == "plot":
        line = f"Effort: {shown(segments['area'].sum())} {units.area} in {len(segments):,} hauls or plots"
    else:
        unit = units.effort if transect == "line" else "visits"
        line = f"Effort: {shown(segments['Effort'].sum())} {unit} in {len(segments):,} segments"
    if transect != "plot" or transects < len(segments):
        line += f", on {_counted(transects, 'point' if transect == 'point' else 'transect')}"
    if strata > 1:
        line += f" in {strata:,} strata"
    return line + ("." if repeats or transect == "point" else ". Each counts as one visit.")


def sightings_line(sightings: pd.DataFrame) -> str:
    seen = sightings[sightings["detected"] == 1] if is_double_observer(sightings) else sightings
    objects = seen.drop_duplicates("object")
    sizes = objects["size"][objects["segment"] >= 0]
    return (
        f"Sightings: {len(objects):,}, of which {len(sizes):,} are on those segments, with "
        f"{sizes.sum():,.0f} animals before truncation."
    )


def response_line(segments: pd.DataFrame, response: str) -> str:
    values = segments[response]
    return f"Response: '{response}' sums to {shown(values.sum())}, and is 0 in {(values == 0).sum():,} rows."


def unused_line(tables: list[pd.DataFrame], used: Collection[str]) -> str:
    """The columns that nothing reads, each under the first file that has it."""
    known = {folded(name) for name in (*_ALWAYS_READ, *used)}
    by_file: dict[str, list[str]] = {}
    for table in tables:
        names = [name for name in table if folded(name) not in known]
        known.update(map(folded, names))
        by_file.setdefault(source_of(table), []).extend(names)
    parts = [f"{_names(names)} of {file}" for file, names in by_file.items() if names]
    return f"Unused columns: {'; '.join(parts) or 'none'}."


def _names(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(f"'{name}'" for name in names[:_MOST_NAMES]) + more


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
