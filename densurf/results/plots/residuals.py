"""Residuals and extrapolation, from a fit's diagnostics."""

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch
from scipy import special

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError, suggest
from densurf.inference.diagnostics.diagnose import Diagnostics
from densurf.inference.ensemble import AnyMember, Member
from densurf.results.plots import atlas, canvas
from densurf.results.plots.backdrop import Backdrop, located, points_of
from densurf.results.plots.maps import draw_points, fill_cells
from densurf.results.plots.scale import Scale
from densurf.tables.columns import as_labels, is_numeric, spellings_of

_SIZE = (canvas.PANEL[0], 2.3)
_RESIDUAL = "Quantile residual"
_AXES = {"fitted": "Rank of fitted value", "along": "Distance along transect"}
_BINS, _MOST_LEVELS = 10, 14
_KINDS = {
    "Sampled": "#d9dee2",
    "Unsampled": canvas.COLOURS[5],
    "New covariates": canvas.COLOURS[4],
    "Ratio above 1": "#8c1d40",
}


def quantiles(diagnostics: Diagnostics, *, title: str = "", ax: Axes | None = None) -> Axes:
    """The PIT residuals' quantiles less a uniform's, in the band that holds 95% of simulations.

    Parameters
    ----------
    diagnostics : Diagnostics
        The fit's, from `densurf.diagnose`.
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
    >>> fit = densurf.example_fit()
    >>> diagnostics = densurf.diagnose(fit, simulations=19)
    >>> ax = densurf.plots.quantiles(diagnostics)
    """
    require_kind("diagnostics", diagnostics, Diagnostics)
    ax = canvas.axes_for(ax, _SIZE)
    table = diagnostics.envelope
    uniform = table["expected"]
    ax.fill_between(uniform, table["lower"] - uniform, table["upper"] - uniform, color=canvas.PALE, lw=0)
    ax.axhline(0, color=canvas.GREY, linewidth=0.5)
    ax.plot(uniform, table["observed"] - uniform, color=canvas.BLUE, linewidth=1.3)
    ax.set_xlim(0, 1)
    canvas.tidy(ax.yaxis)
    canvas.label(ax, title=title, x="Uniform quantile", y="Observed less uniform")
    return ax


