"""The effects of a model's covariates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes

from densurf._support.errors import InputError, suggest
from densurf._support.intervals import Z_95
from densurf.inference.ensemble import Member
from densurf.model.fit import Fit
from densurf.results.effects import effect, effect_errors
from densurf.results.plots import atlas, canvas
from densurf.results.plots.backdrop import located
from densurf.results.plots.maps import draw_cells
from densurf.results.plots.scale import Scale
from densurf.tables.columns import as_labels, header_of, is_numeric, spellings_of

_STEPS, _SIDE, _FEW_VALUES = 100, 40, 5
_LABEL = "Effect on log density"


def smooth(
    fit: Member,
    on: str | Sequence[str],
    *,
    title: str = "",
    coast: shapely.Geometry | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The effect of a covariate with its 95% band, or of two in colour, less its mean over the segments.

    It sums every term and formula column that reads them, with the other covariates at a typical segment's.

    Parameters
    ----------
    fit : Fit or Bootstrap
        The model.
    on : str or pair of str
        One covariate or two. A covariate and a factor give a curve for each level, and `("x", "y")` gives a
        map.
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
    >>> ax = densurf.plots.smooth(densurf.example_fit(), ("x", "y"))
    """
    fit = atlas.first_fit(fit)
    names = [on] if isinstance(on, str) else list(on)
    variables, segments = fit.problem.predictor.variables, fit.survey.segments
    for name in names:
        if not spellings_of(name, variables):
            raise InputError(f"The model has no covariate '{name}'. {suggest(name, variables)}")
    names = [header_of(segments, name, "the model") for name in names]
    names.sort(key=lambda name: _has_levels(fit, name))
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise InputError(f"A smooth is drawn on one covariate or two, and not on {names}.")
    if len(names) == 1 or _has_levels(fit, names[1]):
        return _draw_curves(fit, names, title, canvas.axes_for(ax, (canvas.PANEL[0], 2.5)))
    if names == ["x", "y"] and located(fit.survey.grid):
        cells = fit.problem.grid.table.drop_duplicates(names)
        values = effect(fit, cells[names])[-1]
        tiling, backdrop = atlas.tiling_of(fit.survey, cells), atlas.backdrop_of(fit.survey, coast)
        scale = Scale.over([values], "difference")
        return draw_cells(tiling, values, backdrop, scale=scale, label=_label(fit), title=title, ax=ax)
    return _draw_plane(fit, names, title, canvas.axes_for(ax, (canvas.PANEL[0], 3.2)))


def smooths_of(fit: Fit) -> list[tuple[str, ...]]:
    """What is worth drawing of a model. A surface in x and y alone is the map of density over again."""
    predictor = fit.problem.predictor
    found = []
    others = [name for name in predictor.variables if name not in ("x", "y", fit.problem.grid.time_column)]
    for on in (term.on for term in predictor.terms):
        if on[:2] == ("x", "y"):
            found += [on[:2]] if others else []
        else:
            found += [on] if len(on) <= 2 else [(name,) for name in on]
    of_formulas = {name for part in fit.problem.predictors for name in part.formula.variables}
    drawn = {name for term in predictor.terms for name in term.on if len(term.on) <= 2 or name in ("x", "y")}
    return list(
        dict.fromkeys(
            [*found, *((name,) for name in predictor.variables if name not in drawn and name in of_formulas)]
        )
    )


def _label(fit: Fit) -> str:
    return (
        _LABEL if fit.problem.parts == 1 else f"Effect on log {fit.problem.prefixes[-1].removesuffix(': ')}"
    )


def _has_levels(fit: Fit, name: str) -> bool:
    """Whether the model knows a covariate only at the values that the segments have."""
    column = fit.survey.segments[name]
    if not is_numeric(column) or column.nunique() <= _FEW_VALUES:
        return True
    try:
        effect(fit, pd.DataFrame({name: [np.unique(column)[:2] @ [0.37, 0.63]]}))
    except InputError:
        return name not in ("x", "y")
    return False


