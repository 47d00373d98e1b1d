"""Predictions against what was held out."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError, suggest
from densurf.inference.validation.comparison import LEVELS, Comparison
from densurf.results.plots import canvas


def pit(comparison: Comparison, model: str, level: str = "segments", *, ax: Axes | None = None) -> Axes:
    """A model's PIT histogram. Predictions that are too narrow give a U, and too wide a hump.

    Parameters
    ----------
    comparison : Comparison
        From `densurf.compare`.
    model : str
        The name of one of its models.
    level : {"segments", "totals"}
        Which held-out predictions to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure, made without pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with `ax.figure.savefig`.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> models = {"flat": densurf.Model(), "depth": densurf.Model(formula="depth")}
    >>> comparison = densurf.compare(survey, models, detection=detection, by="transect", folds=2, draws=200)
    >>> ax = densurf.plots.pit(comparison, "depth")
    """
    require_kind("comparison", comparison, Comparison)
    _require("model with scores", model, comparison.models)
    _require("level", level, list(LEVELS))
    shares = comparison.pit.loc[level, model].to_numpy()
    ax = canvas.axes_for(ax, (2.4, 1.9))
    ax.bar(
        np.arange(10) / 10, 10 * shares, 0.1, align="edge", color=canvas.PALE, edgecolor=canvas.BLUE, lw=0.6
    )
    ax.axhline(1, color=canvas.INK, linestyle="--", linewidth=0.8)
    ax.set(xlim=(0, 1), ylim=(0, max(1.5, 10.5 * comparison.pit.loc[level].to_numpy().max())))
    canvas.tidy(ax.xaxis, 2)
    canvas.label(ax, title=model, x="PIT", y="Density")
    return ax


def held_out(comparison: Comparison, model: str, *, ax: Axes | None = None) -> Axes:
    """Each held-out total, from the least, with the model's 50% and 90% intervals for it.

    Parameters
    ----------
    comparison : Comparison
        From `densurf.compare`.
    model : str
        The name of one of its models.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure, made without pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with `ax.figure.savefig`.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> models = {"flat": densurf.Model(), "depth": densurf.Model(formula="depth")}
    >>> comparison = densurf.compare(survey, models, detection=detection, by="transect", folds=2, draws=200)
    >>> ax = densurf.plots.held_out(comparison, "depth")
    """
    require_kind("comparison", comparison, Comparison)
    _require("model with scores", model, comparison.models)
    rows = comparison.totals[comparison.totals["model"] == model].sort_values("observed", kind="stable")
    ax = canvas.axes_for(ax)
    places = np.arange(1, len(rows) + 1)
    many = len(rows) > canvas.MANY
    width = float(np.clip(130 / len(rows), 0.4, 6))
    for share, colour in ((90, canvas.PALE), (50, canvas.BLUE)):
        ends = rows[f"lower_{share}"], rows[f"upper_{share}"]
        ax.vlines(places, *ends, color=colour, linewidth=width, rasterized=many)
    ax.plot(
        places, rows["observed"], "o", color=canvas.ORANGE, markersize=max(width / 1.6, 1.5), rasterized=many
    )
    # One wild interval must not flatten the rest, and every model's panel has the same axis.
    largest = rows["observed"].max()
    ax.set_ylim(-0.02 * largest, 1.05 * np.clip(comparison.totals["upper_90"].max(), largest, 2.5 * largest))
    ax.yaxis.set_major_formatter(FuncFormatter(canvas.tick_text))
    ax.set_xticks([])
    canvas.label(ax, title=model, x="Groups, in order of their observed totals", y="Total")
    return ax


def _require(kind: str, name: str, known: list[str]) -> None:
    if name not in known:
        raise InputError(f"The comparison has no {kind} '{name}'. {suggest(str(name), known)}")
