"""Workbooks and Parquet files."""

import datetime
import io
import itertools
import json
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, Any

import pandas as pd

from densurf._support.errors import InputError
from densurf.tables.columns import label_of
from densurf.tables.open_document import open_document_sheets
from densurf.tables.sheet import HEAD_ROWS, expected_in, table_of_rows
from densurf.tables.source import Source, check_size

_MARKED_NUMBER = re.compile(r"[-+\u2212]?[0-9\s']*[.,][0-9.,\s']*([eE][-+]?[0-9]+)?")


def read_workbook(source: Source, role: str, expected: frozenset[str], kind: str) -> pd.DataFrame:
    """One sheet, with the values that its formulas last had. `kind` is "xlsx", "xls" or "ods".

    `attrs["typed_numbers"]` has the numbers that are stored as text and have a point or a comma. Unlike
    those of other cells, their decimal mark is the typist's.
    """
    described = "an OpenDocument spreadsheet" if kind == "ods" else "an Excel workbook"
    with source.decoding(described), source.path.open("rb") as file, warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it skips, none of which is data.
        warnings.simplefilter("ignore", UserWarning)
        sheets: Mapping[str, Iterable[Iterable[Any]]]
        if kind == "ods":
            sheets = open_document_sheets(file, source.name)
        else:
            sheets = _legacy_sheets(file) if kind == "xls" else _sheets(file)
        typed_numbers: dict[str, set[str]] = {title: set() for title in sheets}
        rows = {title: _as_text(sheets[title], typed_numbers[title]) for title in sheets}
        heads = {title: list(itertools.islice(rows[title], HEAD_ROWS)) for title in sheets}
        # A sheet of notes has no row of the expected names, and is no candidate.
        likely = [title for title in sheets if max(expected_in(heads[title], expected)) > 1]
        candidates = likely if likely and source.part is None else list(sheets)
        title = source.choose(candidates, "sheet", role)
        table = table_of_rows(itertools.chain(heads[title], rows[title]), source.name, expected, ragged=True)
    table.attrs["part"] = title if len(candidates) > 1 else None
    table.attrs["typed_numbers"] = "\t".join(typed_numbers[title])  # pandas copies attrs, a string at once.
    return table


def _as_text(rows: Iterable[Iterable[Any]], typed_numbers: set[str]) -> Iterator[list[str]]:
    for row in map(list, rows):
        texts = (cell.strip() for cell in row if isinstance(cell, str))
        typed_numbers.update(filter(_MARKED_NUMBER.fullmatch, texts))
        yield [_cell_text(cell) for cell in row]


def _sheets(file: IO[bytes]) -> dict[str, Iterable[Iterable[Any]]]:
    """The rows of each worksheet that is not empty."""
    import openpyxl

    sheets = {}
    for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets:
        # Some writers record the wrong extent, which would cut the table short.
        sheet.reset_dimensions()
        if any(
            cell is not None for row in sheet.iter_rows(max_row=HEAD_ROWS, values_only=True) for cell in row
        ):
            sheets[sheet.title] = sheet.iter_rows(values_only=True)
    return sheets


def _legacy_sheets(file: IO[bytes]) -> dict[str, Iterable[Iterable[Any]]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=file.read(), logfile=io.StringIO())
    convert = {
        xlrd.XL_CELL_DATE: lambda days: xlrd.xldate_as_datetime(days, book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }
    return {
        sheet.name: (
            [convert[cell.ctype](cell.value) if cell.ctype in convert else cell.value for cell in row]
            for row in sheet.get_rows()
        )
        for sheet in book.sheets()
        if sheet.nrows
    }


def _cell_text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return label_of(cell)


def read_parquet(source: Source) -> pd.DataFrame:
    """A Parquet file, with the shapes of a GeoParquet one."""
    import pyarrow.parquet

    with source.decoding("Parquet"), source.path.open("rb") as handle:
        file = pyarrow.parquet.ParquetFile(handle)
        check_size(source.name, file.metadata.num_rows, file.metadata.num_columns)
        columns = file.read()
        columns.validate(full=True)
        table = columns.to_pandas()
        table.attrs = {key: table.attrs[key] for key in ("crs", "units") if key in table.attrs}
        if geo := (file.schema_arrow.metadata or {}).get(b"geo"):
            import shapely

            description = json.loads(geo)
            name = description["primary_column"]
            if description["columns"][name]["encoding"] != "WKB":
                raise InputError(f"{source.name}: its shapes are not WKB. Save it with that encoding.")
            table["geometry"] = shapely.from_wkb(table.pop(name).to_numpy(object, na_value=None))
            crs = description["columns"][name].get("crs", "OGC:CRS84")
            table.attrs["crs"] = json.dumps(crs) if isinstance(crs, dict) else crs
    return table
