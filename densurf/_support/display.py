"""Records as tables in a notebook or a page, where a user's text stays text."""

import re
from collections.abc import Iterable
from html import escape
from itertools import pairwise
from numbers import Integral
from typing import TypeAlias

from densurf._support.reporting import shown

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


class Displayed:
    """Gives a record a notebook form of its printed text, with its aligned columns as tables."""

    def _repr_html_(self) -> str:
        lines = [printable(line) for line in str(self).split("\n")]
        parts = []
        while lines:
            rows = _leading_table(lines)
            parts.append(_html_table(rows) if rows else _html_line(lines[0]))
            lines = lines[max(len(rows), 1) :]
        # Notebooks read dollar signs as mathematics, except under these classes.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _leading_table(lines: list[str]) -> list[list[str]]:
    """The cells of the first lines, for as long as two or more share gaps of two spaces."""
    if not lines[0].strip() or not (gaps := _gaps(lines[0], len(lines[0]))):
        return []
    count = 1
    columns = len(_runs(gaps))
    for line in lines[1:]:
        shared = gaps & _gaps(line, len(lines[0]))
        if not line.strip() or len(line) > len(lines[0]) or len(_runs(shared)) < columns:
            break
        gaps = shared
        count = count + 1
    cuts = [0, *_runs(gaps), None]
    return [[line[a:b].strip() for a, b in pairwise(cuts)] for line in lines[:count]] if count > 1 else []


def _gaps(line: str, width: int) -> set[int]:
    padded = line.ljust(width)
    return {at for at in range(1, width - 1) if padded[at : at + 2] == "  "}


def _runs(gaps: set[int]) -> list[int]:
    """The last position of each run of neighbouring gaps."""
    return sorted(at for at in gaps if at + 1 not in gaps)


def _html_table(rows: list[list[str]]) -> str:
    def row(cells: list[str], tag: str) -> str:
        sides = ["left", *["right"] * (len(cells) - 1)]
        own = (
            f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(own)}</tr>"

    body = "".join(row(cells, "td") for cells in rows[1:])
    return f'<table style="margin:0.5em 0"><thead>{row(rows[0], "th")}</thead><tbody>{body}</tbody></table>'


def _html_line(line: str) -> str:
    style = "margin:0.3em 0"
    if line.startswith("Warning:"):
        style += ";padding:0.2em 0.7em;border-left:4px solid #d55e00"
    elif line.startswith("Abundance:"):
        style += ";font-weight:bold"
    return f'<p style="{style}">{escape(line)}</p>' if line.strip() else ""
