"""Which of a survey's tables each file is, by its columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from densurf._support.errors import InputError, listed
from densurf.cli.draft.headers import columns_of_distance
from densurf.survey.coordinates import POSITIONS
from densurf.survey.sightings import SIGHTING_COLUMNS
from densurf.tables.columns import find_column
from densurf.tables.findings import Findings
from densurf.tables.read import read_table, require_rows

ROLES = ("flatfile", "segments", "observations", "distances", "strata", "grid")


@dataclass(frozen=True, eq=False)
class Given:
    """A file, with the `part` of it that holds the table, if it has several.

    `columns` has the file's own names for those that `table` has under densurf's.
    """

    path: Path
    part: str | None
    table: pd.DataFrame
    columns: dict[str, str]

    @classmethod
    def read(cls, argument: str, role: str = "table") -> "Given":
        """From FILE, or FILE:NAME for one of its sheets, layers or R objects."""
        stem, _, name = argument.rpartition(":")
        path, part = (Path(stem), name) if Path(stem).is_file() else (Path(argument), None)
        names = ("Effort", "area", *POSITIONS, *SIGHTING_COLUMNS)
        try:
            table = read_table({"path": path, "sheet": part}, role=role, names=names)
            if columns := columns_of_distance(table):
                table = read_table({"path": path, "sheet": part}, role=role, names=names, columns=columns)
        except InputError as error:
            found, _, advice = str(error).partition("Name one")
            raise (InputError(f"{found}Name each one, as in {path}:NAME.") if advice else error) from None
        require_rows(table, header_only=True)
        return cls(path, part, table, columns)

    def has(self, *names: str) -> bool:
        return any(name in self.table for name in names)


def sort_tables(unsorted: Sequence[str], stated: Mapping[str, str], response: str | None) -> dict[str, Given]:
    """The tables by role: those `stated`, and the others by the columns of dsm and Distance."""
    findings = Findings()
    tables = {}
    waiting = []
    for role, argument in [*stated.items(), *(("table", each) for each in unsorted)]:
        with findings.gathering():
            if role in ROLES:
                tables[role] = Given.read(argument, role)
            else:
                waiting.append(Given.read(argument))
    findings.settle()
    waiting.sort(key=lambda each: _turn(each, response))
    for each in waiting:
        free = [role for role in _roles_of(each, tables) if role not in tables]
        if free:
            tables[free[0]] = each
        else:
            findings.problems.append(
                f"{each.path.name}: its columns ({listed(list(each.table))}) do not show which table it is, "
                "or another has that role. Name it with --segments, --observations, --grid or --flatfile."
            )
    if not findings.problems and not {"segments", "flatfile"} & set(tables):
        findings.problems.append("No table gives the survey's effort. Add one with --segments or --flatfile.")
    findings.settle()
    return {role: tables[role] for role in ROLES if role in tables}


def _turn(given: Given, response: str | None) -> tuple[bool, ...]:
    """The order in which tables take their roles.

    Segments come first, since a table with distances is a flatfile only where there are none. Hauls may have
    no more than a grid has, but for their response and their name.
    """
    return (
        _has_sightings(given),
        not given.has("Effort", "Sample.Label", "Transect.Label"),
        given.has("distance", "distbegin"),
        response is not None and find_column(given.table, response) is None,
        "grid" in (given.part or given.path.stem).casefold(),
    )


def _has_sightings(given: Given) -> bool:
    return given.has("distance", "distbegin", "object")


def _roles_of(given: Given, known: Mapping[str, Given]) -> tuple[str, ...]:
    """The roles that a table could have, the likeliest first."""
    has_effort = "segments" in known or "flatfile" in known
    if _has_sightings(given):
        if not has_effort and (given.has("Effort") or (given.has("area") and given.has("Sample.Label"))):
            return ("flatfile",)
        return ("observations", "distances") if given.has("Sample.Label") else ("distances",)
    if given.has("Effort"):
        return () if has_effort else ("segments",)
    if given.has(*POSITIONS, "geometry"):
        return ("grid",) if has_effort else ("segments",)
    return ("strata",) if given.has("Region.Label") and given.has("area") else ()
