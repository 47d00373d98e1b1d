"""From a survey's files to its checked tables, with every problem reported at once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from densurf._support.errors import InputError, announce, source_of, suggest
from densurf.survey.assembly import Counting, assemble
from densurf.survey.coordinates import POSITIONS, is_located, place
from densurf.survey.coverage import check_coverage, stacking_column
from densurf.survey.filters import Filter
from densurf.survey.grid import GRID_COLUMNS, check_grid, label_regions
from densurf.survey.occasions import occasions_in
from densurf.survey.reading import ReadingLog, as_setting
from densurf.survey.scales import check_scales
from densurf.survey.segments import check_platforms, match_strata, measure_of
from densurf.survey.shapes import absorb_geometry
from densurf.survey.sightings import SIGHTING_COLUMNS
from densurf.survey.survey import Survey, Transect
from densurf.survey.totals import refuse_totals
from densurf.tables.columns import LABELS, find_column, folded
from densurf.tables.conditions import conditions_of
from densurf.tables.findings import Findings
from densurf.tables.read import forget_reading, read_table, require_rows
from densurf.tables.source import TableSource
from densurf.tables.units import Units, undeclared


def read_survey(
    segments: TableSource | None = None,
    observations: TableSource | None = None,
    *,
    grid: TableSource | None = None,
    flatfile: TableSource | None = None,
    strata: TableSource | None = None,
    distances: TableSource | None = None,
    transect: Transect = "line",
    units: str | Mapping[str, str] | Units | None = None,
    crs: Any = None,
    response: str | None = None,
    regions: str | None = None,
    platform: str | None = None,
    select: Mapping[str, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    sum_by: str | Sequence[str] | None = None,
    repeats: str | Sequence[str] | None = None,
    unmatched: Literal["refuse", "drop"] = "refuse",
    missing_distance: Literal["refuse", "drop"] = "refuse",
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Survey:
    """Read and check a survey in dsm's or Distance's format. One `InputError` holds every problem found.

    A table is a path, a pandas or polars data frame, or a mapping with options for one file, such as
    `{"path": "survey.xlsx", "sheet": "effort"}`. The mapping may have `sheet`, `object` or `layer` to choose
    a table, its own `where`, `columns`, `encoding` and `decimal`, and `constants`, which gives a column one
    value in every row. Give `segments` with `observations`, `segments` with `response`, or a `flatfile`.

    Parameters
    ----------
    segments
        One row a piece of line, a point or a plot. It needs `Effort`, which is a line's length summed over
        its visits or a point's number of visits, or for plots an `area`; and `Sample.Label` if there are
        sightings. It may have `x` and `y` or `longitude` and `latitude`; `Transect.Label`, the unit of
        resampling; `Region.Label`, the stratum; and covariates.
    observations
        One row a sighting. It needs `Sample.Label` and, except on plots, `distance` or `distbegin` and
        `distend`. It may have `object`, the group's `size` (1 without it), covariates, and `observer` and
        `detected` for double observers. A sighting takes the covariates that it lacks from its segment.
    grid
        One row a cell to predict on, with its `area`, its position if the segments have one, and the
        model's covariates.
    flatfile
        Strata, segments and sightings in one table, in place of those three.
    strata
        `Region.Label` and `Area`, with 0 for unknown. Without it, the grid's areas are used.
    distances
        The sightings' distances and covariates by `object`, where `observations` only places them.
    transect
        "line", "point", or "plot" for strips, photographs and hauls.
    units
        A unit of length for everything, or a mapping from `coordinates`, `effort`, `distance` and `area`.
        Lengths are "m", "km", "nmi", "mi", "ft" and "cm". Areas are their squares, such as "km2", and "ha".
        Units are never guessed, but prepared tables bring their own.
    crs
        The system of `x` and `y`, as pyproj takes it. Longitude and latitude are projected to it, or without
        it to an equal-area plane centred on the data.
    response
        The column of `segments` that holds counts or catches, in place of sightings.
    regions
        A column of `grid`, with one total for each of its values.
    platform
        A column of `segments` that names each one's platform, for `fit_platforms`.
    select
        The sightings counted, as `{column: value or values}`. All inform the detection function.
    where
        The rows to read, of every table that has the column: `{"year": 2022, "depth": {"max": 200}}`. A
        condition is a value, a list, or a mapping with `min`, `max` or `not`. A sighting goes with its
        segment, and a sample that has only other kinds of animals keeps its effort.
    sum_by
        The columns that identify a haul or plot, where it has a row for each length, sex or species. Its
        `response` is summed, and its effort counts once. `[]` confirms that each row is a sample.
    repeats
        The columns that tell repeat surveys of the same transects apart. Each has its own effort, and the
        estimate is their mean. `[]` confirms that `Effort` already holds all visits.
    unmatched
        With "drop", a sighting on no known segment is left out of the counts, with a warning.
    missing_distance
        With "drop", a sighting with no distance is left out altogether, with a warning.
    columns
        The tables' own names for columns, as `{"Effort": "length_km"}`.
    encoding, decimal
        The code page and the decimal mark of text files that leave them unclear.

    Returns
    -------
    Survey
        The checked tables. Printing it says how they were read.

    Examples
    --------
    >>> import densurf, pandas as pd
    >>> hauls = pd.DataFrame({"haul": [1, 1, 2, 2], "area": 0.5, "sex": list("FMFM"), "cod": [3, 4, 0, 2]})
    >>> survey = densurf.read_survey(hauls, transect="plot", response="cod", units="km", sum_by="haul")
    >>> survey.segments["cod"].tolist()
    [7.0, 2.0]
    """
    given = {"segments": segments, "observations": observations, "distances": distances}
    given |= {"flatfile": flatfile, "strata": strata, "grid": grid}
    sources = {role: source for role, source in given.items() if source is not None}
    choices = {"transect": transect, "unmatched": unmatched, "missing_distance": missing_distance}
    names = {"response": response, "regions": regions, "platform": platform}
    _check_options(set(sources), choices, names, select)
    counting = Counting(
        transect=transect,
        response=response,
        select=select or {},
        drop_unmatched=unmatched == "drop",
        drop_blank=missing_distance == "drop",
        platform=platform,
        sum_by=_column_names(sum_by, "sum_by"),
        repeats=_column_names(repeats, "repeats"),
    )
    _check_grouping(counting)
    row_filter = _take_filter(sources, where, counting)

    log = ReadingLog()
    tables = _read_all(sources, counting, log, columns=columns, encoding=encoding, decimal=decimal)
    is_whole = len(tables) == len(sources)
    checksums = _checksums(tables)
    declared = None
    with log.gathering():
        declared = Units.declared(units).joined(*tables.values())
    for role, table in tables.items():
        measure = {"segments": counting.measure, "grid": "area"}.get(role)
        with log.gathering():
            absorb_geometry(table, measure, declared)
    if is_whole:
        with log.gathering():
            row_filter.apply(tables, log)

    assemble(tables, counting, log)
    if platform is not None and "segments" in tables:
        platform = check_platforms(tables["segments"], platform, log)
    if "grid" in tables:
        covariates = tables.get("segments", pd.DataFrame())
        tables["grid"] = check_grid(tables["grid"], covariates, log)
        with log.gathering():
            regions = regions and label_regions(tables["grid"], regions, covariates, log)
    located: dict[str, pd.DataFrame] = {
        role: tables[role] for role in ("segments", "grid", "observations") if role in tables
    }
    with log.gathering():
        crs, unit = place(located, crs, declared.coordinates if declared else "", log)
        declared = declared and replace(declared, coordinates=unit)
    if "segments" in tables:
        copies = 1 if "strata" in tables else _copies_of(tables.get("grid"), regions, counting, log)
        tables["strata"] = match_strata(
            tables.get("strata"), tables["segments"], tables.get("grid"), log, copies
        )
    if declared is not None:
        declared = _needed_units(declared, tables, transect, log)
        check_scales(tables, declared, transect, log)
    log.settle()
    assert declared is not None
    check_coverage(tables["segments"], tables.get("grid"), counting.measure, declared, log)

    log.consulted.extend(counting.select)
    for table in tables.values():
        forget_reading(table)
    survey = Survey(
        tables["segments"],
        tables.get("observations"),
        tables.get("grid"),
        tables["strata"],
        transect,
        declared,
        crs,
        response,
        regions,
        checksums,
        tuple(dict.fromkeys(log.warnings)),
        platform,
        counting.repeats or (),
        log.reading(),
    )
    announce(survey.warnings)
    return survey


def suggested_settings(
    sources: Mapping[str, TableSource], transect: Transect, response: str | None, columns: Mapping[str, str]
) -> list[tuple[str, str]]:
    """The settings that the tables' structure calls for, each with its case. Faults are left for a check."""
    counting = Counting(transect, response, {}, drop_unmatched=True, drop_blank=True)
    log = ReadingLog()
    with log.gathering():
        tables = _read_all(sources, counting, log, columns=columns)
        assemble(tables, counting, log)
    return log.suggestions


