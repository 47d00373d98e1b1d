"""The text of a first run file. What the tables cannot tell, such as their units, is left to the user."""

import os
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import cast

import jinja2
import pandas as pd

from densurf._support.errors import InputError, suggest
from densurf.cli.draft.headers import transect_of_distance
from densurf.cli.draft.roles import Given
from densurf.distance.multipliers import FACTOR_COLUMNS, holds_factors
from densurf.survey.coordinates import POSITIONS
from densurf.survey.read import suggested_settings
from densurf.survey.sightings import DISTANCES, is_double_observer
from densurf.survey.survey import Transect
from densurf.tables.columns import LABELS, find_column, folded, is_numeric
from densurf.tables.units import Units
from densurf.workflow.toml_text import quoted

_TRANSECTS = ("line", "point", "plot")
_MEASURES = ("Effort", "Search.time", "area", "geometry", "detected")
_NOT_COVARIATES = {folded(name) for name in (*LABELS, *POSITIONS, *DISTANCES, *_MEASURES)}
_PART_KEYS = dict.fromkeys((".xlsx", ".xls", ".ods"), "sheet") | dict.fromkeys(
    (".rdata", ".rda", ".rds"), "object"
)
_MOST_VISITS = 12
_OF_POINTS = ("Search.time", "Cue.rate", "multiplier")


