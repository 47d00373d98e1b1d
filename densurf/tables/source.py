"""Where a table comes from, and how to read it where the file itself does not say."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from densurf._support.errors import DensurfError, InputError, suggest
from densurf._support.memory import require_memory

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]
"""A path, a data frame, or a mapping with a `path` and any of `sheet`, `layer`, `object`, `member`,
`encoding`, `decimal`, `columns`, `constants` and `where`."""

MOST_ROWS = 20_000_000
MOST_COLUMNS = 5_000
MOST_BYTES = 4 * 2**30
# The peak memory of reading a table: its labels and row numbers, and each value as text and as a number.
_BYTES_A_ROW = 150
_BYTES_A_VALUE = 16
_PARTS = ("sheet", "layer", "object")
_KEYS = ("path", *_PARTS, "member", "encoding", "decimal", "columns", "constants", "where")


def as_pandas(given: Any) -> Any:
    """A polars or Arrow table as a pandas one. Anything else is returned as it is."""
    if type(given).__module__.startswith("polars") and hasattr(given, "collect"):
        given = given.collect()
    return given.to_pandas() if hasattr(given, "to_pandas") and hasattr(given, "columns") else given


@dataclass(frozen=True)
class Source:
    """A file, with the sheet, layer or R object (`part`) to take from it.

    `member` is a file inside a zip archive. `shown` is what messages call a temporary copy of one.
    """

    path: Path
    part: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    constants: Mapping[str, float | str] = field(default_factory=dict)
    where: Mapping[str, Any] | None = None
    member: str | None = None
    shown: str | None = None

    @classmethod
    def of(cls, given: Any, role: str, encoding: str | None = None, decimal: str | None = None) -> "Source":
        """From a path or a mapping, whose own `encoding` and `decimal` come before those given here."""
        options = dict(given) if isinstance(given, Mapping) else {"path": given}
        options = {key: value for key, value in options.items() if value is not None}
        for key in options:
            if key not in _KEYS:
                raise InputError(f"{role}: '{key}' is not an option of a file. {suggest(str(key), _KEYS)}")
        if not isinstance(options.get("path"), str | os.PathLike):
            raise InputError(
                f"{role}: give a path, a pandas data frame or a polars one, or a mapping such as "
                f'{{"path": "survey.xlsx", "sheet": "effort"}}, and not {type(given).__name__}.'
            )
        part = next((str(options[key]) for key in _PARTS if key in options), None)
        source = cls(
            Path(os.path.expanduser(options["path"])),  # noqa: PTH111 (pathlib raises on an unknown user)
            part,
            options.get("encoding", encoding),
            options.get("decimal", decimal),
            options.get("columns", {}),
            options.get("constants", {}),
            options.get("where"),
            str(options["member"]) if "member" in options else None,
        )
        source._check()
        return source

    @property
    def name(self) -> str:
        file = self.shown or self.path.name
        return file if self.part is None else f"{file} ({self.part})"

    def checksum(self) -> str:
        """The file's SHA-256, with a shapefile's attributes after its shapes."""
        digest = hashlib.sha256()
        attributes = self.path.with_suffix(".dbf")
        is_shapefile = self.path.suffix.lower() == ".shp" and attributes.is_file()
        for path in [self.path, attributes] if is_shapefile else [self.path]:
            with path.open("rb") as file:
                while block := file.read(2**20):
                    digest.update(block)
        return digest.hexdigest()

    def choose(self, parts: Sequence[str], kind: str, role: str) -> str:
        """The sheet, layer or object to read: the one named, the only one, or the one named for its role."""
        wanted = (self.part or role).casefold().strip()
        matches = [part for part in parts if part.casefold().strip() == wanted]
        if self.part in parts:
            return str(self.part)
        if len(matches) == 1 or (self.part is None and len(parts) == 1):
            return (matches or parts)[0]
        file = self.shown or self.path.name
        if not parts:
            raise InputError(f"{file}: there is no table in it. Check that it is the right file.")
        if self.part is not None:
            raise InputError(f"{file}: there is no {kind} '{self.part}'. {suggest(self.part, parts)}")
        raise InputError(
            f"{file}: it holds several tables ({', '.join(parts)}). Name one, as in "
            f'{role} = {{ path = "{file.partition("/")[0]}", {kind} = "{parts[0]}" }}.'
        )

    @contextmanager
    def decoding(self, kind: str) -> Iterator[None]:
        """Turn the failure of a format's library, which on a damaged file has any type, into a refusal."""
        try:
            yield
        except DensurfError:
            raise
        except MemoryError:
            raise InputError(f"{self.name}: it is damaged, or too large for the memory available.") from None
        except Exception as error:
            detail = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
            raise InputError(
                f"{self.name}: it cannot be read as {kind} ({detail}). If it is damaged, save it again."
            ) from error

    def _check(self) -> None:
        if not isinstance(self.constants, Mapping) or not all(
            isinstance(name, str) and isinstance(value, Real | str) for name, value in self.constants.items()
        ):
            raise InputError(
                f"{self.name}: constants gives each column one number or text, as in constants = "
                "{ area = 4 }. Put quotes around a dotted name."
            )
        try:
            if self.path.is_dir():
                raise InputError(f"{self.path}: this is a folder. Give the file inside it.")
            with self.path.open("rb"):
                size = self.path.stat().st_size
        except FileNotFoundError:
            beside = [path.name for path in self.path.parent.glob("*.*")] if self.path.parent.is_dir() else []
            hint = suggest(self.path.name, beside)
            advice = hint if hint.endswith("?") else "Check the path."
            raise InputError(f"{self.path}: there is no such file. {advice}") from None
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path}: it cannot be opened ({error}). Check the path.") from None
        if size > MOST_BYTES:
            raise InputError(
                f"{self.name}: it is over the limit of {MOST_BYTES >> 30} GB. Keep fewer columns."
            )


def check_size(name: str, rows: int, columns: int = 0) -> None:
    """Refuse a table past the stated limits, before it fills the memory."""
    if rows > MOST_ROWS:
        raise InputError(f"{name}: it has over {MOST_ROWS:,} rows, the limit. Use larger segments or cells.")
    if columns > MOST_COLUMNS:
        raise InputError(f"{name}: it has over {MOST_COLUMNS:,} columns, the limit. Keep only those in use.")
    needed = rows * (_BYTES_A_ROW + _BYTES_A_VALUE * columns)
    require_memory(needed, f"{name}: its {rows:,} rows", "Use larger segments or cells, or fewer columns.")