def _column_names(given: Any, option: str) -> tuple[str, ...] | None:
    names = [given] if isinstance(given, str) else given
    if names is not None and not (
        isinstance(names, Sequence) and all(isinstance(name, str) for name in names)
    ):
        raise InputError(f"{option}: give a column's name or a list of names, and not {given!r}.")
    return None if names is None else tuple(names)


def _check_grouping(counting: Counting) -> None:
    if counting.sum_by and counting.response is None:
        raise InputError(
            "sum_by adds up a `response`, and there is none. Sightings are added up on their segments "
            "without it."
        )
    if folded("Region.Label") in map(folded, counting.repeats or ()):
        raise InputError(
            "repeats: each stratum has its own effort already. If the strata are repeat surveys of one "
            'place, set strata_are = "repeats" for the design-based estimate.'
        )


def _take_filter(sources: dict[str, Any], where: Any, counting: Counting) -> Filter:
    """The conditions on all tables and on each, which leave the `sources` so as to be applied together."""
    by_role = {}
    for role, source in sources.items():
        if isinstance(source, Mapping) and "where" in source:
            sources[role] = dict(source)
            by_role[role] = conditions_of(sources[role].pop("where"))
    grouping = (counting.sum_by or (), counting.repeats or ())
    return Filter(conditions_of(where), by_role, counting.measure, counting.response, *grouping)


