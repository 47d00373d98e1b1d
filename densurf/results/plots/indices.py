"""The figures of an assessment, beside the index itself."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError, suggest
from densurf._support.reporting import shown
from densurf.inference.retrospective import Retrospective
from densurf.model.fit import Fit
from densurf.model.spatial_indicators import AXES
from densurf.results.plots import atlas, canvas


def centre_of_gravity(fit: Fit, axis: str = "y", *, title: str = "", ax: Axes | None = None) -> Axes:
    """One coordinate of the centre of gravity at each time, with its 95% interval.

    Parameters
    ----------
    fit : Fit
        A fit whose grid has positions.
    axis : {"x", "y"}
        The coordinate.
    title : str
        Text above the figure.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> grid = pd.DataFrame({"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "area": 1.0})
    >>> hauls = grid.merge(pd.DataFrame({"year": [1, 2, 3]}), how="cross").assign(catch=range(12))
    >>> survey = densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")
    >>> fit = densurf.fit(survey, family="poisson", formula="year + y", time="year")
    >>> ax = densurf.plots.centre_of_gravity(fit, "y")
    """
    require_kind("fit", fit, Fit)
    if axis not in AXES:
        raise InputError(f"There is no axis '{axis}'. {suggest(str(axis), AXES)}")
    ax = _over_time(fit.spatial_indicators, f"centre_{axis}", 1.0, ax)
    label = _with_unit(f"Centre of gravity, {axis}", fit.survey.units.coordinates)
    canvas.label(ax, title=title, x=fit.problem.grid.time_column or "", y=label)
    return ax


def area_occupied(fit: Fit, *, title: str = "", ax: Axes | None = None) -> Axes:
    """The effective area occupied at each time, with its 95% interval.

    Parameters
    ----------
    fit : Fit
        A fit whose grid has positions.
    title : str
        Text above the figure.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> grid = pd.DataFrame({"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "area": 1.0})
    >>> hauls = grid.merge(pd.DataFrame({"year": [1, 2, 3]}), how="cross").assign(catch=range(12))
    >>> survey = densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")
    >>> fit = densurf.fit(survey, family="poisson", formula="year + y", time="year")
    >>> ax = densurf.plots.area_occupied(fit)
    """
    require_kind("fit", fit, Fit)
    factor, unit = atlas.area_reading(fit.survey)
    ax = _over_time(fit.spatial_indicators, "area_occupied", factor, ax)
    ax.set_ylim(0, None)
    canvas.label(ax, title=title, x=fit.problem.grid.time_column or "", y=f"Area occupied ({unit})")
    return ax


def peels(retrospective: Retrospective, *, title: str = "", ax: Axes | None = None) -> Axes:
    """Each peel's index, ending in a dot, over the whole fit's with its 95% band.

    Parameters
    ----------
    retrospective : Retrospective
        From `densurf.retrospective`.
    title : str
        Text above the figure, before Mohn's rho.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> grid = pd.DataFrame({"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "area": 1.0})
    >>> hauls = grid.merge(pd.DataFrame({"year": [1, 2, 3]}), how="cross").assign(catch=range(12))
    >>> survey = densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")
    >>> fit = densurf.fit(survey, family="poisson", formula="year + y", time="year")
    >>> ax = densurf.plots.peels(densurf.retrospective(fit))
    """
    require_kind("retrospective", retrospective, Retrospective)
    ax, ((_, whole), *others) = canvas.axes_for(ax), retrospective.table.groupby("peel")
    places = canvas.place_levels(ax, list(whole["time"]))
    ax.fill_between(places, whole["lower"], whole["upper"], color=canvas.PALE, linewidth=0)
    ax.plot(places, whole["abundance"], color=canvas.INK, linewidth=1.4)
    colours = canvas.COLOURS[:-1]
    for at, (_, own) in enumerate(others):
        colour = colours[at % len(colours)]
        ax.plot(
            places[: len(own)], own["abundance"], "o-", color=colour, lw=0.9, markersize=4, markevery=[-1]
        )
    ax.set_ylim(0, None)
    canvas.tidy(ax.yaxis)
    rho = f"Mohn's rho {shown(retrospective.mohns_rho)}"
    canvas.label(ax, title=f"{title}: {rho}" if title else rho, y="Abundance")
    return ax


def anisotropy(fit: Fit, *, title: str = "", ax: Axes | None = None) -> Axes:
    """The ellipse of each anisotropic field: its range in every direction.

    Parameters
    ----------
    fit : Fit
        A fit with an anisotropic field.
    title : str
        Text above the figure.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x, y = np.divmod(np.arange(400), 20)
    >>> catch = np.random.default_rng(1).poisson(np.exp(2 + np.sin(x / 3) * np.cos(y / 6)))
    >>> hauls = pd.DataFrame({"x": x, "y": y, "area": 1.0, "catch": catch})
    >>> survey = densurf.read_survey(hauls, transect="plot", response="catch", units="km")
    >>> field = densurf.SPDE(max_edge=2, anisotropy=True, range=15)
    >>> ax = densurf.plots.anisotropy(densurf.fit(survey, field, family="poisson"))
    """
    require_kind("fit", fit, Fit)
    if not (ellipses := ellipses_of(fit)):
        raise InputError("The model has no anisotropic field. Give one anisotropy = true.")
    ax = canvas.axes_for(ax, (canvas.PANEL[0], 3.6))
    turns = np.linspace(0, 2 * np.pi, 200)
    lines = []
    for at, (longest, shortest, angle) in enumerate(ellipses):
        east, north = np.sin(np.radians(angle)), np.cos(np.radians(angle))
        along, across = longest * np.cos(turns), shortest * np.sin(turns)
        colour = canvas.COLOURS[at % len(canvas.COLOURS)]
        lines += ax.plot(along * east + across * north, along * north - across * east, color=colour)
    ax.plot(0, 0, "+", color=canvas.GREY)
    ax.set_aspect("equal", adjustable="datalim")
    unit = fit.survey.units.coordinates
    canvas.label(ax, title=title, x=_with_unit("x", unit), y=_with_unit("y", unit))
    canvas.legend_below(ax, lines, [", ".join(labels) for labels in ellipses.values()], columns=1)
    return ax


def ellipses_of(fit: Fit) -> dict[tuple[float, ...], list[str]]:
    """The terms that have each longest range, shortest range and angle."""
    ellipses: dict[tuple[float, ...], list[str]] = {}
    for label, term in fit.terms.items():
        if {"range_max", "range_min", "angle"} <= term.keys():
            ellipses.setdefault((term["range_max"], term["range_min"], term["angle"]), []).append(label)
    return ellipses


def _with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({unit})" if unit else label


def _over_time(table: pd.DataFrame, name: str, factor: float, ax: Axes | None) -> Axes:
    ax = canvas.axes_for(ax)
    places = canvas.place_levels(ax, list(table.index))
    value, lower, upper = (table[name + end].to_numpy() / factor for end in ("", "_lower", "_upper"))
    ax.vlines(places, lower, upper, color=canvas.BLUE, linewidth=1.4)
    ax.plot(places, value, "o-", color=canvas.BLUE, linewidth=0.6, markersize=4)
    canvas.tidy(ax.yaxis)
    return ax