@dataclass(frozen=True, eq=False)
class Draft:
    """`tables` are by role. `units` is one unit, or pairs such as "effort=km,distance=m"."""

    tables: dict[str, Given]
    units: str | None = None
    transect: str | None = None
    response: str | None = None

    def __post_init__(self) -> None:
        if self.transect not in (None, *_TRANSECTS):
            raise InputError(
                f"--transect: '{self.transect}' is not an option. {suggest(self.transect, _TRANSECTS)}"
            )

    def text(self, folder: Path) -> str:
        """The run file, with paths from `folder`."""
        environment = jinja2.Environment(
            trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined
        )
        environment.filters["quoted"] = quoted
        template = environment.from_string(files(__package__).joinpath("run.toml.jinja").read_text("utf-8"))
        sightings, time = self._sightings, self._time
        return template.render(
            sources={role: _source(given, folder) for role, given in self.tables.items()},
            transect=self._transect,
            units=self._units,
            response=self.response,
            needs_response=not sightings,
            counts=[name for name in _covariates(self._effort) if is_numeric(self._effort[name])],
            binned=any("distbegin" in table for table in sightings),
            sighting_covariates=list(
                dict.fromkeys(name for table in sightings for name in _covariates(table))
            ),
            grid_covariates=[name for name in self._shared if name != time],
            has_grid="grid" in self.tables,
            time=time,
            formula=time and f"factor({time if time.isidentifier() else f'`{time}`'})",
            k=max(4, min(30, len(self._effort) // 4)),
            lacking=self._lacking,
            columns=self._columns,
            suggestions=self._suggestions,
            is_located=any(name in self._effort for name in (*POSITIONS, "geometry")),
            arealess={role: _source(self.tables[role], folder, area="?") for role in self._arealess},
            year=_varying(self._effort, "year"),
            species=next(filter(None, (_varying(table, "species") for table in sightings)), None),
            two_observers=any(_has_two_observers(table) for table in sightings),
            factors=_factors(self._effort),
        )

    @property
    def _sightings(self) -> list[pd.DataFrame]:
        return [self.tables[r].table for r in ("distances", "observations", "flatfile") if r in self.tables]

    @property
    def _effort(self) -> pd.DataFrame:
        return (self.tables.get("segments") or self.tables["flatfile"]).table

    @property
    def _columns(self) -> dict[str, str]:
        return {name: header for given in self.tables.values() for name, header in given.columns.items()}

    @property
    def _suggestions(self) -> list[tuple[str, str]]:
        sources = {role: {"path": given.path, "sheet": given.part} for role, given in self.tables.items()}
        transect = cast(Transect, self._transect or "line")
        return suggested_settings(sources, transect, self.response, self._columns)

    @property
    def _transect(self) -> str | None:
        """None where the effort could as well be visits to points as lengths of lines."""
        if self.transect is not None:
            return self.transect
        if stated := transect_of_distance(self._columns):
            return stated
        if "Effort" not in self._effort:
            has_distances = any(name in table for table in self._sightings for name in DISTANCES)
            has_area = bool({"area", "geometry"} & set(self._effort))
            return "plot" if self.response or (has_area and not has_distances) else None
        effort = pd.to_numeric(self._effort["Effort"].astype(object), errors="coerce").dropna()
        if effort.isin(range(_MOST_VISITS + 1)).all() or any(
            find_column(self._effort, n) for n in _OF_POINTS
        ):
            return None
        # Minutes and snapshots at a point are whole numbers too, but have no unit of length and no transects.
        has_length = "effort" in (self.units or "") or "Transect.Label" in self._effort
        return "line" if has_length or (effort % 1).any() else None

    @property
    def _time(self) -> str | None:
        """The column, also in the segments, that tells apart the repeats of a grid's cells."""
        grid = self.tables["grid"].table if "grid" in self.tables else pd.DataFrame()
        place = [name for name in POSITIONS if name in grid]
        if not place or grid.duplicated(place).mean() < 0.5:
            return None
        telling = [name for name in self._shared if not grid.duplicated([*place, name]).any()]
        return min(telling, key=lambda name: grid[name].nunique(), default=None)

    @property
    def _shared(self) -> list[str]:
        """The covariates of the grid that the segments have too."""
        grid = self.tables.get("grid")
        return [name for name in _covariates(grid.table) if name in self._effort] if grid else []

    @property
    def _units(self) -> dict[str, str]:
        given: str | dict[str, str] | None = self.units
        if self.units is not None and "=" in self.units:
            pairs = (pair.partition("=") for pair in self.units.split(","))
            given = {quantity.strip(): unit.strip() for quantity, _, unit in pairs}
        return {quantity: unit for quantity, unit in vars(Units.declared(given)).items() if unit}

    @property
    def _arealess(self) -> list[str]:
        """The roles of the tables that need an area and have none."""
        roles = ["grid", "segments"] if self._transect == "plot" else ["grid"]
        return [
            role
            for role, given in self.tables.items()
            if role in roles and not (given.has("area", "geometry") or find_column(given.table, "off.set"))
        ]

    @property
    def _lacking(self) -> dict[str, str]:
        """The columns that dsm's format has and these tables do not, each with its likely name or "?"."""
        needs = {
            "observations": ["Sample.Label"],
            "segments": ["Sample.Label"] * ("observations" in self.tables),
        }
        lacking = [n for role, given in self.tables.items() for n in needs.get(role, ()) if not given.has(n)]
        names = dict.fromkeys(lacking, "?")
        if self._transect != "plot" and not {"Effort", "geometry"} & set(self._effort):
            names["Effort"] = find_column(self._effort, "Search.time") or "?"
        elif "segments" in self._arealess:
            names["area"] = "?"
        return names


def _varying(table: pd.DataFrame, name: str) -> str | None:
    found = find_column(table, name)
    return found if found in _covariates(table) else None


def _has_two_observers(table: pd.DataFrame) -> bool:
    return is_double_observer(table) and "object" in table and table["object"].dropna().duplicated().any()


def _factors(table: pd.DataFrame) -> dict[str, str]:
    """A multiplier's keys for each of Distance's columns of them, with the error that stands beside it."""

    def only(name: str) -> float:
        found = find_column(table, name)
        values = list(table[found].dropna().unique()) if found and is_numeric(table[found]) else []
        return float(values[0]) if len(values) == 1 else 0.0

    factors = {}
    for name in (name for name in FACTOR_COLUMNS if holds_factors(table, name)):
        value, error, freedom = (only(name + end) for end in ("", ".SE", ".df"))
        keys = [f"column = {quoted(str(find_column(table, name)))}"]
        if value > 0 and error > 0:
            keys += [f"cv = {error / value:.4g}", *([f"degrees_of_freedom = {freedom:g}"] * (freedom > 0))]
        factors[name.lower().replace(".", "_")] = ", ".join(keys)
    return factors


def _covariates(table: pd.DataFrame) -> list[str]:
    return [name for name in table if folded(name) not in _NOT_COVARIATES and table[name].nunique() > 1]


def _source(given: Given, folder: Path, area: str | None = None) -> str:
    try:
        path = Path(os.path.relpath(given.path.resolve(), folder.resolve()))
    except ValueError:  # On Windows, another drive has no relative path.
        path = given.path.resolve()
    options = []
    if given.part is not None:
        options.append(f"{_PART_KEYS.get(path.suffix.lower(), 'layer')} = {quoted(given.part)}")
    if area is not None:
        options.append(f"constants = {{ area = {area} }}")
    text = quoted(path.as_posix())
    return f"{{ path = {text}, {', '.join(options)} }}" if options else text