def _copies_of(grid: pd.DataFrame | None, regions: str | None, counting: Counting, log: ReadingLog) -> int:
    """How many times a grid with no positions gives its cells, which would inflate the strata's areas."""
    if grid is None or is_located(grid) or log.problems:
        return 1
    names = [header for name in counting.repeats or () if (header := find_column(grid, name))]
    if not names and (name := stacking_column(grid, [regions])) is not None:
        if occasions_in(grid[name]) is None:
            log.warnings.append(
                f"{source_of(grid)}: the cells seem to be given again for each '{name}', and the "
                "design-based estimate takes their whole sum as the area. To count them once, set repeats = "
                f"{as_setting([name])}."
            )
            return 1
        names = [name]
    copies = len(grid.drop_duplicates(names)) if names else 1
    if copies > 1:
        log.steps.append(f"{source_of(grid)}: its area is the mean over {copies:,} values of '{names[0]}'.")
    return copies


def _check_options(roles: set[str], choices: dict[str, Any], names: dict[str, Any], select: Any) -> None:
    problems = []
    for option, value in choices.items():
        known = ("line", "point", "plot") if option == "transect" else ("refuse", "drop")
        if not isinstance(value, str) or value not in known:
            problems.append(f"{option}: {value!r} is not an option. {suggest(str(value), known)}")
    has_sightings = bool(roles & {"observations", "flatfile", "distances"})
    faults = {
        "Give segments or a flatfile: a survey needs its effort.": not roles & {"segments", "flatfile"},
        "A flatfile holds the segments and the sightings. Give it alone, or those tables alone.": (
            "flatfile" in roles and bool(roles & {"segments", "observations", "distances"})
        ),
        "Give observations, or name the segments' column of counts or catches as response.": (
            "segments" in roles and not has_sightings and names["response"] is None
        ),
        "response names the counts of a survey with no table of sightings. Give one or the other.": (
            has_sightings and names["response"] is not None
        ),
        "distances adds to observations, which say where each object was seen. Give both, or only "
        "observations.": "distances" in roles and "observations" not in roles,
        "select picks among sightings, and there is no table of them.": bool(select) and not has_sightings,
        "select: give a mapping, as in select = { year = 2022 }.": not isinstance(select, Mapping | None),
        "regions names a column of the grid, and there is no grid.": (
            names["regions"] is not None and "grid" not in roles
        ),
    }
    faults |= {
        f"{key}: give a column's name.": not isinstance(name, str | None) for key, name in names.items()
    }
    problems += [message for message, at_fault in faults.items() if at_fault]
    if problems:
        raise InputError(*problems)


