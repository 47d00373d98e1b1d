"""Records as tables in a notebook or a page, where a user's text stays text."""

import re
from collections.abc import Iterable
from numbers import Integral
from typing import TypeAlias

from densurf.analysis.reporting import shown

Cell: TypeAlias = str | float | None

_NUMERIC = re.compile(r"(unknown|to|[-+<>\d.,%e ()])*")
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
"""Controls, overrides of the direction of writing, and what XML or UTF-8 cannot hold."""


def printable(text: object) -> str:
    """Text on one line, with a visible escape for each character that would act and not show."""
    return _UNSAFE.sub(lambda found: " " if found[0] in "\t\n\r" else ascii(found[0])[1:-1], str(text))


def cell_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    return f"{cell:,}" if isinstance(cell, Integral) else shown(cell)


def is_numeric_column(cells: Iterable[Cell]) -> bool:
    return all(_NUMERIC.fullmatch(cell_text(cell)) for cell in cells)
