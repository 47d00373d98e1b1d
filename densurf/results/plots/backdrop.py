"""What every map of a survey shares: its extent, coast, graticule and scale bar."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator

from densurf._support.errors import InputError
from densurf.results.plots import canvas
from densurf.survey.survey import Survey
from densurf.survey.tiling import Tiling
from densurf.tables import projection

_LAND, _SHORE = "#e9e4d8", "#6f6a5e"
_SHAPES = (0.45, 1.25)
"""The least and the greatest ratio of a map's height to its width."""


def located(table: pd.DataFrame | None) -> bool:
    return table is not None and len(table) > 0 and {"x", "y"} <= set(table.columns)


def points_of(table: pd.DataFrame) -> np.ndarray:
    return table[["x", "y"]].to_numpy(float)


@dataclass(frozen=True, eq=False)
class Backdrop:
    """`bounds` are (west, south, east, north) in `unit`.

    `inhabited` says whether the data lie inside `coast`. The side that they do not lie on is shaded, and
    where they all but wholly keep off it, it `covers` the parts of cells that overhang it.
    """

    bounds: tuple[float, float, float, float]
    unit: str
    coast: shapely.Geometry | None = None
    inhabited: bool = False
    crs: str | None = None
    covers: bool = False

    @classmethod
    def of(cls, survey: Survey, coast: shapely.Geometry | None = None) -> "Backdrop":
        tables = [table for table in (survey.segments, survey.grid) if table is not None and located(table)]
        if not tables:
            raise InputError("The survey has no coordinates to map. Give x and y, or longitude and latitude.")
        points = np.vstack([points_of(table) for table in tables])
        if survey.grid is not None and located(survey.grid):
            cells = Tiling.of(survey.grid, survey.units)
            half = np.sqrt(np.nan_to_num(np.median(cells.areas))) / 2
            points = np.vstack([points, cells.centres.min(axis=0) - half, cells.centres.max(axis=0) + half])
        return cls.around(points, survey.units.coordinates, coast, survey.crs)

    @classmethod
    def around(
        cls, points: np.ndarray, unit: str = "", coast: shapely.Geometry | None = None, crs: str | None = None
    ) -> "Backdrop":
        """The extent of points (points, 2), with room for the cells about them and for the scale bar."""
        points = points[np.isfinite(points).all(axis=1)]
        low, high = points.min(axis=0), points.max(axis=0)
        span = float((high - low).max()) or 1.0
        margin = span * max(0.04, 0.7 / np.sqrt(len(points)))
        low = low - margin - [0, 0.07 * span]
        high = high + margin
        width, height = high - low
        half = np.array([max(width, height / _SHAPES[1]), max(height, width * _SHAPES[0])]) / 2
        (west, south), (east, north) = (low + high) / 2 - half, (low + high) / 2 + half
        sample = points[:: max(len(points) // 2000, 1)]
        inside = 0.0 if coast is None else float(shapely.contains_xy(coast, *sample.T).mean())
        return cls((west, south, east, north), unit, coast, inside > 0.5, crs, min(inside, 1 - inside) < 0.03)

    def size(self, width: float = canvas.PANEL[0]) -> tuple[float, float]:
        """The inches of a figure that fits the map, its title and its key."""
        west, south, east, north = self.bounds
        return width, 1.05 + (width - 0.55) * (north - south) / (east - west)

    def axes(self, ax: Axes | None = None, title: str = "") -> Axes:
        """An empty map, on the given axes or on new ones of its own shape."""
        west, south, east, north = self.bounds
        ax = canvas.axes_for(ax, self.size())
        ax.set(xlim=(west, east), ylim=(south, north), aspect="equal")
        ax.spines[:].set_visible(True)
        ax.tick_params(labelsize="small", length=2)
        canvas.label(ax, title=title)
        for path, colour in self._land:
            ax.add_artist(PathPatch(path, fc=colour, ec=_SHORE, lw=0.45, zorder=2 if self.covers else 0.2))
            if not self.covers:
                ax.add_artist(PathPatch(path, fill=False, ec=_SHORE, lw=0.45, zorder=2))
        self._mark_position(ax)
        self._draw_scale_bar(ax)
        return ax

    @cached_property
    def _land(self) -> list[tuple[Path, str]]:
        """Outlines and their fills. Round a habitat that closes within the map may be land or open sea."""
        if self.coast is None:
            return []
        width = self.bounds[2] - self.bounds[0]
        view = shapely.box(*self.bounds).buffer(width / 20, join_style="mitre")
        land = view.difference(self.coast) if self.inhabited else view.intersection(self.coast)
        parts = shapely.get_parts(land.simplify(width / 900))
        parts = parts[shapely.area(parts) > (width / 500) ** 2]
        unknown = shapely.intersects(parts, view.exterior) & (self.inhabited and view.contains(self.coast))
        groups = ((parts[unknown], "white"), (parts[~unknown], _LAND))
        return [(_path(group), colour) for group, colour in groups if len(group)]

    def _mark_position(self, ax: Axes) -> None:
        if self._graticule is None:
            factor, unit = self._reading
            for axis, name in ((ax.xaxis, "x"), (ax.yaxis, "y")):
                axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
                axis.set_major_formatter(FuncFormatter(lambda at, _: f"{round(at * factor, 9) + 0.0:,.10g}"))
                axis.set_label_text(f"{name} ({unit})" if unit else name, size="small", **canvas.LITERAL)
                axis.labelpad = 1
            return
        lines, (across, up) = self._graticule
        ax.add_collection(
            LineCollection(lines, colors="#77818a50", linewidths=0.4, zorder=2.1), autolim=False
        )
        ax.set_xticks(list(across), list(across.values()))
        ax.set_yticks(list(up), list(up.values()))

    @cached_property
    def _graticule(self) -> tuple[list[np.ndarray], list[dict[float, str]]] | None:
        """Meridians and parallels, and where they cross the bottom and left edges. None about a pole."""
        if self.crs is None:
            return None
        west, south, east, north = self.bounds
        x, y = np.meshgrid(np.linspace(west, east, 41), np.linspace(south, north, 41))
        degrees = projection.transform(np.column_stack([x.ravel(), y.ravel()]), self.crs, projection.DEGREES)
        if not np.isfinite(degrees).all():
            return None
        middle = degrees[len(degrees) // 2, 0]
        degrees[:, 0] = (degrees[:, 0] - middle + 180) % 360 - 180 + middle
        longitude, latitude = degrees.T.reshape(2, *x.shape)
        edges = ((longitude[0], x[0], "EW"), (latitude[:, 0], y[:, 0], "NS"))
        if np.ptp(longitude) > 170 or any((np.diff(edge) <= 0).any() for edge, _, _ in edges):
            return None
        lines, crossings = [], []
        sweep = np.linspace(degrees.min(axis=0), degrees.max(axis=0), 30)
        for axis, (edge, along, signs) in enumerate(edges):
            levels = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(*sweep[[0, -1], axis]))
            for level in levels[(levels > sweep[0, axis]) & (levels < sweep[-1, axis])]:
                line = np.where(np.arange(2) == axis, level, sweep)
                lines.append(projection.transform(line, projection.DEGREES, self.crs))
            crossing = levels[(levels > edge[0]) & (levels < edge[-1])]
            crossings.append({float(np.interp(at, edge, along)): _degrees(at, signs) for at in crossing})
        return lines, crossings

    @property
    def _reading(self) -> tuple[float, str]:
        """The factor to the unit in which lengths are written, and that unit."""
        wide = self.unit == "m" and self.bounds[2] - self.bounds[0] > 5000
        return (1e-3, "km") if wide else (1.0, self.unit)

    def _draw_scale_bar(self, ax: Axes) -> None:
        west, south, east, north = self.bounds
        factor, unit = self._reading
        longest = 0.3 * (east - west) * factor
        power = 10 ** np.floor(np.log10(longest))
        length = max(step * power for step in (1, 2, 5) if step * power <= longest * (1 + 1e-9))
        start = west + 0.04 * (east - west)
        level = south + 0.04 * max(east - west, north - south)
        end = start + length / factor
        ax.plot([start, end], [level] * 2, color=canvas.INK, lw=2, solid_capstyle="butt", gid="scale_bar")
        words = f"{canvas.tick_text(length)} {unit}"
        ax.annotate(
            words,
            (end, level),
            (3, 0),
            textcoords="offset points",
            va="center",
            size="small",
            **canvas.LITERAL,
        )


def _degrees(value: float, signs: str) -> str:
    value = round((value + 180) % 360 - 180, 8)
    return f"{abs(value):.8g}°{'' if value in (0, -180) else signs[int(value < 0)]}"


def _path(polygons: np.ndarray) -> Path:
    # A hole is left unfilled only if it winds against its shell, as normalised rings do.
    rings = shapely.get_rings(shapely.normalize(polygons))
    return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))