def residuals(
    diagnostics: Diagnostics, against: str = "fitted", *, title: str = "", ax: Axes | None = None
) -> Axes:
    """The quantile residuals, with their quartiles.

    Under the model they are standard normal, so the quartiles lie on the dashed lines.

    Parameters
    ----------
    diagnostics : Diagnostics
        The fit's, from `densurf.diagnose`.
    against : str
        What is on the horizontal axis: "fitted", "along" (the transects) or a covariate.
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
    >>> fit = densurf.example_fit()
    >>> diagnostics = densurf.diagnose(fit, simulations=19)
    >>> ax = densurf.plots.residuals(diagnostics, "along")
    """
    require_kind("diagnostics", diagnostics, Diagnostics)
    table = diagnostics.residuals
    columns = {
        **dict(diagnostics.covariates.items()),
        **{name: table[name] for name in _AXES if name in table},
    }
    matches = spellings_of(against, columns)
    if len(matches) != 1:
        raise InputError(f"There is no '{against}' to plot residuals against. {suggest(against, columns)}")
    against = matches[0]
    ax = canvas.axes_for(ax, _SIZE)
    values = table["quantile"].to_numpy()
    column = columns[against].rank(pct=True, method="first") if against == "fitted" else columns[against]
    if is_numeric(column) and column.nunique() > _BINS:
        places = spread = column.to_numpy(float)
        groups = (_BINS * (column.rank(method="min").to_numpy() - 1) // len(column)).astype(int)
        canvas.tidy(ax.xaxis)
    else:
        groups, levels = pd.factorize(column, sort=True)
        steps = canvas.place_levels(ax, list(as_labels(pd.Series(levels))))
        places = steps[groups]
        gap = np.diff(np.sort(steps)).min(initial=np.ptp(steps) or 1)
        spread = places + np.random.default_rng(0).uniform(-0.3, 0.3, len(places)) * gap
    size = np.clip(3000 / len(values), 1, 10)
    many = len(values) > canvas.MANY
    ax.scatter(spread, values, s=size, c=canvas.GREY, alpha=0.55, linewidths=0, rasterized=many)
    grouped = pd.DataFrame({"place": places, "value": values}).groupby(groups)
    for share in (0.25, 0.5, 0.75):
        ax.axhline(special.ndtri(share), color=canvas.INK, linestyle="--", linewidth=0.6)
        ax.plot(
            grouped["place"].median(), grouped["value"].quantile(share), ".-", color=canvas.ORANGE, lw=1.1
        )
    canvas.label(ax, title=title, x=_AXES.get(against, against), y=_RESIDUAL)
    return ax


def levels(diagnostics: Diagnostics, covariate: str, *, title: str = "", ax: Axes | None = None) -> Axes:
    """The observed total at each level of a covariate, against the model's 95% range.

    Parameters
    ----------
    diagnostics : Diagnostics
        The fit's, from `densurf.diagnose`.
    covariate : str
        One of the model's or the detection function's, or "fitted". Numbers are cut into fifths.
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
    >>> fit = densurf.example_fit()
    >>> diagnostics = densurf.diagnose(fit, simulations=19)
    >>> ax = densurf.plots.levels(diagnostics, "fitted")
    """
    require_kind("diagnostics", diagnostics, Diagnostics)
    table = diagnostics.levels[diagnostics.levels["covariate"] == covariate]
    if len(table) == 0:
        advice = suggest(covariate, diagnostics.levels["covariate"].unique())
        raise InputError(f"The diagnostics have no covariate '{covariate}'. {advice}")
    if len(table) > _MOST_LEVELS:
        title = f"{title} (the {_MOST_LEVELS} largest of {len(table):,} levels)".strip()
        table = table.nlargest(_MOST_LEVELS, "expected").sort_index()
    ax = canvas.axes_for(ax, (_SIZE[0], max(_SIZE[1], 1.1 + 0.17 * len(table))))
    rows = np.arange(len(table))
    ax.barh(
        rows, table["upper"] - table["lower"], 0.6, table["lower"], color=canvas.PALE, ec=canvas.BLUE, lw=0.5
    )
    ax.plot(table["observed"], rows, "o", color=canvas.ORANGE, markersize=4, clip_on=False)
    ax.set_xlim(0, None)
    canvas.name_rows(ax, list(table["level"]))
    canvas.tidy(ax.xaxis, 4)
    canvas.label(ax, title=title, x="Observed and expected", y=covariate)
    return ax


def residual_map(
    fit: AnyMember,
    diagnostics: Diagnostics,
    *,
    title: str = "",
    coast: shapely.Geometry | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each segment's quantile residual, where it lies.

    Parameters
    ----------
    fit : Fit or Bootstrap
        The model. Its segments need coordinates.
    diagnostics : Diagnostics
        The fit's, from `densurf.diagnose`.
    title : str
        The heading. There is none by default.
    coast : shapely geometry, optional
        The land or the water, in the survey's coordinates, as from `survey.read_polygon`. The side without
        the data is shaded.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure, made without pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with `ax.figure.savefig`.

    Examples
    --------
    >>> fit = densurf.example_fit()
    >>> diagnostics = densurf.diagnose(fit, simulations=19)
    >>> ax = densurf.plots.residual_map(fit, diagnostics)
    """
    require_kind("diagnostics", diagnostics, Diagnostics)
    fitted = atlas.first_fitted(fit)
    values = diagnostics.residuals["quantile"].to_numpy()
    sources = {source.name: source.table[source.weights > 0] for source in fitted.data_sources}
    rows = sources.get(diagnostics.source or "segments")
    if rows is None or not located(rows) or len(values) != len(rows):
        raise InputError(
            "A map of residuals needs segments with coordinates, and that fit's own diagnostics."
        )
    places = points_of(rows)
    scale = Scale("difference", -3, 3)
    if located(fitted.survey.segments):
        backdrop = atlas.backdrop_of(fitted.survey, coast)
    else:
        backdrop = Backdrop.around(places, coast=coast)
    return draw_points(places, values, backdrop, scale=scale, label=_RESIDUAL, title=title, ax=ax)


def kinds_of(extrapolation: pd.DataFrame) -> np.ndarray:
    """The gravest kind of extrapolation in each cell, from 0 for none."""
    novel = extrapolation["outside_range"] | extrapolation["outside_combination"]
    return np.select([extrapolation["ratio"] > 1, novel, ~extrapolation["sampled"]], [3, 2, 1], 0)


def extrapolation(
    fit: Member,
    diagnostics: Diagnostics,
    *,
    time: object = None,
    title: str = "",
    coast: shapely.Geometry | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of unsampled cells, those with covariates unlike any segment's, and those above any sampled cell.

    Parameters
    ----------
    fit : Fit or Bootstrap
        The model.
    diagnostics : Diagnostics
        The fit's, from `densurf.diagnose`.
    time : optional
        Which time to show, where the grid has several. The default is the last.
    title : str
        The heading. There is none by default.
    coast : shapely geometry, optional
        The land or the water, in the survey's coordinates, as from `survey.read_polygon`. The side without
        the data is shaded.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure, made without pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with `ax.figure.savefig`.

    Examples
    --------
    >>> fit = densurf.example_fit()
    >>> diagnostics = densurf.diagnose(fit, simulations=19)
    >>> ax = densurf.plots.extrapolation(fit, diagnostics)
    """
    require_kind("diagnostics", diagnostics, Diagnostics)
    fit = atlas.first_fit(fit)
    table = diagnostics.extrapolation
    rows, when = atlas.rows_at(fit.problem.grid, time)
    if table is None or len(table) != len(fit.problem.grid.table):
        raise InputError("These diagnostics are of another grid. Give the fit's own.")
    kinds = kinds_of(table)[rows]
    backdrop = atlas.backdrop_of(fit.survey, coast)
    colours = to_rgba_array(list(_KINDS.values()))
    ax = backdrop.axes(ax, ", ".join(filter(None, [title, when])))
    fill_cells(ax, atlas.tiling_of(fit.survey, fit.problem.grid.table.iloc[rows]), colours[kinds], backdrop)
    counts = np.bincount(kinds, minlength=len(_KINDS))
    handles = [Patch(color=colour) for colour in colours]
    names = [f"{name} ({count:,})" for name, count in zip(_KINDS, counts, strict=True)]
    canvas.legend_below(ax, handles, names, columns=2)
    return ax
