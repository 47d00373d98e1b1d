"""From rows of cells, with titles and empty rows among them, to a table of text."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from densurf._support.errors import InputError, listed
from densurf.tables.columns import folded
from densurf.tables.source import check_size

HEAD_ROWS = 200
_CELLS_AT_ONCE = 200_000
_NUMBER = re.compile(r"\s*[-+]?[0-9.,]+([eE][-+]?[0-9]+)?\s*")


def table_of_rows(
    rows: Iterator[list[str]], name: str, expected: frozenset[str], *, ragged: bool
) -> pd.DataFrame:
    """The table under the header, indexed by row number as a spreadsheet shows it.

    With `ragged`, a row may stop short, as a worksheet's do. A table of numbers with no header has its
    columns numbered from 1, and `attrs["headless"]` set.
    """
    head = list(itertools.islice(rows, HEAD_ROWS))
    start = _header_position(head, expected, name)
    header = [cell.strip() for cell in head[start]]
    headless = all(_NUMBER.fullmatch(cell) for cell in header if cell)
    if headless and [cell for cell in header if cell] == [str(n) for n in range(sum(map(bool, header)))]:
        raise InputError(
            f"{name}: row {start + 1} could be data or column numbers. Give the table a header of names."
        )
    if headless:
        header = [str(position) for position in range(1, len(header) + 1)]
        start = start - 1
    body = head[start + 1 :]
    if not ragged and _has_row_names(header, body):
        header = ["", *header]
    named = max(position for position, cell in enumerate(header, 1) if cell)
    width = len(header)
    check_size(name, 0, width)

    numbered = enumerate(itertools.chain(body, rows), start + 2)
    chunks: list[list[pa.Array]] = [[] for _ in header]
    index = [np.empty(0, int)]
    long = []
    short = []
    while batch := list(itertools.islice(numbered, _CELLS_AT_ONCE // width)):
        check_size(name, batch[-1][0] - start - 1)
        kept = []
        for number, row in batch:
            if not "".join(row).strip() or (
                row[0].strip() == header[0] and _is_header(row, header, headless)
            ):
                continue
            if len(row) != width:
                if row[0].startswith("#"):
                    continue
                if "".join(row[width:]).strip() and not ragged:
                    long.append(number)
                elif len(row) < named and not ragged:
                    short.append(number)
                row = (row + [""] * width)[:width]
            kept.append((number, row))
        index.append(np.array([number for number, _ in kept], int))
        for chunk, cells in zip(chunks, zip(*(row for _, row in kept), strict=True), strict=False):
            chunk.append(pa.array(cells, pa.string()))
    _refuse_uneven(name, long, short, named)

    columns = [pd.arrays.ArrowExtensionArray(pa.chunked_array(chunk, pa.string())) for chunk in chunks]
    table = pd.DataFrame(dict(enumerate(columns)), index=np.concatenate(index))
    table.columns = pd.Index(header)
    table.attrs = {"headless": headless, "warnings": []}
    return table


def expected_in(head: list[list[str]], expected: frozenset[str]) -> list[int]:
    """How many of the expected names each of the first rows has."""
    return [len(expected.intersection(map(folded, row))) for row in head[:50]]


def _is_header(row: list[str], header: list[str], headless: bool) -> bool:
    """Files joined end to end repeat their header."""
    return not headless and [cell.strip() for cell in row] == header


def _has_row_names(header: list[str], body: list[list[str]]) -> bool:
    """R's write.table starts each row with its name, and gives that column no header."""
    rows = [row for row in body if row]
    if not rows or any(len(row) != len(header) + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    return [row[0] for row in rows] == [str(number) for number in range(1, len(rows) + 1)]


def _header_position(head: list[list[str]], expected: frozenset[str], name: str) -> int:
    """The first row with most of the expected names, or else the first that is as full as those below it."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in head]
    if not any(filled):
        raise InputError(f"{name}: it is empty. Check that it is the right file.")
    known = expected_in(head, expected)
    if max(known) > 1:
        return known.index(max(known))
    usual = Counter(count for count in filled if count).most_common()
    width = max(count for count, times in usual if times == usual[0][1])
    rows = [position for position, count in enumerate(filled) if count]
    rows = [position for position in rows if not head[position][0].startswith("#")] or rows
    full = (position for position in rows if filled[position] >= max(width - 1, min(width, 2)))
    return next(full, rows[0])


def _refuse_uneven(name: str, long: list[int], short: list[int], width: int) -> None:
    advice = {
        "more": "Put quotes around a cell that holds the separator, such as a decimal comma.",
        "fewer": "Complete it, or remove it if it is a note; the file may also have been cut short.",
    }
    problems = [
        f"{name}: there are {amount} cells than the header's {width} in row{'s' * (len(rows) > 1)} "
        f"{listed(rows)}. {advice[amount]}"
        for amount, rows in (("more", long), ("fewer", short))
        if rows
    ]
    if problems:
        raise InputError(*problems)
