"""The one place where files and data frames become tables."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.tables.archives import unzipped
from densurf.tables.binary_files import read_parquet, read_workbook
from densurf.tables.cells import typed
from densurf.tables.columns import LABELS, find_column, folded, is_numeric, label_of, quoted, require_columns
from densurf.tables.conditions import rows_where
from densurf.tables.delimited import read_delimited
from densurf.tables.formats import format_of
from densurf.tables.projection import crs_text
from densurf.tables.r_files import read_r
from densurf.tables.source import Source, TableSource, as_pandas, check_size
from densurf.tables.spatial_files import read_geojson, read_layer

# A shapefile's names have ten letters at most: GDAL cuts a longer one, and sf abbreviates them all.
_ALIASES = {
    "longitude": ("lon", "long", "lng", "longitd"),
    "latitude": ("lat", "latitud"),
    "Sample.Label": ("Sample.Lab", "Smpl_Lb"),
    "Transect.Label": ("Transect.L", "Trnsc_L"),
    "Region.Label": ("Region.Lab", "Rgn_Lbl"),
    "distance": ("distanc",),
}
_R_INTEGER_NA = -(2**31)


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
    constants: Mapping[str, float | str] = {}
    where = None
    source = as_pandas(source)
    if isinstance(source, pd.DataFrame):
        raw = _from_frame(source)
    else:
        file = Source.of(source, role, encoding, decimal)
        mapping |= _checked_mapping(file.columns)
        decimal = file.decimal
        constants = file.constants
        where = file.where
        raw = _decode(file, role, frozenset(map(folded, [*names, *labels, *mapping.values()])))
        file = replace(file, part=raw.attrs.get("part") or file.part)
        attrs = {"source": raw.attrs.get("unzipped") or file.name, "checksum": file.checksum()}
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal: give "." or ",", and not {decimal!r}.')
    check_size(attrs["source"], *raw.shape)
    attrs |= {
        key: raw.attrs[key] for key in ("warnings", "crs_assumed", "headless", "units") if raw.attrs.get(key)
    }
    if raw.attrs.get("crs") is not None:
        attrs["crs"] = crs_text(raw.attrs["crs"], attrs["source"])
    raw.attrs["source"] = attrs["source"]
    raw = _with_clean_header(raw)
    if mapped := [name for name, theirs in mapping.items() if find_column(raw, theirs)]:
        attrs["mapped"] = mapped
    respelled = _respelled(raw, [*names, *labels], mapping)
    if renamed := {old: new for old, new in zip(raw, respelled, strict=True) if folded(old) != folded(new)}:
        attrs["renamed"] = renamed
    table = typed(respelled, labels, decimal)
    table.attrs |= attrs
    for name, value in constants.items():
        name = _spelling(name, [*names, *labels, *table])
        table[name] = typed(pd.DataFrame({name: value}, index=table.index), labels, ".")[name]
        table.attrs["constants"] = [*table.attrs.get("constants", ()), name]
    return table if where is None else rows_where(table, where)


def read_numbers(source: TableSource, *, role: str = "table") -> pd.DataFrame:
    """A table of floats, such as a mesh's nodes, knots or draws of parameters. It need have no header.

    Where it has `x` and `y`, they come first, and a column of remarks beside them is left out.
    """
    table = read_table(source, role=role, names=("x", "y"), labels=())
    table.attrs.pop("headless", None)
    require_rows(table)
    names = list(table)
    if "x" in table and "y" in table:
        names = ["x", "y", *(name for name in names if is_numeric(table[name]) and table[name].notna().any())]
    return require_columns(table, names, "a table of numbers", numeric=True)


def require_rows(table: pd.DataFrame, *, header_only: bool = False) -> None:
    """Refuse a table with no header, or with no rows unless it may be `header_only`."""
    if table.attrs.get("headless"):
        raise InputError(f"{source_of(table)}: it has no header. Add a first row with the columns' names.")
    if table.empty and not header_only:
        raise InputError(f"{source_of(table)}: it has no rows. Check that it is the right file.")


def forget_reading(table: pd.DataFrame) -> None:
    """Keep only the `attrs` that later messages use."""
    table.attrs = {key: table.attrs[key] for key in ("source", "unclear") if key in table.attrs}


def _checked_mapping(columns: Any) -> dict[str, str]:
    pairs = columns.items() if isinstance(columns, Mapping) else None
    if columns is not None and (pairs is None or not all(isinstance(n, str) for pair in pairs for n in pair)):
        raise InputError(
            "columns: map densurf's names to the table's, with quotes around a dotted name, as in "
            'columns = { "Sample.Label" = "segment_id" }.'
        )
    return dict(columns or {})


def _decode(file: Source, role: str, expected: frozenset[str]) -> pd.DataFrame:
    """By what the file holds, and not by its name, which is often wrong."""
    kind = format_of(file)
    if kind == "text":
        return read_delimited(file, expected)
    if kind in ("xlsx", "xls", "ods"):
        return read_workbook(file, role, expected, kind)
    if kind == "zip":
        if file.shown is not None:
            raise InputError(f"{file.name}: it is an archive within an archive. Unpack the outer one.")
        with unzipped(file, role) as member:
            table = _decode(member, role, expected)
        table.attrs["unzipped"] = replace(member, part=table.attrs.get("part") or member.part).name
        return table
    if kind == "geojson":
        table = read_geojson(file)
    elif kind == "layers":
        table = read_layer(file, role)
    else:
        table = read_r(file, role) if kind == "r" else read_parquet(file)
    numbered = _from_frame(table)
    numbered.attrs |= table.attrs
    return numbered


def _from_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """A plain copy with rows numbered from 1, a named index as a column, and any shapes as `geometry`."""
    crs = frame.attrs.get("crs")
    table = pd.DataFrame(frame)
    if hasattr(type(frame), "set_geometry") and any(dtype.name == "geometry" for dtype in frame.dtypes):
        crs = frame.crs
        shapes = np.asarray(frame.geometry, object)
        table = table.drop(columns=frame.geometry.name).assign(geometry=shapes)
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    table = table.reset_index(named) if named else table
    table = table.set_axis(np.arange(1, len(table) + 1))
    _refuse_lost_r_values(table)
    table.attrs = {
        "crs": crs,
        "units": frame.attrs.get("units"),
        "headless": all(isinstance(name, int) for name in table) and table.size > 0,
    }
    return table


def _refuse_lost_r_values(table: pd.DataFrame) -> None:
    """reticulate's own conversion makes a number of an integer's NA, and lists of an sf table's shapes."""
    for name, column in table.items():
        lost_na = column.dtype.kind == "i" and (column == _R_INTEGER_NA).any()
        if lost_na or (name == "geometry" and len(column) and isinstance(column.iloc[0], list | np.ndarray)):
            what = f"{_R_INTEGER_NA}, which is R's NA" if lost_na else "lists of numbers, and not shapes"
            raise InputError(f"The column '{name}' holds {what}. In R, run source(densurf$r_script()) first.")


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


def _spelling(name: str, known: list[str]) -> str:
    """A name as it is known. A flat file of plots has both `area` and `Area`."""
    alike = [other for other in known if folded(other) == folded(name)]
    return name if name in alike or not alike else alike[0]


def _respelled(table: pd.DataFrame, names: list[str], mapping: dict[str, str]) -> pd.DataFrame:
    """Columns under densurf's names. One that a mapped column displaces gets `.original` after its name."""
    renamed: dict[str, str] = {}
    for name, theirs in mapping.items():
        if (found := find_column(table, theirs)) is not None:
            renamed[found] = _spelling(name, names)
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
