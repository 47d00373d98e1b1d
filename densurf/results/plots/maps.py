"""Maps of any values, on cells or at points."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path
from numpy.typing import ArrayLike

from densurf._support.errors import InputError, source_of, suggest
from densurf.results.plots import canvas
from densurf.results.plots.backdrop import Backdrop, points_of
from densurf.results.plots.scale import Scale
from densurf.survey.tiling import Tiling
from densurf.tables.columns import find_column

_MOST_OUTLINES = 4000
_PIXELS = 640

_OUTLINES: WeakKeyDictionary[Tiling, list[Path]] = WeakKeyDictionary()
"""A report draws the same cells twenty times."""


def cells(
    table: pd.DataFrame,
    values: str | ArrayLike,
    *,
    label: str | None = None,
    title: str = "",
    unit: str = "",
    crs: str | None = None,
    coast: shapely.Geometry | None = None,
    scale: Scale | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of any values on a grid's cells.

    Parameters
    ----------
    table : pandas.DataFrame
        The cells, centred at its `x` and `y`.
    values : str or array
        A column of the table, or a number for each row.
    label : str, optional
        That of the colour bar. The default is the column's name.
    title : str
        The heading. There is none by default.
    unit : str
        That of the coordinates.
    crs : str, optional
        Their plane, to show longitudes and latitudes at the edges.
    coast : shapely geometry, optional
        The land or the water. The side without the data is shaded.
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
    >>> ax = densurf.plots.cells(densurf.example_survey().grid, "depth", label="Depth (m)", unit="km")
    """
    numbers, label = _values(table, values, label)
    backdrop = Backdrop.around(points_of(table), unit, coast, crs)
    return draw_cells(
        Tiling.of(table[["x", "y"]]), numbers, backdrop, scale=scale, label=label, title=title, ax=ax
    )


def points(
    table: pd.DataFrame,
    values: str | ArrayLike,
    *,
    label: str | None = None,
    title: str = "",
    unit: str = "",
    crs: str | None = None,
    coast: shapely.Geometry | None = None,
    scale: Scale | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of any values, with a dot for each row.

    Parameters
    ----------
    table : pandas.DataFrame
        The places, at its `x` and `y`.
    values : str or array
        A column of the table, or a number for each row.
    label : str, optional
        That of the colour bar. The default is the column's name.
    title : str
        The heading. There is none by default.
    unit : str
        That of the coordinates.
    crs : str, optional
        Their plane, to show longitudes and latitudes at the edges.
    coast : shapely geometry, optional
        The land or the water. The side without the data is shaded.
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
    >>> ax = densurf.plots.points(densurf.example_survey().segments, "depth", unit="km")
    """
    numbers, label = _values(table, values, label)
    backdrop = Backdrop.around(points_of(table), unit, coast, crs)
    return draw_points(points_of(table), numbers, backdrop, scale=scale, label=label, title=title, ax=ax)


def _values(table: pd.DataFrame, values: str | ArrayLike, label: str | None) -> tuple[np.ndarray, str]:
    if isinstance(values, str):
        values = find_column(table, values) or values
    for name in ("x", "y", *([values] if isinstance(values, str) else [])):
        if name not in table:
            raise InputError(f"{source_of(table)}: it has no column '{name}' to map. {suggest(name, table)}")
    try:
        numbers = np.asarray(table[values] if isinstance(values, str) else values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("The values to map are not numbers. Give a numeric column or array.") from None
    placed = np.isfinite(points_of(table)).all(axis=1).sum()
    if numbers.shape != (len(table),) or not 0 < placed == len(table):
        raise InputError(
            f"A map needs a row or more, each with x, y and one value, but there are {len(table):,} rows, "
            f"{placed:,} places, and values of shape {numbers.shape}."
        )
    return numbers, label if label is not None else values if isinstance(values, str) else ""


def draw_cells(
    tiling: Tiling,
    values: ArrayLike,
    backdrop: Backdrop,
    *,
    scale: Scale | None = None,
    label: str = "",
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Colour each cell by its value (cells,). An unknown value is grey."""
    ax = backdrop.axes(ax, title)
    scale = scale or Scale.over([values])
    fill_cells(ax, tiling, scale.paint(values), backdrop)
    scale.draw(ax, label, values)
    return ax


def fill_cells(ax: Axes, tiling: Tiling, colours: np.ndarray, backdrop: Backdrop) -> None:
    """Paint cells in `colours` (cells, 4): as polygons, or where they are too many for that, as an image."""
    if len(tiling) <= _MOST_OUTLINES:
        if tiling not in _OUTLINES:
            corners, owners = shapely.get_coordinates(tiling.polygons, return_index=True)
            rings = np.split(corners, np.flatnonzero(np.diff(owners)) + 1)
            _OUTLINES[tiling] = [Path(ring, closed=True) for ring in rings]
        cells = PathCollection(
            _OUTLINES[tiling], facecolors=colours, edgecolors="face", linewidths=0.5, zorder=1, snap=False
        )
        cells.set_rasterized(len(tiling) > canvas.MANY)
        ax.add_collection(cells, autolim=False)
        return
    west, south, east, north = backdrop.bounds
    held = tiling.image(backdrop.bounds, _PIXELS)
    image = np.where(held[..., None] >= 0, np.round(255 * colours[held]), 0).astype(np.uint8)
    ax.imshow(image, extent=(west, east, south, north), origin="lower", interpolation="none", zorder=1)


def draw_points(
    points: np.ndarray,
    values: ArrayLike,
    backdrop: Backdrop,
    *,
    scale: Scale | None = None,
    label: str = "",
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Colour each of `points` (points, 2) by its value (points,), with the largest on top."""
    ax = backdrop.axes(ax, title)
    scale = scale or Scale.over([values])
    shown = np.asarray(values, dtype=float)
    order = np.argsort(np.nan_to_num(np.abs(shown)))
    ax.scatter(
        points[order, 0],
        points[order, 1],
        c=scale.paint(shown[order]),
        s=float(np.clip(9000 / len(points), 3, 30)),
        edgecolors=canvas.GREY,
        linewidths=0.2 if len(points) < 1500 else 0,
        rasterized=len(points) > canvas.MANY,
        zorder=3,
    )
    scale.draw(ax, label, values)
    return ax
