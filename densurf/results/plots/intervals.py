"""Estimates side by side, with their intervals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

from densurf.results.plots import canvas

_WIDEST = 40
"""Beyond this ratio of the largest value to the smallest, a linear axis would hide all but the largest."""


def draw_intervals(
    names: Sequence[str],
    values: ArrayLike,
    lows: ArrayLike,
    highs: ArrayLike,
    *,
    label: str,
    reference: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A dot and a whisker for each name, and a dashed line at `reference`. An unknown end has no whisker."""
    ax = canvas.axes_for(ax, (canvas.PANEL[0], 0.9 + 0.3 * len(names)))
    numbers = np.array([values, lows, highs], dtype=float)
    numbers[~np.isfinite(numbers)] = np.nan
    rows = np.arange(len(names))
    known = numbers[np.isfinite(numbers)]
    ax.hlines(rows, numbers[1], numbers[2], color=canvas.BLUE, linewidth=1.6)
    ax.plot(numbers[0], rows, "o", color=canvas.BLUE, markersize=5)
    if reference is not None:
        ax.axvline(reference, color=canvas.GREY, linestyle="--", linewidth=0.8, zorder=0)
    canvas.name_rows(ax, names)
    positive = len(known) > 0 and known.min() > 0 and (reference is None or reference > 0)
    if positive and known.max() > _WIDEST * known.min():
        ax.set_xscale("log")
        ax.xaxis.set(major_locator=LogLocator(numticks=5), minor_formatter=NullFormatter())
        ax.xaxis.set_major_formatter(FuncFormatter(canvas.tick_text))
        label += ", on a log scale"
    else:
        canvas.tidy(ax.xaxis, int(canvas.figure_of(ax).get_figwidth() * ax.get_position().width * 1.5) + 1)
    canvas.label(ax, x=label)
    return ax
