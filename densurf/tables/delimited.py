"""CSV and TSV files, as people and spreadsheets save them."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import IO

import pandas as pd

from densurf._support.errors import InputError
from densurf.tables.archives import decompressed
from densurf.tables.sheet import HEAD_ROWS, table_of_rows
from densurf.tables.source import Source

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;,|"


def read_delimited(source: Source, expected: frozenset[str]) -> pd.DataFrame:
    """A table of text. `expected` holds folded names that mark the header, where they appear."""
    with source.decoding("CSV or TSV text"):
        encoding, warnings = encoding_of(source)
        with io.TextIOWrapper(decompressed(source.path), encoding, newline="") as file:
            lines = _lines(file, source)
            head = list(itertools.islice(lines, HEAD_ROWS))
            delimiter = _delimiter(head)
            if head and head[0].lower().startswith("sep="):
                head[0] = ""
            rows = _rows(itertools.chain(head, lines), delimiter, source)
            table = table_of_rows(rows, source.name, expected, ragged=False)
    table.attrs |= {"delimiter": delimiter, "warnings": [*warnings, *table.attrs["warnings"]]}
    return table


def encoding_of(source: Source) -> tuple[str, list[str]]:
    """A text file's encoding, and a warning if it had to be assumed."""
    with decompressed(source.path) as file:
        start = file.read(4096)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding, []
    if source.encoding is not None:
        try:
            b"a,b\n".decode(source.encoding, "ignore")
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"encoding: {source.encoding!r} is not known. Give one such as utf-8, cp1252 or cp1251."
            ) from None
        if failure := _first_failure(source, source.encoding):
            raise InputError(
                f"{source.name}: line {failure} is not {source.encoding} text. Correct encoding."
            )
        return source.encoding, []
    if start.count(0) > len(start) / 4:
        return ("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"), []
    line = _first_failure(source, "utf-8")
    if line is None:
        return "utf-8", []
    if 0 in start:
        raise InputError(f"{source.name}: it is not text, nor of a known format. Save it as CSV or Excel.")
    advice = 'state its code page, as in encoding = "cp1251", or save it as UTF-8'
    with decompressed(source.path) as file:
        if any(re.search(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}", text) for text in file):
            raise InputError(
                f"{source.name}: line {line} is not UTF-8, though other text in it seems to be. Retype the "
                f"accents there; or, if the file is not UTF-8 at all, {advice}."
            )
    if _first_failure(source, "cp1252"):
        raise InputError(f"{source.name}: line {line} is not UTF-8 text. If this is a text file, {advice}.")
    return "cp1252", [
        f"{source.name}: line {line} is not UTF-8, so the file was read as Western European (cp1252). "
        f"If its labels look wrong, {advice}."
    ]


def _first_failure(source: Source, encoding: str) -> int | None:
    """The first line that is not text in this encoding."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    with decompressed(source.path) as file:
        try:
            while block := file.read(2**20):
                line += decoder.decode(block).count("\n")
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return line + error.object[: error.start].count(b"\n")
    return None


def _lines(file: IO[str], source: Source) -> Iterator[str]:
    for number, line in enumerate(file, 1):
        if "\0" in line:
            raise InputError(f"{source.name}: line {number} is not text. Save the table as CSV or Excel.")
        yield line.lstrip("\ufeff").rstrip("\x1a")


def _delimiter(head: list[str]) -> str:
    """The one that splits most lines into the same number of cells, of two or more."""
    if head and (declared := re.match(r"sep=(.)", head[0], re.IGNORECASE)):
        return declared[1]
    lines = [re.sub(r'"[^"]*"', "_", line).strip(" \r\n") for line in head if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines

    def agreement(delimiter: str) -> int:
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        return max(counts.values(), default=0)

    best = max(_DELIMITERS, key=agreement)
    if agreement(best) * 2 > len(lines) or (agreement(best) and not all(" " in line for line in lines)):
        return best
    return " " if len(lines) > 1 and all(" " in line for line in lines) else ","


def _rows(lines: Iterator[str], delimiter: str, source: Source) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    # An open quote swallows the rest of the file without a word, so a last line shows whether it was reached.
    end = "\0"
    reader = csv.reader(itertools.chain(lines, [end]), delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            if row == [end]:
                return
            if row and row[-1].endswith(end):
                break
            if reader.line_num > line + 1 and _holds_rows(row, delimiter):
                break
            line = reader.line_num
            yield row
    except csv.Error:
        pass
    raise InputError(
        f'{source.name}: a quote (") opens in line {line + 1} and is not closed there. Remove it.'
    )


def _holds_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines is really rows of the table, caught between two stray quotes."""
    return (
        delimiter != " "
        and len(row) > 2
        and any(cell.count(delimiter) >= (len(row) - 1) * cell.count("\n") > 0 for cell in row)
    )
