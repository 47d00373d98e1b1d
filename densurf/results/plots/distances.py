"""The detection function against the distances that it was fitted to."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError, suggest
from densurf.distance.detection import Detection
from densurf.distance.detection.goodness import goodness_of_fit
from densurf.results.plots import canvas
from densurf.survey.survey import Survey
from densurf.tables.columns import as_labels, header_of, is_numeric, spellings_of

_STEPS = 200


def detection(detection: Detection, *, title: str = "", ax: Axes | None = None) -> Axes:
    """The fitted curve over a histogram of the distances, in the bins of the chi-squared test.

    For lines the curve is the chance of detection, and the bars are scaled to the area under it. For points
    both are the probability density of a distance, since the area searched grows with it.

    Parameters
    ----------
    detection : Detection
        From `densurf.fit_detection`.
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
    >>> ax = densurf.plots.detection(densurf.example_fit().detection)
    """
    require_kind("detection", detection, Detection)
    ax = canvas.axes_for(ax)
    test = goodness_of_fit(detection.likelihood, detection.point)["chi_squared"]
    edges = np.array(test["edges"])
    distances = np.linspace(detection.left, detection.right, _STEPS)
    radial = detection.likelihood.curve.point
    area = 1.0 if radial else detection.average_p * (detection.right - detection.left)
    heights = area * np.array(test["observed"]) / (detection.n * np.diff(edges))
    ax.bar(edges[:-1], heights, np.diff(edges), align="edge", color=canvas.PALE, edgecolor="white", lw=0.6)
    ax.plot(distances, area * detection.density(distances), color=canvas.BLUE, linewidth=1.8)
    _finish(ax, detection, title, "Probability density" if radial else "Chance of detection")
    return ax


def detection_by(
    detection: Detection, survey: Survey, covariate: str, *, title: str = "", ax: Axes | None = None
) -> Axes:
    """The curve at each level of a covariate, or at three of its quantiles, averaged over the others.

    Parameters
    ----------
    detection : Detection
        A function with covariates.
    survey : Survey
        The one that it was fitted to.
    covariate : str
        One of those in its formula.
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
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, formula="side", truncation=1.0)
    >>> ax = densurf.plots.detection_by(detection, survey, "side")
    """
    require_kind("detection", detection, Detection)
    require_kind("survey", survey, Survey)
    if not spellings_of(covariate, detection.variables):
        advice = suggest(covariate, detection.variables)
        raise InputError(f"The detection function has no covariate '{covariate}'. {advice}")
    if survey.observations is None or len(survey.observations) != len(detection.used):
        raise InputError(
            "The detection function was fitted to other sightings. Give the survey that has them."
        )
    seen = survey.observations[detection.used]
    name = header_of(seen, covariate, "the detection function")
    ax = canvas.axes_for(ax)
    distances = np.linspace(detection.left, detection.right, _STEPS)
    rows = seen.iloc[:: max(len(seen) // 500, 1)]
    weights = 1 / detection.probability(rows)
    levels = _levels(seen[name])
    lines = []
    for position, colour in enumerate(canvas.COLOURS[: len(levels)]):
        table = rows.assign(**{name: levels.iloc[[position] * len(rows)].array})
        curve = np.average(detection.curve(distances, table), axis=0, weights=weights)
        lines += ax.plot(distances, curve, color=colour, linestyle=canvas.DASHES[position % 3])
    canvas.legend(ax, lines, list(as_labels(levels)), loc="best")
    _finish(ax, detection, title, "Chance of detection")
    return ax


def _levels(column: pd.Series) -> pd.Series:
    """Some values that the column holds: all, or quantiles, or the commonest."""
    if is_numeric(column) and column.nunique() > len(canvas.COLOURS):
        return column.quantile([0.1, 0.5, 0.9], interpolation="nearest").drop_duplicates()
    commonest = column.value_counts().index[: len(canvas.COLOURS)]
    return column[column.isin(commonest)].drop_duplicates().sort_values()


def _finish(ax: Axes, detection: Detection, title: str, quantity: str) -> None:
    ax.set(xlim=(0, detection.right), ylim=(0, None))
    canvas.tidy(ax.xaxis)
    canvas.label(ax, title=title, x=f"Distance ({detection.unit})", y=quantity)
