"""The one place where files and data frames become tables."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from densurf.errors import InputError, source_of
from densurf.survey.cells import typed
from densurf.survey.columns import LABELS, find_column, folded, label_of, quoted, require_columns
from densurf.survey.delimited import read_delimited
from densurf.survey.source import Source, TableSource, check_size

_ALIASES = {"longitude": ("lon", "long", "lng"), "latitude": ("lat",)}


def read_table(
    source: TableSource,
    *,
    role: str = "table",
    names: Collection[str] = (),
    labels: Collection[str] = LABELS,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a table of any supported format: numbers as float64, `labels` as text, other text as categories.

    Headers that match `names` or `labels` but for letter case, spaces, dots and underscores are respelled so,
    and `columns` maps densurf's names to the table's. The index holds row numbers: a spreadsheet's for text
    and Excel files, and otherwise counted from 1. `attrs` has `source` and, where they apply, `checksum`,
    `warnings`, and the `crs` of a `geometry` column of shapely objects.
    """
    mapping = _checked_mapping(columns)
    attrs: dict[str, Any] = {"source": role}
    if isinstance(source, pd.DataFrame):
        raw = _from_frame(source)
    else:
        file = Source.of(source, role, encoding, decimal)
        mapping, decimal = mapping | _checked_mapping(file.columns), file.decimal
        raw = _decode(file, role, frozenset(map(folded, [*names, *labels, *mapping.values()])))
        attrs = {"source": file.name, "checksum": file.checksum()}
    check_size(attrs["source"], *raw.shape)
    attrs |= {key: raw.attrs[key] for key in ("warnings", "crs", "headless") if raw.attrs.get(key)}
    raw.attrs["source"] = attrs["source"]
    raw = _with_clean_header(raw)
    if mapped := [name for name, theirs in mapping.items() if find_column(raw, theirs)]:
        attrs["mapped"] = mapped
    table = typed(_respelled(raw, [*names, *labels], mapping), labels, decimal)
    table.attrs |= attrs
    return table


def read_numbers(source: TableSource, *, role: str = "table") -> pd.DataFrame:
    """A table that must be all numbers, such as a mesh's nodes, knots or draws of parameters."""
    table = read_table(source, role=role, names=("x", "y"), labels=())
    if table.empty:
        raise InputError(f"{source_of(table)}: it has no rows. Check that it is the right file.")
    return require_columns(table, table.columns, "a table of numbers", numeric=True)


def _checked_mapping(columns: Any) -> dict[str, str]:
    pairs = columns.items() if isinstance(columns, Mapping) else None
    if columns is not None and (pairs is None or not all(isinstance(n, str) for pair in pairs for n in pair)):
        raise InputError(
            "columns: map densurf's names to the table's, with quotes around a dotted name, as in "
            'columns = { "Sample.Label" = "segment_id" }.'
        )
    return dict(columns or {})


def _decode(file: Source, role: str, expected: frozenset[str]) -> pd.DataFrame:
    return read_delimited(file, expected)


def _from_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy with rows numbered from 1, and a named index as a column."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    table = pd.DataFrame(frame).reset_index(named) if named else pd.DataFrame(frame)
    table = table.set_axis(np.arange(1, len(table) + 1))
    table.attrs = {}
    return table


def _with_clean_header(table: pd.DataFrame) -> pd.DataFrame:
    """Trim the names, and drop the columns that have none, as R's and pandas's row names do."""
    header = pd.Index([" ".join(label_of(name).split()) for name in table.columns])
    table = table.set_axis(header, axis=1).loc[:, (header != "") & ~header.str.fullmatch(r"Unnamed: \d+")]
    repeated = table.columns[table.columns.duplicated()].unique()
    differing = [name for name in repeated if len(table[name].astype(str).T.drop_duplicates()) > 1]
    if differing:
        raise InputError(
            f"{source_of(table)}: more than one column is named {quoted(differing)}. Rename all but one."
        )
    return table.loc[:, ~table.columns.duplicated()]


def _respelled(table: pd.DataFrame, names: list[str], mapping: dict[str, str]) -> pd.DataFrame:
    """Columns under densurf's names. One that a mapped column displaces gets `.original` after its name."""
    renamed: dict[str, str] = {}
    for name, theirs in mapping.items():
        if (found := find_column(table, theirs)) is not None:
            renamed[found] = next((known for known in names if folded(known) == folded(name)), name)
    displaced = [name for name in renamed.values() if name in table and name not in renamed]
    table = table.rename(columns=renamed | {name: f"{name}.original" for name in displaced})
    if table.columns.duplicated().any():
        raise InputError(f"{source_of(table)}: columns gives two columns the same name. Map each name once.")
    for name in (name for name in dict.fromkeys(names) if name not in table):
        free = table.iloc[:0].drop(columns=names, errors="ignore")
        spellings = (find_column(free, spelling) for spelling in (name, *_ALIASES.get(name, ())))
        if (found := next(filter(None, spellings), None)) is not None:
            table = table.rename(columns={found: name})
    return table
