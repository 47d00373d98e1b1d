"""Margins for a report's figures. To measure them takes half of a figure's time, and many are alike."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

_PLACES = 50
"""Ticks that lie within one such part of an axis overhang it alike, to a few pixels."""


class _Place(NamedTuple):
    box: Bbox
    anchor: Any
    box_aspect: float | None


class Layouts:
    """The places of the axes in the figures laid out so far."""

    def __init__(self) -> None:
        self._known: dict[Hashable, list[_Place]] = {}

    def fix(self, figure: Figure) -> None:
        """Lay a figure out for good. Left to `savefig`, that would cost a second drawing."""
        engine = figure.get_layout_engine()
        if engine is None:
            return
        for ax in figure.axes:
            ax.spines[:].set_in_layout(False)  # They lie within the ticks' labels.
        frame = (tuple(figure.get_size_inches()), *map(_frame, figure.axes))
        if frame in self._known and not (figure.legends or figure.texts):
            for ax, place in zip(figure.axes, self._known[frame], strict=True):
                ax.set_position(place.box, which="original")
                ax.set_anchor(place.anchor)
                ax.set_box_aspect(place.box_aspect)
        else:
            engine.execute(figure)
            self._known[frame] = [
                _Place(ax.get_position(original=True), ax.get_anchor(), ax.get_box_aspect())
                for ax in figure.axes
            ]
        figure.set_layout_engine(None)


def _frame(ax: Axes) -> Hashable:
    """All that decides the margins about some axes. Of a title or a label, only the height does."""
    headings = (ax.get_title("left"), ax.get_title(), ax.get_xlabel(), ax.get_ylabel())
    legend = ax.get_legend()
    words = (*ax.texts, *(legend.get_texts() if legend else ()))
    shape = None if ax.get_aspect() == "auto" else ax.get_data_ratio()
    return (
        tuple(len(heading.splitlines()) for heading in headings),
        tuple((text.get_text(), str(text.get_position())) for text in words),
        shape,
        _ticks(ax.xaxis),
        _ticks(ax.yaxis),
    )


def _ticks(axis: Axis) -> Hashable:
    """Each label that shows, and where."""
    values = axis.get_majorticklocs()
    labels = axis.get_major_formatter().format_ticks(list(values))
    low, high, *places = axis.get_transform().transform(np.append(axis.get_view_interval(), values))
    along = np.round(_PLACES * (np.array(places) - low) / (high - low))
    return tuple((label, place) for label, place in zip(labels, along, strict=True) if 0 <= place <= _PLACES)
