"""Axes, colours and labels. Nothing here imports pyplot, so the user's backend and figures are left alone."""

import io
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import ScaledTranslation

from densurf._support.display import printable

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
"""Okabe and Ito's, which readers with any common colour blindness can tell apart."""
BLUE, ORANGE = COLOURS[:2]
DASHES = ("-", "--", "-.")
INK, GREY, PALE = "#22292f", "#77818a", "#c9dcea"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keywords that keep a user's dollar signs and backslashes from being read as mathematics."""
PANEL = (3.6, 2.7)
MIDDLING = 5.5
"""The widest figure, in inches, whose type can still be read on a phone."""
MANY = 100
"""Above this many marks, an artist is stored as an image in a vector file."""

_STYLE = {
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "legend.fontsize": 8,
    "svg.fonttype": "none",
    "svg.hashsalt": "densurf",
    **dict.fromkeys(("xtick.color", "ytick.color"), GREY),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize"), 8),
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
}


class _ShownAxes(Axes):
    """Axes that a notebook shows as their figure, which pyplot does not know of."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        figure_of(self).savefig(image, format="png", dpi=130)
        return image.getvalue()


@contextmanager
def house_style() -> Iterator[None]:
    """The reports' look, in place of the user's settings, which return afterwards."""
    with matplotlib.style.context(["default", _STYLE]):
        yield


def axes_for(ax: Axes | None, size: tuple[float, float] = PANEL) -> Axes:
    """The given axes, or new ones on a figure of their own, of a size in inches."""
    if ax is not None:
        return ax
    # Sizes suit the reports' small type, and grow with the user's.
    growth = max(matplotlib.rcParams["font.size"] / 8.5, 1.0)
    figure = Figure(figsize=(size[0] * growth, size[1] * growth), layout="constrained")
    FigureCanvasAgg(figure)
    return figure.add_subplot(axes_class=_ShownAxes)


def figure_of(ax: Axes) -> Figure:
    return ax.figure.figure


def short(text: object, width: int, lines: int = 2) -> str:
    """A user's text on a few lines. What is too long loses its middle: names often differ at the end."""
    whole = printable(str(text))
    room = width * lines
    if len(whole) > room:
        whole = f"{whole[: room // 2]}…{whole[-(room // 2 - 1) :]}"
    return textwrap.fill(whole, width)


def label(ax: Axes, *, title: str = "", x: str = "", y: str = "") -> None:
    width, height = ax.get_position().size * figure_of(ax).get_size_inches()
    letters = 105 / matplotlib.rcParams["font.size"]
    across = max(int(width * letters), 20)
    up = max(int(height * letters * 1.2), 20)
    ax.set_title(short(title, across), **LITERAL)
    ax.set_xlabel(short(x, int(across * 1.25)), **LITERAL)
    ax.set_ylabel(short(y, up), **LITERAL)


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[object], **options: Any) -> None:
    box = ax.legend(handles, [" "] * len(handles), **{"frameon": False, **options})
    for text, words in zip(box.get_texts(), labels, strict=True):
        text.set(text=short(words, 28, 1), **LITERAL)


def legend_below(ax: Axes, handles: Sequence[Any], labels: Sequence[object], columns: int = 0) -> None:
    """By default in one row, under the axis and its label."""
    drop = (3.0 if ax.get_xlabel() else 1.7) * matplotlib.rcParams["font.size"] / 72
    anchor = ax.transAxes + ScaledTranslation(0, -drop, figure_of(ax).dpi_scale_trans)
    spacing = {
        "ncols": columns or len(handles),
        "columnspacing": 1.2,
        "handlelength": 1.4,
        "handletextpad": 0.5,
    }
    legend(ax, handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=anchor, **spacing)


def place_levels(ax: Axes, labels: Sequence[str]) -> np.ndarray:
    """Where levels stand along the horizontal axis, at their values if all are numbers. A few are named."""
    try:
        places = np.array(labels, dtype=float)
    except ValueError:
        places = np.arange(len(labels), dtype=float)
    if not np.isfinite(places).all():
        places = np.arange(len(labels), dtype=float)
    named = slice(None, None, -(-len(labels) // 7))
    names = [short(label, 12, 1) for label in labels[named]]
    slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if max(map(len, names)) * len(names) > 36 else {}
    ax.set_xticks(places[named], names, **slant, **LITERAL)
    room = (np.ptp(places) or 1) / max(2 * len(places) - 2, 1)
    ax.set_xlim(places.min() - room, places.max() + room)
    return places


def name_rows(ax: Axes, names: Sequence[object]) -> None:
    """Name the positions 0, 1, ... of the vertical axis, from the top."""
    ax.set_yticks(range(len(names)), [short(name, 24) for name in names], **LITERAL)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def tick_text(value: float, _position: object = None) -> str:
    if 1e6 <= abs(value) < 1e9:
        return f"{value / 1e6:.6g}M"
    return f"{value:,.10g}" if 1000 <= abs(value) < 1e6 else f"{round(float(value), 14) + 0.0:.4g}"


def tidy(axis: Axis, ticks: int = 5) -> None:
    """A few round ticks, written in full."""
    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(tick_text))


def say_empty(ax: Axes, reason: str) -> Axes:
    """Say on the axes why they hold nothing."""
    ax.text(0.5, 0.5, short(reason, 34, 4), ha="center", va="center", transform=ax.transAxes, **LITERAL)
    ax.set(xticks=[], yticks=[])
    return ax
