"""Numbers and names as a report writes them."""

import math
from collections.abc import Iterable

from densurf._support.reporting import shown
from densurf.results.contents import Contents
from densurf.results.plots.totals import Total, estimate_of, interval_of

TOTAL_HEADER = ("Abundance", "CV", "95% interval")


def decimal(value: float | None, places: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return "unknown"
    return f"{round(value, places) + 0.0:,.{places}f}" if abs(value) < 1e7 else shown(value)


def percent(share: float, places: int = 1) -> str:
    return f"{decimal(100 * share, places)}%" if math.isfinite(share) else "unknown"


def p_value(value: float | None) -> str:
    return "< 0.001" if value is not None and value < 0.001 else decimal(value)


def amount(value: float | None) -> str:
    """As `shown`, without the fractions of an animal in hundreds."""
    return f"{value:.0f}" if value is not None and 100 <= abs(value) < 999.5 else shown(value)


def span(ends: Iterable[float | None]) -> str:
    low, high = map(amount, ends)
    return "unknown" if low == high == "unknown" else f"{low} to {high}"


def total_cells(total: Total) -> list[str]:
    estimate = estimate_of(total)
    return [amount(estimate.abundance), decimal(estimate.cv), span(interval_of(total))]


def joined(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def words(name: str) -> str:
    """One of densurf's own keys, for a reader."""
    return name.replace("_", " ")


def reserved(name: str, results: Contents) -> str:
    """A name for a row of the report's own, which no model has taken."""
    return reserved(f"{name} (all)", results) if name in results.models else name
