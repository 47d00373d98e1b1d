"""The cells of an OpenDocument spreadsheet (.ods).

Libraries for this format give a failed formula as an empty cell, which would pass for a row with no sighting.
"""

import datetime
import zipfile
from collections.abc import Iterator
from typing import IO, Any
from xml.etree.ElementTree import Element, iterparse

from densurf.tables.source import check_size

_OFFICE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{space}:1.0}}" for space in ("office", "table", "text")
)
_CELLS = (f"{_TABLE}table-cell", f"{_TABLE}covered-table-cell")
_SPACES = (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break")


def open_document_sheets(file: IO[bytes], name: str) -> dict[str, list[list[Any]]]:
    """The rows of each sheet that is not empty."""
    sheets: dict[str, list[list[Any]]] = {}
    rows: list[list[Any]] = []
    # A sheet ends with one empty row repeated a million times, so empty rows wait for one that is not.
    empty_rows = 0
    with zipfile.ZipFile(file) as archive, archive.open("content.xml") as content:
        for _, element in iterparse(content):
            if element.tag == f"{_TABLE}table-row":
                cells = _cells(element, name)
                copies = int(element.get(f"{_TABLE}number-rows-repeated", 1))
                if cells:
                    check_size(name, len(rows) + empty_rows + copies, len(cells))
                    rows += [[]] * empty_rows + [cells] * copies
                empty_rows = 0 if cells else empty_rows + copies
                element.clear()
            elif element.tag == f"{_TABLE}table":
                if rows:
                    sheets[element.get(f"{_TABLE}name", "")] = rows
                rows = []
                empty_rows = 0
    return sheets


def _cells(row: Element, name: str) -> list[Any]:
    """A row's values, up to the last that is not empty."""
    values: list[Any] = []
    empty_cells = 0
    for cell in (child for child in row if child.tag in _CELLS):
        value = _value(cell)
        copies = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        if value == "":
            empty_cells += copies
            continue
        check_size(name, 0, len(values) + empty_cells + copies)
        values += [""] * empty_cells + [value] * copies
        empty_cells = 0
    return values


def _value(cell: Element) -> Any:
    kind = cell.get(f"{_OFFICE}value-type")
    shown = "\n".join("".join(_pieces(paragraph)) for paragraph in cell.findall(f"{_TEXT}p"))
    if cell.get(f"{_TABLE}formula") and shown.startswith(("#", "Err:")) and shown.strip("#"):
        return shown
    if kind in ("float", "percentage", "currency"):
        return float(cell.attrib[f"{_OFFICE}value"])
    if kind == "date":
        return datetime.datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"])
    if kind == "boolean":
        return cell.get(f"{_OFFICE}boolean-value") == "true"
    return shown or cell.get(f"{_OFFICE}string-value", "")


def _pieces(element: Element) -> Iterator[str]:
    yield " " if element.tag in _SPACES else element.text or ""
    for child in element:
        yield from _pieces(child)
        yield child.tail or ""
