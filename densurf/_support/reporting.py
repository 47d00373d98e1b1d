"""Numbers as they appear in summaries and in printed records."""

import math
from collections.abc import Iterable, Mapping, Sequence


def number(value: float) -> float | None:
    """A value for JSON: None where it cannot be estimated."""
    return float(value) if math.isfinite(value) else None


def shown(value: float | None) -> str:
    """A value for a reader, to about four significant digits."""
    if value is None or not math.isfinite(value):
        return "unknown"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def shown_by_name(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {shown(value)}" for name, value in values.items())


def text_table(header: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> list[str]:
    """The lines of a table whose first column holds names."""
    cells = [
        list(header),
        *([cell if isinstance(cell, str) else shown(cell) for cell in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
