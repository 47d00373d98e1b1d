"""Maps of what a fit stands on: the effort, the sightings and the mesh."""

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError, suggest
from densurf.bases.field import Field
from densurf.bases.mesh import Mesh
from densurf.bases.traits import innermost, traits
from densurf.distance.counts import Counts
from densurf.distance.platforms import AnyDetection
from densurf.inference.ensemble import Member
from densurf.model.fit import Fit
from densurf.results.plots import atlas, canvas
from densurf.results.plots.backdrop import Backdrop, located, points_of
from densurf.results.plots.maps import fill_cells
from densurf.survey.survey import Survey

_STUDY_AREA = "#e3edf5"
_LARGEST_CIRCLE = 170.0


def effort(
    survey: Survey,
    detection: AnyDetection | None = None,
    *,
    title: str = "",
    coast: shapely.Geometry | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of the grid and the segments, with a circle on each in proportion to what it counted.

    Parameters
    ----------
    survey : Survey
        Its segments need coordinates.
    detection : Detection, optional
        Count only the sightings within this function's truncation.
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
    >>> ax = densurf.plots.effort(densurf.example_survey())
    """
    require_kind("survey", survey, Survey)
    require_kind("detection", detection, AnyDetection | None)
    if not located(survey.segments):
        raise InputError("The segments have no coordinates to map. Give x and y, or longitude and latitude.")
    backdrop = atlas.backdrop_of(survey, coast)
    places = points_of(survey.segments)
    ax = backdrop.axes(ax, title)
    if survey.grid is not None and located(survey.grid):
        tiling = atlas.tiling_of(survey, survey.grid.drop_duplicates(["x", "y"]))
        fill_cells(ax, tiling, np.tile(to_rgba(_STUDY_AREA), (len(tiling), 1)), backdrop)
    many = len(places) > canvas.MANY
    if survey.transect == "line" and survey.units.effort and survey.units.coordinates:
        ax.plot(*_tracks(survey).T, color=canvas.GREY, linewidth=0.6, zorder=2.6, rasterized=many)
    ax.scatter(
        places[:, 0],
        places[:, 1],
        s=np.clip(1000 / len(places), 1.2, 5),
        c=canvas.GREY,
        linewidths=0,
        zorder=2.6,
        rasterized=many,
    )
    _draw_counts(ax, places, _counts(survey, detection))
    return ax


def _counts(survey: Survey, detection: AnyDetection | None) -> np.ndarray:
    if survey.response is not None:
        return survey.segments[survey.response].to_numpy(float)
    if survey.observations is None:
        return np.zeros(len(survey.segments))
    seen = Counts(survey, detection, {}, "individuals").sightings
    return np.bincount(seen["segment"].to_numpy(int), seen["size"].to_numpy(float), len(survey.segments))


def _tracks(survey: Survey) -> np.ndarray:
    """The segments' centres, with NaN between any two that do not follow on along one transect."""
    segments, units = survey.segments, survey.units
    places = points_of(segments)
    lengths = segments["Effort"].to_numpy(float) * units.metres("effort") / units.metres("coordinates")
    apart = np.linalg.norm(np.diff(places, axis=0), axis=1) > 0.6 * (lengths[1:] + lengths[:-1])
    apart |= np.diff(pd.factorize(segments["Transect.Label"])[0]) != 0
    return np.insert(places, np.flatnonzero(apart) + 1, np.nan, axis=0)


def _draw_counts(ax: Axes, places: np.ndarray, counts: np.ndarray) -> None:
    order = np.argsort(-counts)[: np.count_nonzero(counts > 0)]
    if len(order) == 0:
        return
    most = counts[order[0]]
    size = _LARGEST_CIRCLE * min(1.0, np.sqrt(40 * most / counts[order].sum())) / most
    fill = to_rgba(canvas.ORANGE, 0.4)
    ax.scatter(
        places[order, 0],
        places[order, 1],
        s=size * counts[order],
        facecolors=[fill],
        edgecolors=canvas.ORANGE,
        linewidths=0.5,
        zorder=3,
        rasterized=len(order) > canvas.MANY,
    )
    marks = {float(f"{most * share:.1g}") for share in (0.03, 0.25, 0.9)}
    levels = sorted(mark for mark in marks if mark >= min(counts[order[-1]], max(marks)))
    style = {"marker": "o", "ls": "", "mfc": fill, "mec": canvas.ORANGE, "mew": 0.5}
    circles = [Line2D([], [], ms=np.sqrt(size * level), **style) for level in levels]  # type: ignore[arg-type]
    names = [canvas.tick_text(level) for level in levels]
    canvas.legend_below(
        ax, [Line2D([], [], color=canvas.GREY, marker=".", ms=3, lw=0.6), *circles], ["Effort", *names]
    )


def meshes_of(fit: Fit) -> dict[str, tuple[Mesh, np.ndarray]]:
    """Each term's mesh in space, and which of its triangles (triangles,) are a barrier."""
    found = {}
    predictor = fit.problem.predictor
    for label, term in zip(predictor.labels, predictor.terms, strict=True):
        if (own := traits(term).mesh) is None or [n.casefold() for n in term.on[:2]] != ["x", "y"]:
            continue
        field = innermost(term)
        ranges = field.relative_range if isinstance(field, Field) else None
        found[label] = own, np.zeros(len(own.triangles), dtype=bool) if ranges is None else ranges < 1
    return found


def mesh(
    fit: Member,
    term: str | None = None,
    *,
    title: str = "",
    coast: shapely.Geometry | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A term's mesh, with the segments. A barrier's triangles are dark.

    Parameters
    ----------
    fit : Fit or Bootstrap
        The model.
    term : str, optional
        A label in `Fit.terms`. The default is the first term that has a mesh.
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
    >>> ax = densurf.plots.mesh(densurf.example_fit())
    """
    fit = atlas.first_fit(fit)
    meshes = meshes_of(fit)
    survey = fit.survey
    if not meshes:
        raise InputError("The model has no mesh in x and y. An spde or a barrier term has one.")
    if term is not None and term not in meshes:
        raise InputError(f"The model has no mesh for '{term}'. {suggest(term, meshes)}")
    drawn, barrier = meshes[term or next(iter(meshes))]
    near = atlas.backdrop_of(survey, coast)
    # Past the data, a polygon of water ends where its file does, which is not a coast.
    shown = None if near.inhabited else near.coast
    ax = Backdrop.around(drawn.nodes, near.unit, shown, near.crs).axes(ax, title)
    triangles = PolyCollection(
        list(drawn.corners),
        facecolors=np.where(barrier[:, None], to_rgba("#b9ae95"), to_rgba("white", 0)),
        edgecolors=canvas.BLUE,
        linewidths=0.3 if len(barrier) < 3000 else 0.12,
        zorder=1,
        rasterized=len(barrier) > canvas.MANY,
    )
    ax.add_collection(triangles, autolim=False)
    places = points_of(survey.segments)
    ax.scatter(
        places[:, 0],
        places[:, 1],
        s=1.5,
        c=canvas.ORANGE,
        linewidths=0,
        zorder=3,
        rasterized=len(places) > canvas.MANY,
    )
    handles = [
        Line2D([], [], color=canvas.BLUE, lw=0.6),
        Line2D([], [], color=canvas.ORANGE, marker=".", ls=""),
    ]
    canvas.legend_below(ax, handles, [f"{len(drawn.nodes):,} nodes", "Segments"])
    return ax
