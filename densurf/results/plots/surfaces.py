"""Maps of a fitted surface."""

import numpy as np
import shapely
from matplotlib.axes import Axes

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError
from densurf.inference.ensemble import Ensemble
from densurf.inference.seasons.season import Season
from densurf.results.plots import atlas, canvas
from densurf.results.plots.atlas import Surface
from densurf.results.plots.maps import draw_cells
from densurf.results.plots.scale import Scale


def density(
    surface: Surface | Season,
    *,
    time: object = None,
    title: str = "",
    coast: shapely.Geometry | None = None,
    scale: Scale | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of the bias-corrected density.

    Densities per m² over more than 10 km² are shown per km², which is then the unit of `scale` too.

    Parameters
    ----------
    surface : Fit, Bootstrap, Ensemble or Season
        The model to map. Its grid needs coordinates.
    time : optional
        Which time to show, where the grid has several. The default is the last.
    title : str
        The heading. There is none by default.
    coast : shapely geometry, optional
        The land or the water, in the survey's coordinates, as from `survey.read_polygon`. The side without
        the data is shaded.
    scale : Scale, optional
        The colours. Maps that are given one scale can be compared. The default suits these values.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure, made without pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with `ax.figure.savefig`.

    Examples
    --------
    >>> ax = densurf.plots.density(densurf.example_fit(), title="A Matérn field")
    >>> ax.figure.savefig("density.png")
    """
    fit = atlas.first_fitted(surface)
    label = fit.counted[:1].upper() + fit.counted[1:]
    label += f" per {atlas.area_reading(fit.survey)[1]}" if fit.per_area else ""
    return draw_surface(
        surface, densities(surface), time, coast, scale=scale, label=label, title=title, ax=ax
    )


def cv(
    surface: Surface | Season,
    *,
    time: object = None,
    title: str = "",
    coast: shapely.Geometry | None = None,
    scale: Scale | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of each cell's CV from all sources.

    Parameters
    ----------
    surface : Fit, Bootstrap, Ensemble or Season
        The model to map. Its grid needs coordinates.
    time : optional
        Which time to show, where the grid has several. The default is the last.
    title : str
        The heading. There is none by default.
    coast : shapely geometry, optional
        The land or the water, in the survey's coordinates, as from `survey.read_polygon`. The side without
        the data is shaded.
    scale : Scale, optional
        The colours. Maps that are given one scale can be compared. The default suits these values.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure, made without pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with `ax.figure.savefig`.

    Examples
    --------
    >>> ax = densurf.plots.cv(densurf.example_fit())
    """
    atlas.first_fitted(surface)
    values = surface.cells["cv"].to_numpy()
    scale = scale or Scale.over([values], "spread")
    return draw_surface(surface, values, time, coast, scale=scale, label="CV of density", title=title, ax=ax)


def densities(surface: Surface | Season) -> np.ndarray:
    """Each cell's density, in the unit that its map is labelled with."""
    return surface.cells["density"].to_numpy() * atlas.area_reading(atlas.first_fitted(surface).survey)[0]


def draw_surface(
    surface: Surface | Season,
    values: np.ndarray,
    time: object,
    coast: shapely.Geometry | None,
    *,
    scale: Scale | None,
    label: str,
    title: str,
    ax: Axes | None,
) -> Axes:
    """Values (rows of the grid,) at one time, which joins the title."""
    fit = atlas.first_fitted(surface)
    rows, when = atlas.rows_at(atlas.grid_of(surface), time)
    tiling = atlas.tiling_of(fit.survey, atlas.grid_of(surface).table.iloc[rows])
    backdrop = atlas.backdrop_of(fit.survey, coast)
    title = ", ".join(filter(None, [title, when]))
    return draw_cells(tiling, values[rows], backdrop, scale=scale, label=label, title=title, ax=ax)


def difference(
    ensemble: Ensemble,
    first: str,
    second: str,
    *,
    time: object = None,
    coast: shapely.Geometry | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of one member's abundance less another's, over the largest such difference in any cell.

    Parameters
    ----------
    ensemble : Ensemble
        From `densurf.ensemble`.
    first, second : str
        The names of two of its members.
    time : optional
        Which time to show, where the grid has several. The default is the last.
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
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> flat = densurf.fit(survey, detection=detection)
    >>> fits = {"field": densurf.example_fit(), "flat": flat}
    >>> ax = densurf.plots.difference(densurf.ensemble(fits), "field", "flat")
    """
    require_kind("ensemble", ensemble, Ensemble)
    if first == second or not {first, second} <= set(ensemble.members):
        raise InputError(f"Name two different members of the ensemble, from: {', '.join(ensemble.members)}.")
    pair = Ensemble({name: ensemble.members[name] for name in (first, second)}, {first: 0.5, second: 0.5})
    values = pair.differences[first, second].to_numpy()
    scale = Scale("difference", -1, 1)
    title = f"{canvas.short(first, 18, 1)} less {canvas.short(second, 18, 1)}"
    return draw_surface(
        ensemble, values, time, coast, scale=scale, label="Scaled difference", title=title, ax=ax
    )
