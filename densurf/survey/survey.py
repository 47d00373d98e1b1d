"""A survey's checked tables."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from densurf._support.display import printable
from densurf._support.errors import InputError, announce
from densurf._support.state import State
from densurf.survey.account import effort_line, response_line, sightings_line, unused_line
from densurf.survey.grid import read_new_grid
from densurf.survey.reading import Reading
from densurf.tables.source import TableSource
from densurf.tables.units import Units

if TYPE_CHECKING:
    import shapely

Transect: TypeAlias = Literal["line", "point", "plot"]


@dataclass(frozen=True, eq=False)
class Survey:
    """Checked tables, in their declared units, with dsm's and Distance's column names.

    Make one with `densurf.read_survey`. A table's index holds its row numbers in the file and
    `attrs["source"]` the file's name. Numbers are float64, labels are text, and other text is categorical.

    Attributes
    ----------
    segments : pandas.DataFrame
        One row a sampling unit: `Sample.Label`; `Transect.Label`, the unit of resampling and of the
        encounter-rate variance, unique within the stratum `Region.Label`; `Effort` (the length of a line, or
        the visits to a point) or `area` (plots); `x` and `y` where known; and covariates.
    observations : pandas.DataFrame or None
        One row a sighting, all of which inform the detection function: `object`, `distance` (or `distbegin`
        and `distend`), `size`, covariates, and `segment`. That is the position in `segments` of the unit that
        counts it, or -1 where it is not counted.
    grid : pandas.DataFrame or None
        One row a cell: `x`, `y`, `area` and covariates.
    strata : pandas.DataFrame or None
        `Region.Label` and `Area`, which is NaN where none is known.
    transect : {"line", "point", "plot"}
        The kind of sampling unit.
    units : Units
        Those of `coordinates`, `effort`, `distance` and `area`.
    crs : str or None
        The plane of `x` and `y`. The methods `read_polygon` and `read_grid` put a coast or a further grid on
        it.
    response : str or None
        The column of `segments` that holds the counts or catches, where there are no sightings.
    regions : str or None
        The column of `grid` with one total for each of its values.
    platform : str or None
        The column of `segments` that names each one's platform. Distances may then be blank, since each
        platform judges its own.
    repeats : tuple of str
        The columns that tell repeat surveys of the same transects apart.
    reading : Reading
        What was assumed in reading the tables, and what is left for an analysis to settle.
    checksums : dict
        The SHA-256 of each file read, by name.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> survey.transect, len(survey.segments), len(survey.grid)
    ('line', 144, 400)
    """

    segments: pd.DataFrame
    observations: pd.DataFrame | None
    grid: pd.DataFrame | None
    strata: pd.DataFrame | None
    transect: Transect
    units: Units
    crs: str | None
    response: str | None
    regions: str | None
    checksums: dict[str, str]
    warnings: tuple[str, ...]
    platform: str | None = None
    repeats: tuple[str, ...] = ()
    reading: Reading = Reading()  # noqa: RUF009 (it is frozen)

    def covered_area(self, left: float = 0.0, right: float | None = None) -> np.ndarray:
        """The area searched in each segment between two distances, in the unit of area: (segments,)."""
        if self.transect == "plot":
            return self.segments["area"].to_numpy(float)
        if right is None:
            raise InputError(
                f"A {self.transect} survey needs a detection function to give its covered area. Fit one, or "
                'set transect = "plot" and give each segment an area.'
            )
        units = self.units
        effort = self.segments["Effort"].to_numpy(float)
        if self.transect == "line":
            metres = 2 * (right - left) * units.metres("distance") * effort * units.metres("effort")
        else:
            metres = np.pi * (right**2 - left**2) * units.metres("distance") ** 2 * effort
        return metres / units.square_metres

    def read_polygon(self, source: "TableSource | shapely.Geometry") -> "shapely.Geometry":
        """A coast, habitat or boundary as a valid polygon or multipolygon, in the coordinates of `x` and `y`.

        It comes from a file of shapes, or from a table of vertices (`x` and `y`, or `longitude` and
        `latitude`) in which a ring inside another is a hole.
        """
        from densurf.survey.polygons import Outline

        tables = [table for table in (self.segments, self.grid) if table is not None]
        return Outline.read(source, "polygon").beside(tables, self.crs)

    def read_grid(self, source: TableSource) -> pd.DataFrame:
        """Another grid to predict on, in the survey's units, checked and projected as its own is."""
        grid, warnings = read_new_grid(source, self.segments, self.units, self.crs, self.regions)
        announce(warnings)
        return grid

    def account(self, used: Collection[str] | None = None) -> list[str]:
        """How the tables were read, in figures that would show a misreading.

        Parameters
        ----------
        used
            The columns that an analysis uses. Given these, the last line lists the others.

        Returns
        -------
        list of str
            Lines on the effort, on what was counted, and on what was assumed.

        Examples
        --------
        >>> import densurf
        >>> densurf.example_survey().account()[0].startswith("Effort:")
        True
        """
        lines = [effort_line(self.segments, self.transect, self.units, self.repeats)]
        if self.observations is not None:
            lines.append(sightings_line(self.observations))
        if self.response is not None:
            lines.append(response_line(self.segments, self.response))
        lines += self.reading.steps
        if used is not None:
            named = filter(None, (self.response, self.regions, self.platform))
            tables = [table for table in (self.segments, self.observations, self.grid) if table is not None]
            lines.append(unused_line(tables, [*used, *named, *self.reading.consulted]))
        return lines

    def __str__(self) -> str:
        return "\n".join(map(printable, [*self.account(), *(f"Warning: {text}" for text in self.warnings)]))

    def to_state(self) -> State:
        return vars(self) | {
            "units": asdict(self.units),
            "checksums": [[*pair] for pair in self.checksums.items()],
            "warnings": list(self.warnings),
            "repeats": list(self.repeats),
            "reading": self.reading.to_state(),
        }

    @classmethod
    def from_state(cls, state: State) -> "Survey":
        parts: State = {
            "units": Units(**state["units"]),
            "checksums": dict(state["checksums"]),
            "warnings": tuple(state["warnings"]),
            "repeats": tuple(state.get("repeats", ())),
            "reading": Reading.from_state(state["reading"]) if "reading" in state else Reading(),
        }
        return cls(**(state | parts))
