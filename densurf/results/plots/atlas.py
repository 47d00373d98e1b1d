"""A survey's backdrop and cell outlines, worked out once for all of its maps."""

from dataclasses import dataclass, field
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import shapely

from densurf._support.errors import InputError
from densurf.inference.bootstrap.result import Bootstrap
from densurf.inference.ensemble import Ensemble, fit_of, fitted_of
from densurf.inference.seasons.season import Season
from densurf.model.fit import Fit
from densurf.model.fitted import Fitted
from densurf.model.grid import Grid
from densurf.results.plots.backdrop import Backdrop, points_of
from densurf.survey.survey import Survey
from densurf.survey.tiling import Tiling

Surface: TypeAlias = Fitted | Bootstrap | Ensemble


@dataclass
class _Sheets:
    backdrops: dict[shapely.Geometry | None, Backdrop] = field(default_factory=dict)
    tilings: list[Tiling] = field(default_factory=list)


_SHEETS: WeakKeyDictionary[Survey, _Sheets] = WeakKeyDictionary()


def backdrop_of(survey: Survey, coast: shapely.Geometry | None) -> Backdrop:
    if not isinstance(coast, shapely.Geometry | None):
        coast = survey.read_polygon(coast)
    known = _SHEETS.setdefault(survey, _Sheets()).backdrops
    if coast not in known:
        known[coast] = Backdrop.of(survey, coast)
    return known[coast]


def tiling_of(survey: Survey, cells: pd.DataFrame) -> Tiling:
    new = Tiling.of(cells, survey.units)
    known = _SHEETS.setdefault(survey, _Sheets()).tilings
    for tiling in known:
        if np.array_equal(tiling.centres, points_of(cells)):
            return tiling
    known.append(new)
    return new


def first_fit(surface: Surface | Season) -> Fit:
    """As `first_fitted`, for a figure that only a plain fit has."""
    return fit_of(first_fitted(surface))


def first_fitted(surface: Surface | Season) -> Fitted:
    """A fit that stands for the surface's survey, grid and response."""
    if isinstance(surface, Season):
        return surface.fit
    if not isinstance(surface, Surface):
        raise InputError(f"Give a fit, a bootstrap or an ensemble, and not a {type(surface).__name__}.")
    return fitted_of(next(iter(surface.members.values())) if isinstance(surface, Ensemble) else surface)


def grid_of(surface: Surface | Season) -> Grid:
    return surface.grid if isinstance(surface, Season) else first_fitted(surface).grid


def rows_at(grid: Grid, time: object) -> tuple[np.ndarray, str]:
    """The grid's rows at one time, by default the last, and that time's label or none."""
    if len(grid.table) == 0:
        raise InputError("The survey has no grid, so there is no surface to map. Give one to read_survey.")
    if time is None and not grid.times:
        return np.arange(len(grid.table)), ""
    position = grid.position(time=grid.times[-1] if time is None else time)
    return np.sort(grid.shares[[position]].indices), grid.times[position - 1 - len(grid.regions)]


def area_reading(survey: Survey) -> tuple[float, str]:
    """How many of the survey's units of area make the unit that is written, and that unit."""
    tables = ((survey.grid, "area"), (survey.strata, "Area"))
    whole = max((table[name].sum() for table, name in tables if table is not None), default=0)
    if survey.units.area == "m2" and whole > 1e7:
        return 1e6, "km²"
    return 1.0, survey.units.area.replace("2", "²") or "unit of area"


def counted_name(fit: Fitted) -> str:
    """What a fit's totals are totals of."""
    return fit.counted
