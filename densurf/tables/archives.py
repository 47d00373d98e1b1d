"""Compressed files, and tables inside zip archives."""

import bz2
import gzip
import lzma
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from densurf._support.errors import InputError, suggest
from densurf.tables.source import MOST_BYTES, Source

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
COMPRESSION_MARKS = tuple(_OPENERS)
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".rdata", ".rda", ".rds", ".geojson", ".gpkg")
# These may be notes on the tables, so they are taken only by name or where there is nothing else.
_PLAIN_TEXT = (".txt", ".dat", ".tab")


def decompressed(path: Path) -> IO[bytes]:
    """A file's bytes, through gzip, bzip2 or xz if it starts with the mark of one."""
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), open)
    return opener(path, "rb")


@contextmanager
def unzipped(source: Source, role: str) -> Iterator[Source]:
    """A temporary copy of the file named as `member`, the only table, or the one named for its role."""
    with tempfile.TemporaryDirectory() as folder:
        with source.decoding("a zip archive"), zipfile.ZipFile(source.path) as archive:
            files = [PurePosixPath(name) for name in archive.namelist() if not name.endswith("/")]
            files = [file for file in files if "__MACOSX" not in file.parts and file.name[:1] != "."]
            member, part = _chosen(source, role, files)
            if archive.getinfo(str(member)).file_size > MOST_BYTES:
                raise InputError(
                    f"{source.name}: {member} is over the limit of {MOST_BYTES >> 30} GB. Keep fewer columns."
                )
            copy = Path(folder) / f"table{member.suffix}"
            with archive.open(str(member)) as packed, copy.open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
        yield replace(source, path=copy, part=part, member=None, shown=f"{source.path.name}/{member}")


def _chosen(source: Source, role: str, files: list[PurePosixPath]) -> tuple[PurePosixPath, str | None]:
    """The file to read, and the sheet, layer or object that is left to choose within it."""

    def called(name: str) -> list[PurePosixPath]:
        return [
            file for file in files if name.casefold() in map(str.casefold, (str(file), file.name, file.stem))
        ]

    if source.member is not None:
        if not (tables := called(source.member)):
            advice = suggest(source.member, map(str, files))
            raise InputError(f"{source.path.name}: there is no member '{source.member}'. {advice}")
    elif source.part is not None and len(called(source.part)) == 1:
        return called(source.part)[0], None
    else:
        tables = [file for file in called(role) if file.suffix.lower() in _TABLES + _PLAIN_TEXT]
        for suffixes in (_TABLES, _PLAIN_TEXT):
            tables = tables or [file for file in files if file.suffix.lower() in suffixes]
    if not tables:
        raise InputError(
            f"{source.name}: it is an archive with no table in it. Check that it is the right file."
        )
    if len(tables) > 1:
        raise InputError(
            f"{source.path.name}: it holds several tables ({', '.join(map(str, tables))}). Name one, as in "
            f'{role} = {{ path = "{source.path.name}", member = "{tables[0]}" }}.'
        )
    return tables[0], source.part
