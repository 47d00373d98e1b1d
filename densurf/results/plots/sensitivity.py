"""How far a total moves among the variants of its model."""

import numpy as np
from matplotlib.axes import Axes

from densurf._support.arguments import require_kind
from densurf._support.intervals import log_normal_interval
from densurf.inference.sensitivity.result import SensitivityAnalysis
from densurf.results.plots import canvas
from densurf.results.plots.intervals import draw_intervals


def sensitivity(analysis: SensitivityAnalysis, *, title: str = "", ax: Axes | None = None) -> Axes:
    """The total of each other model, and of the omissions that move it most, against the fit's interval.

    Parameters
    ----------
    analysis : SensitivityAnalysis
        From `densurf.sensitivity`.
    title : str
        The heading. There is none by default.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure, made without pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with `ax.figure.savefig`.

    Examples
    --------
    >>> ax = densurf.plots.sensitivity(densurf.sensitivity(densurf.example_fit()))
    """
    require_kind("analysis", analysis, SensitivityAnalysis)
    rows = [("as fitted", analysis.abundance, analysis.cv)]
    rows += [(each.name.partition(" (")[0], each.abundance, each.cv) for each in analysis.notable()]
    names, totals, cvs = zip(*rows, strict=True)
    lows, highs = np.array(list(map(log_normal_interval, totals, cvs))).T
    ax = canvas.axes_for(ax, (canvas.PANEL[0], 0.9 + 0.22 * len(rows)))
    if np.isfinite(lows[0] + highs[0]):
        ax.axvspan(lows[0], highs[0], color=canvas.PALE, zorder=-1)
    draw_intervals(names, totals, lows, highs, label="Abundance", reference=analysis.abundance, ax=ax)
    canvas.label(ax, title=title, x=ax.get_xlabel())
    return ax
