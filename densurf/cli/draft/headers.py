"""The headers of Distance for Windows, which are a data layer's name and a field's."""

import re

import pandas as pd

from densurf.tables.columns import find_column

_FIELDS = {
    "Region.Label": ("Region*Label", "Stratum*Label"),
    "Area": ("Region*Area", "Stratum*Area"),
    "Sample.Label": ("Line transect*Label", "Point transect*Label"),
    "Effort": ("Line transect*Line length", "Point transect*Survey effort"),
    "distance": ("Observation*Perp distance", "Observation*Radial distance"),
    "size": ("Observation*Cluster size",),
}


def columns_of_distance(table: pd.DataFrame) -> dict[str, str]:
    """The table's own header for each of densurf's columns that it has under Distance's name."""
    columns = {}
    by_letters = {_letters(header): header for header in table}
    for name, fields in _FIELDS.items():
        headers = [header for field in fields if (header := by_letters.get(_letters(field)))]
        if headers and find_column(table, name) is None:
            columns[name] = headers[0]
    # From a line, a radial distance needs its angle.
    if transect_of_distance(columns) != "point" and _letters(_FIELDS["distance"][0]) not in by_letters:
        columns.pop("distance", None)
    return columns


def transect_of_distance(columns: dict[str, str]) -> str | None:
    layer = columns.get("Sample.Label", "").casefold()
    return next((kind for kind in ("line", "point") if layer.startswith(kind)), None)


def _letters(header: str) -> str:
    """R and spreadsheets put other marks for the star and the spaces."""
    return re.sub(r"[^a-z]", "", header.casefold())
