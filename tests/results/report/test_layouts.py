"""A figure that takes an earlier one's margins stands as it would have on its own."""

import numpy as np
import pandas as pd

from densurf import plots
from densurf.results.plots.canvas import axes_for
from densurf.results.report.layouts import Layouts

CELLS = pd.DataFrame({"x": np.tile(np.arange(6.0), 4), "y": np.repeat(np.arange(4.0), 6)})


def boxes(layouts, ax):
    layouts.fix(ax.figure)
    ax.figure.canvas.draw()
    return np.array([each.get_position().bounds for each in ax.figure.axes])


def line(top=1.0, label="y", title=""):
    ax = axes_for(None)
    ax.plot([0, 1], [0, top])
    ax.set(ylabel=label, title=title)
    return ax


def test_like_maps_are_measured_once():
    layouts, values = Layouts(), np.arange(24.0)
    boxes(layouts, plots.cells(CELLS, values, title="First", label="a"))
    reused, own = (
        boxes(each, plots.cells(CELLS, values[::-1], title="Second", label="b"))
        for each in (layouts, Layouts())
    )
    assert len(layouts._known) == 1
    np.testing.assert_allclose(reused, own, atol=2e-3)


def test_wider_ticks_and_taller_labels_get_their_own_margins():
    layouts = Layouts()
    first = boxes(layouts, line())
    for options in {"top": 90_000}, {"label": "two\nlines"}, {"title": "A title"}:
        found = boxes(layouts, line(**options))
        assert np.abs(found - first).max() > 0.01
        np.testing.assert_allclose(found, boxes(Layouts(), line(**options)), atol=1e-9)