def _draw_curves(fit: Fit, names: list[str], title: str, ax: Axes) -> Axes:
    segments = fit.survey.segments
    grid = fit.problem.grid.table
    name = names[0]
    discrete = _has_levels(fit, name)
    if discrete:
        values = segments[[name]].drop_duplicates().sort_values(name)
        places = canvas.place_levels(ax, list(as_labels(values[name])))
    else:
        reach = pd.concat([table[name] for table in (segments, grid) if name in table])
        values = pd.DataFrame({name: (places := np.linspace(reach.min(), reach.max(), _STEPS))})
        _mark_sampled(ax, segments[name].to_numpy(float), places)
    tables = {"": values}
    if len(names) == 2:
        levels = (
            segments[names[1]].drop_duplicates().sort_values()[: len(canvas.COLOURS) // fit.problem.parts]
        )
        tables = {
            label: values.assign(**{names[1]: levels.iloc[[at] * len(values)].array})
            for at, label in enumerate(as_labels(levels))
        }
    handles: dict[str, object] = {}
    for level, table in tables.items():
        for part, middle, error in zip(
            fit.problem.prefixes, effect(fit, table), effect_errors(fit, table), strict=True
        ):
            colour = canvas.COLOURS[len(handles)]
            band = (middle - Z_95 * error, middle + Z_95 * error)
            if discrete:
                ax.vlines(places, *band, color=colour, linewidth=1.2)
            else:
                ax.fill_between(places, *band, color=colour, alpha=0.18, linewidth=0)
            line = ax.plot(places, middle, "o" if discrete else "-", color=colour, markersize=4)[0]
            handles[(part + level).removesuffix(": ")] = line
    if len(handles) > 1:
        canvas.legend(ax, list(handles.values()), list(handles), loc="best")
    ax.axhline(0, color=canvas.GREY, linewidth=0.5, zorder=0)
    canvas.label(ax, title=title, x=name, y=_LABEL if fit.problem.parts == 1 else "Effect on the link scale")
    return ax


def _mark_sampled(ax: Axes, sampled: np.ndarray, places: np.ndarray) -> None:
    """A rug of the segments' values, and shade where the grid goes past them."""
    rug = np.unique(np.round((sampled - places[0]) / np.ptp(places), 3)) * np.ptp(places) + places[0]
    ax.vlines(
        rug,
        0,
        0.03,
        transform=ax.get_xaxis_transform(),
        color=canvas.INK,
        lw=0.3,
        rasterized=len(rug) > canvas.MANY,
    )
    for low, high in ((places[0], sampled.min()), (sampled.max(), places[-1])):
        if high > low:
            ax.axvspan(low, high, color=canvas.ORANGE, alpha=0.1, linewidth=0)
    ax.set_xlim(places[0], places[-1])
    canvas.tidy(ax.xaxis)


def _draw_plane(fit: Fit, names: list[str], title: str, ax: Axes) -> Axes:
    """Only the part of the plane that the segments enclose is drawn."""
    sampled = fit.survey.segments[names].to_numpy(float)
    across, up = np.meshgrid(*np.linspace(sampled.min(axis=0), sampled.max(axis=0), _SIDE).T)
    inside = shapely.intersects_xy(shapely.multipoints(sampled).convex_hull, across, up)
    values = np.ma.masked_all(inside.shape)
    if inside.any():
        values[inside] = effect(fit, pd.DataFrame({names[0]: across[inside], names[1]: up[inside]}))[-1]
    scale = Scale.over([values.compressed()], "difference")
    colours = scale.colours.with_extremes(bad="white")
    ax.pcolormesh(across, up, values, cmap=colours, norm=scale.norm, rasterized=True)
    ax.scatter(sampled[:, 0], sampled[:, 1], s=1, c=canvas.INK, linewidths=0, rasterized=True)
    canvas.label(ax, title=title, x=names[0], y=names[1])
    scale.draw(ax, _label(fit), values.compressed())
    return ax