def _read_all(
    sources: Mapping[str, TableSource], counting: Counting, findings: Findings, **options: Any
) -> dict[str, pd.DataFrame]:
    """The tables that can be read, by role. `options` are `read_table`'s."""
    tables = {}
    for role, source in sources.items():
        with findings.gathering():
            tables[role] = _read(source, role, counting, **options)
            findings.warnings.extend(tables[role].attrs.pop("warnings", ()))
            # A stratum of totals has no segments, and is left out with a warning.
            if role != "strata":
                refuse_totals(tables[role], findings)
    if len(tables) == len(sources):
        _check_mapping(options["columns"] or {}, tables, findings)
    return tables


def _read(source: TableSource, role: str, counting: Counting, **options: Any) -> pd.DataFrame:
    searched = (measure_of(counting.transect), *POSITIONS, *filter(None, [counting.response]))
    names = {
        "segments": searched,
        "flatfile": (*searched, "Area", *SIGHTING_COLUMNS),
        "strata": ("Area",),
        "grid": GRID_COLUMNS,
    }.get(role, (*SIGHTING_COLUMNS, *POSITIONS))
    table = read_table(source, role=role, names=names, labels=LABELS, **options)
    require_rows(table, header_only=role in ("observations", "distances"))
    return table


def _check_mapping(columns: Mapping[str, str], tables: dict[str, pd.DataFrame], findings: Findings) -> None:
    used = {name for table in tables.values() for name in table.attrs.get("mapped", ())}
    headers = dict.fromkeys(name for table in tables.values() for name in table)
    findings.problems.extend(
        f"columns: no table has a column '{theirs}' to read as '{name}'. {suggest(theirs, headers)} "
        "densurf's name comes first, and the table's second."
        for name, theirs in columns.items()
        if name not in used
    )


def _checksums(tables: dict[str, pd.DataFrame]) -> dict[str, str]:
    checksums: dict[str, str] = {}
    for role, table in tables.items():
        if "checksum" in table.attrs:
            name = source_of(table)
            checksum = table.attrs["checksum"]
            checksums[name if checksums.get(name, checksum) == checksum else f"{name} ({role})"] = checksum
    return checksums


def _needed_units(units: Units, tables: dict[str, pd.DataFrame], transect: str, findings: Findings) -> Units:
    """Refuse each unit that is needed and absent. With no area in any table, results use a length squared."""
    has_area = "grid" in tables or transect == "plot"
    needs = {
        "coordinates": "x" in tables.get("grid", ()),
        "effort": transect == "line",
        "distance": transect != "plot",
        "area": has_area or ("strata" in tables and tables["strata"]["Area"].notna().any()),
    }
    findings.problems.extend(
        undeclared(name) for name, needed in needs.items() if needed and not getattr(units, name)
    )
    length = (units.effort if transect == "line" else "") or units.distance
    return replace(units, area=f"{length}2") if length and not units.area and not needs["area"] else units
