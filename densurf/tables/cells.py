"""From cells of any type to columns of floats, labels or categories."""

import unicodedata
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from densurf.tables.columns import as_labels, is_numeric

_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"]
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    """A number with this decimal mark, whose thousands may be set apart by the other mark or a space."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_OTHER_MARK[decimal]} ']\d{{3}})+)"
    return rf"^[-+]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|[Ii]nf)$"


def typed(table: pd.DataFrame, labels: Collection[str], decimal: str | None) -> pd.DataFrame:
    """Numbers as float64, `labels` as text, and all else as categories. Rows with nothing in them go.

    A column whose decimal mark cannot be told stays text and is named in `attrs["unclear"]`, so that it is
    refused only if it is used.
    """
    columns: dict[str, Any] = {}
    texts: dict[str, pa.Array] = {}
    for name, column in table.items():
        if name == "geometry" and _holds_shapes(column):
            columns[name] = column.where(column.notna(), None)
        elif is_numeric(column) and name not in labels and column.dtype.kind != "c":
            columns[name] = column.to_numpy(float, na_value=np.nan)
        elif isinstance(column.dtype, pd.CategoricalDtype) and name not in labels:
            levels = _text(pd.Series(column.cat.categories)).drop_null().unique().to_pylist()
            columns[name] = pd.Categorical(_text(column).to_pandas(), levels)
        else:
            texts[name] = _text(column)
    others = {name: text for name, text in texts.items() if name not in labels}
    numbers, unclear = _numbers(others, decimal, table.attrs)
    for name, text in texts.items():
        if name in labels:
            columns[name] = text.to_pandas().array
        else:
            columns[name] = numbers[name] if name in numbers else categories(text.to_pandas())
    result = pd.DataFrame({name: columns[name] for name in table}, index=table.index)
    result = result[result.notna().any(axis=1)]
    result.attrs = {"unclear": unclear} if unclear else {}
    return result


def categories(text: pd.Series) -> pd.Categorical:
    """Text as categories, in alphabetical order whatever the letter case, as R sorts them."""
    return pd.Categorical(text, sorted(text.dropna().unique(), key=lambda level: (level.casefold(), level)))


def _text(column: pd.Series) -> pa.Array:
    """Trimmed text, null where the cell is missing."""
    if isinstance(column.dtype, pd.ArrowDtype) and pa.types.is_string(column.dtype.pyarrow_dtype):
        text = (
            pa.chunked_array(pa.array(column)).combine_chunks() if len(column) else pa.array([], pa.string())
        )
    else:
        if column.dtype == object:
            column = column.map(_hashable)
        labels = as_labels(column)
        if pd.api.types.is_datetime64_any_dtype(column):
            labels = labels.map(
                lambda time: str(pd.Timestamp(time)).removesuffix(" 00:00:00"), na_action="ignore"
            )
        text = pa.array(labels.to_numpy(object), pa.string(), from_pandas=True)
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring_regex(_composed(text), "[\u00a0\u202f\u2009]", " ")
        text = pc.replace_substring_regex(text, "[\u200b\ufeff]", "")
        text = pc.replace_substring(text, "\u2212", "-")
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.is_in(text, pa.array(_MISSING)), None, text)


def _holds_shapes(column: pd.Series) -> bool:
    import shapely

    return column.dtype == object and bool(shapely.is_geometry(column.dropna().to_numpy()).all())


def _hashable(cell: Any) -> Any:
    return cell if pd.api.types.is_scalar(cell) else str(cell)


def _numbers(
    texts: dict[str, pa.Array], decimal: str | None, attrs: Mapping[Hashable, Any]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The columns that are wholly numbers, and the names of those that read differently with each mark."""
    typed_cells = {name: _typed_cells(text, attrs) for name, text in texts.items()}
    fits = {}
    for name, text in texts.items():
        stored = text.filter(pc.invert(typed_cells[name]))
        typed_text = text.filter(typed_cells[name])
        fits[name] = [mark for mark in ".," if _fits(typed_text, mark)] if _fits(stored, ".") else []
    shown = {marks[0] for marks in fits.values() if len(marks) == 1}
    numbers = {}
    unclear = []
    for name, marks in fits.items():
        text = texts[name]
        typed_text = text.filter(typed_cells[name])
        used = [mark for mark in ".," if marks and pc.any(pc.match_substring(typed_text, mark)).as_py()]
        if not {"delimiter", "typed_numbers"} & set(attrs) and "." in marks and "," not in used:
            # In a data frame, these were numbers until they were written out here.
            marks = ["."]
        elif decimal is not None:
            marks = [mark for mark in marks if mark == decimal]
        elif len(marks) == 2 and used:
            marks = _likely_mark(used, shown, attrs)
        if marks:
            plain = pc.replace_substring_regex(text, f"[{_OTHER_MARK[marks[0]]} ']", "")
            plain = pc.if_else(typed_cells[name], pc.replace_substring(plain, ",", "."), text)
            plain = pc.replace_substring_regex(plain, "[ ']|^[+]", "")
            numbers[name] = pc.cast(plain, pa.float64()).to_numpy(zero_copy_only=False)
        elif fits[name]:
            unclear.append(name)
    return numbers, unclear


def _typed_cells(text: pa.Array, attrs: Mapping[Hashable, Any]) -> pa.Array:
    """A mask of the cells whose decimal mark is a person's choice. A workbook's own numbers have a point."""
    if "typed_numbers" not in attrs:
        return pc.is_valid(text)
    return pc.is_in(text, _text(pd.Series(attrs["typed_numbers"].split("\t"), dtype=object)).drop_null())


def _fits(text: pa.Array, mark: str) -> bool:
    return _all(pc.match_substring_regex(text, _pattern(mark)))


def _likely_mark(used: list[str], shown: set[str], attrs: Mapping[Hashable, Any]) -> list[str]:
    """The decimal mark in a column of such as 1.234: that of the other columns, or of the file's kind."""
    if len(used) > 1 or len(shown) > 1:
        return []
    if shown:
        return list(shown)
    if "typed_numbers" in attrs:
        return []
    return used if used == (["," if attrs.get("delimiter") == ";" else "."]) else []


def _all(matches: pa.Array) -> bool:
    return pc.all(matches).as_py() is not False


def _composed(text: pa.Array) -> pa.Array:
    """Text in Unicode's form NFC. Older versions of Arrow's `utf8_normalize` leave the accents apart."""
    distinct = pc.unique(text).drop_null()
    composed = pa.array([unicodedata.normalize("NFC", word) for word in distinct.to_pylist()], text.type)
    return composed.take(pc.index_in(text, distinct))
