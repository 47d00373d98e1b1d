"""The area of a study: its outline, its grid and its plane."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from densurf._support.errors import InputError, announce, source_of
from densurf.survey.coordinates import POSITIONS
from densurf.survey.grid import GRID_COLUMNS, read_new_grid
from densurf.survey.polygons import Outline
from densurf.survey.prepare.grids import make_grid
from densurf.survey.prepare.plane import Plane
from densurf.survey.survey import Survey
from densurf.tables.columns import as_labels, find_column, label_of
from densurf.tables.findings import Findings
from densurf.tables.read import read_table
from densurf.tables.source import TableSource

_CELLS = 500
_FINER = 3
_AREA_SLACK = 0.05


class Region:
    """Where the animals live.

    Parameters
    ----------
    outline : polygon, optional
        A file, a table or list of vertices, or a shapely geometry. Holes are islands, and degrees are
        projected. Generated designs, barrier fields and contests need it; real `Effort` does not.
    spacing : float, optional
        The width of the grid's square cells, in the unit of the coordinates. By default about 500 fit.
    grid : table or path, optional
        Cells of your own, in place of `spacing`. Generated segments take the nearest cell's covariates.
    units : str or dict, optional
        As for `densurf.read_survey`. A unit that is left out is that of the coordinates.
    crs : optional
        The plane to work in, as anything that pyproj takes. Without it, degrees are projected to an
        equal-area plane centred on the data.
    like : Survey, optional
        A real survey, whose units and plane the region takes, and its grid if no other is asked for.
    time : str, optional
        The grid's column of times, if it has its cells again for each, as when a covariate changes.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> square = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], spacing=2, units="km")
    >>> surveyed = sim.Region(like=densurf.example_survey())
    """

    def __init__(
        self,
        outline: Any = None,
        *,
        spacing: float | None = None,
        grid: TableSource | None = None,
        units: str | Mapping[str, str] | None = None,
        crs: Any = None,
        like: Survey | None = None,
        time: str | None = None,
    ) -> None:
        if spacing is not None and (grid is not None or outline is None):
            raise InputError(
                "A region's `spacing` cuts its `outline` into a grid. Give those two, or a grid."
            )
        plane = Plane.of(like, units, crs)
        extent = None
        if outline is None and like is None and grid is not None:
            plane, extent = plane.shapes_of(read_table(grid, role="grid", names=GRID_COLUMNS), Findings())
        self.plane, self.polygon = _placed(outline, plane, like)
        self._spacing = spacing
        if grid is not None and like is not None:
            self.grid = like.read_grid(grid)
        elif grid is None and spacing is None and like is not None and like.grid is not None:
            self.grid = like.grid
        elif grid is not None:
            shapes = extent if self.polygon is None else self.polygon
            corners = pd.DataFrame(shapely.get_coordinates(shapes), columns=["x", "y"])
            self.grid, warnings = read_new_grid(grid, corners, self.plane.units, self.plane.crs, None)
            announce(warnings)
        elif self.polygon is None:
            raise InputError("A region needs an `outline`, a `grid`, or a survey that has a grid.")
        else:
            self._spacing = float(np.sqrt(self.polygon.area / _CELLS)) if spacing is None else spacing
            self.grid = self._cut(self._spacing)
        self._all_times = self.grid
        if time is not None and (header := find_column(self.grid, time)) is not None:
            self.grid = self.grid[self.grid[header] == self.grid[header].iloc[0]]
        self._check_grid()

    def at(self, column: str, time: object) -> "Region":
        """The region at one time, which its cells have in `column`."""
        region = copy.copy(self)
        grid = self._all_times
        if (header := find_column(grid, column)) is None:
            region.grid = grid.assign(**{column: time})
            region.patches = self.patches.assign(**{column: time})
            return region
        region.grid = grid[as_labels(grid[header]) == label_of(time)]
        if region.grid.empty:
            raise InputError(
                f"{source_of(grid)}: no cell has '{header}' = {label_of(time)}, which is one of the fit's "
                "times. Give the cells for each time, or leave that column out."
            )
        for cached in ("patches", "_tree"):
            vars(region).pop(cached, None)
        return region

    @property
    def area(self) -> float:
        return float(self.grid["area"].sum())

    @cached_property
    def patches(self) -> pd.DataFrame:
        """Small parts of the cells, each with its `cell`, over which the true density is summed.

        So the truth does not share an estimator's error of summing at cells' centres. A grid that was given
        has no known shapes, and is its own patches.
        """
        if self._spacing is None:
            return self.grid.assign(cell=np.arange(len(self.grid)))
        fine = self._cut(self._spacing / _FINER)
        points, centres = fine[["x", "y"]].to_numpy(), self.grid[["x", "y"]].to_numpy()
        # A cell is the nearest within the same square: at a coast, the nearest of all may be next door.
        apart = 10 * self._spacing
        tree = KDTree(np.hstack([centres, apart * (centres // self._spacing)]))
        return fine.assign(cell=tree.query(np.hstack([points, apart * (points // self._spacing)]))[1])

    def located(self, points: np.ndarray) -> pd.DataFrame:
        """A table of `points` (rows, 2), with the covariates of the nearest cells."""
        table = pd.DataFrame(points, columns=["x", "y"])
        covariates = self.grid.drop(columns=[*POSITIONS, "area", "geometry"], errors="ignore")
        if covariates.shape[1]:
            table = table.join(covariates.iloc[self._tree.query(points)[1]].reset_index(drop=True))
        table.attrs = {"source": "the simulated segments", "crs": self.plane.crs}
        return table

    def outline(self, purpose: str) -> shapely.Geometry:
        if self.polygon is None:
            raise InputError(f"{purpose} needs the region's polygon. Give the region an `outline`.")
        return self.polygon

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.grid[["x", "y"]].to_numpy(float))

    def _cut(self, spacing: float) -> pd.DataFrame:
        like = self.plane.stamp(pd.DataFrame(shapely.get_coordinates(self.polygon), columns=["x", "y"]))
        grid = make_grid(self.polygon, spacing=spacing, shape="square", like=like)
        grid.attrs["source"] = "the region's grid"
        return grid[["x", "y", "area"]]

    def _check_grid(self) -> None:
        if not {"x", "y"} <= set(self.grid):
            raise InputError(f"{source_of(self.grid)}: a study needs each cell's x and y. Add them.")
        if self.grid.duplicated(["x", "y"]).mean() >= 0.5:
            raise InputError(
                f"{source_of(self.grid)}: the cells repeat, as for several times, and a study has one. Give "
                "the region a `grid` with each cell once or, for a fit over time, give its `time`."
            )
        if self.polygon is None or self._spacing is not None:
            return
        enclosed = float(self._cut(float(np.sqrt(self.polygon.area / 100)))["area"].sum())
        if abs(self.area / enclosed - 1) > _AREA_SLACK:
            raise InputError(
                f"{source_of(self.grid)}: its cells add up to {self.area:,.6g} {self.plane.units.area}, and "
                f"the region's outline encloses {enclosed:,.6g}, so designs and totals would cover different "
                "places. Give the grid's own outline, or a `spacing` to make a new grid."
            )


def _placed(outline: Any, plane: Plane, like: Survey | None) -> tuple[Plane, shapely.Geometry | None]:
    """The plane, with every unit settled, and the outline on it."""
    if isinstance(outline, list | tuple | np.ndarray):
        try:
            outline = pd.DataFrame(np.asarray(outline, dtype=float), columns=["x", "y"])
        except (TypeError, ValueError):
            raise InputError("A region's vertices are pairs, as in [[0, 0], [10, 0], [5, 8]].") from None
    polygon = None
    if outline is not None and like is not None:
        polygon = like.read_polygon(outline)
    elif outline is not None:
        shapes = Outline.read(outline, "outline")
        plane = plane.around(shapes.polygons, shapes.crs)
        polygon = shapes.on(plane.crs)
    units = plane.units
    length = units.coordinates
    defaults = {"effort": length, "distance": length, "area": length and f"{length}2"}
    units = replace(units, **{name: getattr(units, name) or unit for name, unit in defaults.items()})
    return Plane(plane.crs, units), polygon
