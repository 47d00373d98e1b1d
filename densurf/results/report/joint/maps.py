"""A joint report's maps: each source's data, and each quantity's surface."""

from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from densurf._support.errors import InputError
from densurf.joint.result import JointFit
from densurf.results.contents import Contents
from densurf.results.plots import atlas, canvas, surfaces
from densurf.results.plots.backdrop import Backdrop, located, points_of
from densurf.results.plots.scale import Scale
from densurf.results.report.maps import scale_note
from densurf.results.report.page import Page

_MOST_TIMES = 6
_MOST_SURFACES = 4
_LARGEST_DOT = 120.0
_FEWEST_CELLS = 4


def backdrop_for(results: Contents, places: pd.DataFrame) -> Backdrop:
    """That of the surfaces, where they have one and it holds the places."""
    survey, points = results.survey, points_of(places)
    if located(survey.grid):
        backdrop = atlas.backdrop_of(survey, results.coast)
        if np.all((points >= backdrop.bounds[:2]) & (points <= backdrop.bounds[2:])):
            return backdrop
    return Backdrop.around(points, survey.units.coordinates, results.coast, survey.crs)


def write(page: Page, results: Contents) -> None:
    places = {name: table for each in results.analyses.values() for name, table in each.places.items()}
    quantities = _mapped(next(iter(results.joint_fits.values())))
    if not (places or quantities):
        return
    page.section("Maps")
    families = dict(
        pair for each in results.analyses.values() for pair in each.sources[["source", "family"]].to_numpy()
    )
    caption = (
        "Each source's data, summed over any times, or averaged if Gaussian. Grey dots are where it looked, "
        "and a circle's area is in proportion to the response there."
    )
    page.figures(
        (_data(name, table, families[name], backdrop_for(results, table)) for name, table in places.items()),
        caption,
    )
    for quantity in quantities:
        fits = {name: fit.select(quantity) for name, fit in results.joint_fits.items()}
        times = next(iter(fits.values())).grid.times
        panels: list[tuple[JointFit, str | None, str]]
        if len(times) > 1:  # The times are the first model's.
            fit = next(iter(fits.values()))
            chosen = np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))
            panels = [(fit, times[at], str(fit.grid.time_column)) for at in chosen]
            which = f", from {next(iter(fits))}" * (len(fits) > 1)
        else:
            panels, which = [(fit, None, name * (len(fits) > 1)) for name, fit in fits.items()], ""
        scale = Scale.over([surfaces.densities(fit) for fit, _, _ in panels])
        drawn = (
            _titled(surfaces.density(f, time=t, coast=results.coast, scale=scale), n, t) for f, t, n in panels
        )
        page.figures(drawn, f"The estimate of {quantity}{which}.{scale_note(scale)}")
        if quantity == quantities[0]:
            scale = Scale.over([fit.cells["cv"] for fit, _, _ in panels], "spread")
            drawn = (
                _titled(surfaces.cv(f, time=t, coast=results.coast, scale=scale), n, t) for f, t, n in panels
            )
            page.figures(drawn, f"The CV of {quantity} in each cell{which}.{scale_note(scale)}")


def _mapped(fit: JointFit) -> list[str]:
    """The quantities that make a surface, less any whose cells are a multiple of another's."""
    shapes: dict[str, np.ndarray] = {}
    for name, each in fit.quantities.items():
        with suppress(InputError):
            table, values = fit.select(name).grid.table, each.cells["estimate"].to_numpy()
            if not (located(table) and len(table) >= _FEWEST_CELLS and (values >= 0).all() and values.any()):
                continue
            shape = values / values.max()
            if not any(len(other) == len(shape) and np.allclose(other, shape) for other in shapes.values()):
                shapes[name] = shape
    return list(shapes)[:_MOST_SURFACES]


def _titled(ax: Axes, name: str, time: str | None) -> Axes:
    title = " ".join(filter(None, [name, time]))
    canvas.label(ax, title=title, x=ax.get_xlabel(), y=ax.get_ylabel())
    return ax


def _data(name: str, places: pd.DataFrame, family: str, backdrop: Backdrop) -> Axes:
    ax = backdrop.axes(None, name)
    sums = places.groupby(["x", "y"], as_index=False).agg("mean" if family == "gaussian" else "sum")
    many = len(sums) > canvas.MANY
    ax.scatter(
        sums["x"], sums["y"], s=0.4 if many else 2, c=canvas.GREY, linewidths=0, rasterized=many, zorder=3
    )
    seen = sums[sums["observed"] > 0]
    sizes = _LARGEST_DOT * seen["observed"] / max(seen["observed"].max(), 4)
    ax.scatter(
        seen["x"], seen["y"], s=sizes, c=canvas.ORANGE, alpha=0.6, linewidths=0, rasterized=many, zorder=4
    )
    return ax
