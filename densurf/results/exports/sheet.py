"""What an export writes: the cells' estimates, and where on Earth they lie."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from densurf._support.errors import InputError
from densurf.inference.bootstrap.result import Bootstrap
from densurf.inference.ensemble import Ensemble, fitted_of
from densurf.inference.seasons.season import Season
from densurf.model.fitted import Fitted
from densurf.model.grid import Grid
from densurf.results.record import Results
from densurf.survey.survey import Survey
from densurf.survey.tiling import Tiling
from densurf.tables import projection

Source: TypeAlias = Results | Fitted | Bootstrap | Ensemble | Season


@dataclass(frozen=True, eq=False)
class Sheet:
    """`table` has the rows of `grid`, and `abundance`, `density` and `cv` with each of `suffixes`."""

    table: pd.DataFrame
    suffixes: tuple[str, ...]
    grid: Grid
    survey: Survey
    title: str = ""

    @classmethod
    def of(cls, source: Source) -> "Sheet":
        if not isinstance(source, Source):
            raise InputError(
                f"Export results, a fit, a bootstrap, an ensemble or a season, "
                f"and not a {type(source).__name__}."
            )
        if isinstance(source, Season):
            return cls(source.cells, ("",), source.grid, source.fit.survey)
        members = source.models if isinstance(source, Results) else getattr(source, "members", {"": source})
        fits = [fitted_of(member) for member in members.values()]
        if not fits or fits[0].survey.grid is None:
            raise InputError("There are no cells to export. They need a grid, and a model that converged.")
        if len({fit.grid.time_column for fit in fits}) > 1:
            raise InputError("The models repeat the grid over different times. Export one model at a time.")
        table = source.cells
        grid = fits[0].grid
        survey = fits[0].survey
        if not isinstance(source, Results):
            return cls(table, ("",), grid, survey)
        led = source.ensemble is not None or len(members) == 1
        return cls(table, (*[""] * led, *(f"_{name}" for name in members)), grid, survey, source.title)

    @property
    def layers(self) -> dict[str, np.ndarray]:
        """The rows at each time. Without times there is one layer, with no name."""
        if not self.grid.times:
            return {"": np.arange(len(self.table))}
        return {time: self.grid.shares[[self.grid.position(time=time)]].indices for time in self.grid.times}

    def placements(self, crs: Any = None) -> list[tuple[Tiling, str | None]]:
        """The cells in each system that they are known in, the best first. None is an unknown system."""
        table = self.grid.table
        found = list[tuple[Tiling, str | None]]()
        plane = self._plane(crs)
        if plane is not None:
            found.append((Tiling.of(table, self.survey.units), plane))
        if {"longitude", "latitude"} <= set(table.columns):
            degrees = table[["longitude", "latitude"]].to_numpy(float, copy=True)
            if np.isfinite(degrees).all() and projection.could_be_degrees(degrees):
                if np.ptp(degrees[:, 0] % 360) < np.ptp(degrees[:, 0]) - 1e-6:
                    degrees[:, 0] %= 360  # A grid across the antimeridian stays in one piece.
                found.append((Tiling(degrees, np.full(len(table), np.nan)), projection.DEGREES))
        return found or [(Tiling.of(table, self.survey.units), None)]

    def _plane(self, crs: Any) -> str | None:
        own = self.survey.crs
        if crs is None:
            return own
        given = projection.crs_text(crs)
        if projection.is_geographic(given):
            raise InputError("crs: it says what x and y are in, so it must be a projected system.")
        if unit := self.survey.units.coordinates:
            given = projection.in_unit(given, unit)
        if own is not None and not projection.is_same_plane(own, given):
            raise InputError(
                "crs: the survey already has another. Leave it out, and reproject the file in a GIS."
            )
        return given


def distinct(names: list[str]) -> list[str]:
    """Names that differ in more than case, as the formats need. A repeat gets a number."""
    taken: dict[str, str] = {}
    for name in names:
        candidates = (name if count == 1 else f"{name}_{count}" for count in range(1, len(names) + 2))
        free = next(each for each in candidates if each.casefold() not in taken)
        taken[free.casefold()] = free
    return list(taken.values())
