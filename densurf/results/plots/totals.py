"""Totals and their uncertainty."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError
from densurf.distance.design_based.records import DesignBased, StratumEstimate
from densurf.inference.bootstrap.result import Bootstrap
from densurf.inference.recommended.result import Recommended, RecommendedTotal
from densurf.inference.yearly_index import index
from densurf.model.estimate import Estimate
from densurf.results.plots import atlas, canvas
from densurf.results.plots.atlas import Surface
from densurf.results.plots.intervals import draw_intervals

Total: TypeAlias = Surface | Estimate | DesignBased | StratumEstimate | Recommended | RecommendedTotal

SOURCES = {
    "model": "Density surface",
    "encounter": "Encounter rate",
    "detection": "Detection",
    "bootstrap": "Bootstrap",
    "within_models": "Within models",
    "between_models": "Between models",
    "multipliers": "Multipliers",
}
"""The name of each source of variance, in the order of their colours."""


def estimate_of(total: Total) -> Estimate | StratumEstimate | RecommendedTotal:
    if isinstance(total, DesignBased | Recommended):
        return total.total
    if isinstance(total, Estimate | StratumEstimate | RecommendedTotal):
        return total
    atlas.first_fitted(total)
    return total.abundance()


def interval_of(total: Total) -> tuple[float, float]:
    return estimate_of(total).interval


def components_of(total: Total) -> dict[str, float]:
    """The CV from each source. A bootstrap of the detection function alone is called by that source."""
    estimate = estimate_of(total)
    if isinstance(estimate, StratumEstimate):
        return {name: getattr(estimate, f"cv_{name}") for name in ("encounter", "detection", "multipliers")}
    renamed = {"sampling": "encounter"}
    if getattr(total, "kind", None) == "detection":
        renamed["bootstrap"] = "detection"
    return {renamed.get(source, source): cv for source, cv in estimate.components.items()}


def estimates(totals: Mapping[str, Total], *, reference: str | None = None, ax: Axes | None = None) -> Axes:
    """Named totals with their 95% intervals.

    Parameters
    ----------
    totals : dict
        By name, fits, bootstraps, ensembles, `Estimate` objects or design-based estimates.
    reference : str, optional
        The name of one to draw a dashed line through.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure, made without pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with `ax.figure.savefig`.

    Examples
    --------
    >>> fit = densurf.example_fit()
    >>> ax = densurf.plots.estimates({"west": fit.abundance("west"), "east": fit.abundance("east")})
    """
    require_kind("totals", totals, Mapping)
    values = {name: estimate_of(total).abundance for name, total in totals.items()}
    if not values or (reference is not None and reference not in values):
        raise InputError("Give one or more named totals, and as `reference` one of their names or none.")
    lows, highs = np.array([interval_of(total) for total in totals.values()]).T
    line = None if reference is None else values[reference]
    label = "Abundance, with 95% interval"
    return draw_intervals(
        list(values), list(values.values()), lows, highs, label=label, reference=line, ax=ax
    )


def variance(totals: Mapping[str, Total], *, ax: Axes | None = None) -> Axes:
    """Each source's share of the variance of each named total. One whose CV is unknown has no bar.

    Parameters
    ----------
    totals : dict
        By name, fits, bootstraps, ensembles, `Estimate` objects or design-based estimates.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure, made without pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with `ax.figure.savefig`.

    Examples
    --------
    >>> ax = densurf.plots.variance({"field": densurf.example_fit()})
    """
    require_kind("totals", totals, Mapping)
    ax = canvas.axes_for(ax, (canvas.MIDDLING, 0.85 + 0.24 * len(totals)))
    colours = {}
    palette = dict(zip(SOURCES, (*canvas.COLOURS[:6], canvas.GREY), strict=True))
    for row, total in enumerate(totals.values()):
        parts = components_of(total)
        whole = sum(cv**2 for cv in parts.values())
        start = 0.0
        if not 0 < whole < math.inf:
            ax.text(0.01, row, "The CV cannot be estimated", va="center", color=canvas.GREY)
            continue
        for source in (source for source in SOURCES if parts.get(source, 0) > 0):
            share, colours[source] = parts[source] ** 2 / whole, palette[source]
            ax.barh(row, share, 0.72, start, color=colours[source], edgecolor="white", linewidth=0.6)
            if share > 0.07:
                ink = "black" if source in ("within_models", "between_models", "bootstrap") else "white"
                ax.text(start + share / 2, row, f"{share:.0%}", ha="center", va="center", color=ink)
            start += share
    canvas.name_rows(ax, list(totals))
    ax.set_xlim(0, 1)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    if used := [source for source in SOURCES if source in colours]:
        canvas.legend_below(
            ax, [Patch(color=colours[each]) for each in used], [SOURCES[each] for each in used], columns=3
        )
    return ax


def trend(
    surface: Surface, *, design_based: DesignBased | None = None, title: str = "", ax: Axes | None = None
) -> Axes:
    """The total at each time, with its 95% interval.

    Parameters
    ----------
    surface : Fit, Bootstrap or Ensemble
        A model over time.
    design_based : DesignBased, optional
        One made with a `time`, to draw beside it in grey.
    title : str
        Text above the figure.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> hauls = pd.DataFrame({"year": [2020, 2021] * 20, "catch": [4, 3, 6, 2] * 10, "area": 1.0})
    >>> grid = pd.DataFrame({"area": [100.0]})
    >>> survey = densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")
    >>> fit = densurf.fit(survey, family="poisson", formula="factor(year)", time="year")
    >>> ax = densurf.plots.trend(fit, design_based=densurf.design_based(survey, time="year"))
    """
    grid = atlas.first_fitted(surface).grid
    if not grid.times:
        raise InputError("The model has no times. Give it a term over time, or name a column with `time`.")
    ax = canvas.axes_for(ax)
    totals = [surface.abundance(time=time) for time in grid.times]
    places = canvas.place_levels(ax, grid.times)
    ax.vlines(places, *np.array([total.interval for total in totals]).T, color=canvas.BLUE, linewidth=1.4)
    ax.plot(places, [total.abundance for total in totals], "o-", color=canvas.BLUE, lw=0.6, markersize=4)
    if design_based is not None:
        table = index(surface, design_based).iloc[: len(places)]
        beside = places + 0.015 * np.ptp(places)
        ax.vlines(beside, table["design_based_lower"], table["design_based_upper"], color=canvas.GREY, lw=0.8)
        ax.plot(beside, table["design_based"], "s", color=canvas.GREY, markersize=3)
    ax.set_ylim(0, None)
    canvas.tidy(ax.yaxis)
    canvas.label(ax, title=title, x=grid.time_column or "", y="Abundance, with 95% interval")
    return ax


def replicates(bootstrap: Bootstrap, *, title: str = "", ax: Axes | None = None) -> Axes:
    """A histogram of the converged replicates' totals, with the estimate. Wild ones are only counted.

    Parameters
    ----------
    bootstrap : Bootstrap
        From `densurf.bootstrap`.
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
    >>> ax = densurf.plots.replicates(densurf.bootstrap(densurf.example_fit(), 50))
    """
    require_kind("bootstrap", bootstrap, Bootstrap)
    ax = canvas.axes_for(ax, (canvas.PANEL[0], 2.2))
    table = bootstrap.replicates[bootstrap.converged]
    if len(table) == 0:
        canvas.label(ax, title=title)
        return canvas.say_empty(ax, "No replicate converged.")
    estimate = bootstrap.fit.abundance().abundance
    values = table["abundance"]
    if "truth" in table:
        values = values * estimate / table["truth"]
    tame = values[~table["wild"]].to_numpy()
    spread = np.ptp(tame) > 1e-9 * abs(estimate) if len(tame) else False
    span = None if spread else (0.99 * estimate, 1.01 * estimate)
    counts, edges = np.histogram(tame, int(np.clip(np.sqrt(len(tame)), 5, 40)), span)
    ax.stairs(counts, edges, fill=True, facecolor=canvas.PALE, edgecolor=canvas.BLUE, linewidth=0.7)
    ax.axvline(estimate, color=canvas.ORANGE, linewidth=1.4)
    canvas.tidy(ax.xaxis, 4)
    canvas.tidy(ax.yaxis, 4)
    hidden = f" ({len(values) - len(tame):,} wild not shown)" if len(tame) < len(values) else ""
    canvas.label(ax, title=title, x=f"Abundance{hidden}", y="Replicates")
    return ax
