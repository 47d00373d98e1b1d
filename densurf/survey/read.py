"""From a survey's files to its checked tables, with every problem reported at once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from densurf.errors import InputError, announce, source_of, suggest
from densurf.survey.columns import LABELS, absent
from densurf.survey.coordinates import POSITIONS, place
from densurf.survey.findings import Findings
from densurf.survey.flatfile import split_flatfile
from densurf.survey.grid import GRID_COLUMNS, check_grid, label_regions
from densurf.survey.scales import check_scales
from densurf.survey.segments import (
    ONE_STRATUM,
    check_segments,
    check_strata,
    drop_unsearched,
    match_strata,
    measure_of,
    strata_within,
)
from densurf.survey.shapes import absorb_geometry
from densurf.survey.sightings import (
    SIGHTING_COLUMNS,
    check_sightings,
    inherit,
    join_distances,
    locate,
    of_same_survey,
    report_unmatched,
    selected,
    warn_of_unselected_effort,
)
from densurf.survey.source import TableSource
from densurf.survey.survey import Survey, Transect
from densurf.survey.tables import forget_reading, read_table, require_rows
from densurf.survey.totals import refuse_totals
from densurf.survey.units import Units, undeclared


@dataclass(frozen=True)
class _Counting:
    """The options that say which sightings each segment counts."""

    transect: Transect
    response: str | None
    select: Mapping[str, Any]
    drop_unmatched: bool
    drop_blank: bool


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
    select: Mapping[str, Any] | None = None,
    unmatched: Literal["refuse", "drop"] = "refuse",
    missing_distance: Literal["refuse", "drop"] = "refuse",
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Survey:
    """Read and check a survey in dsm's or Distance's format. One `InputError` holds every problem found.

    A table is a path, a data frame, or a mapping such as `{"path": "survey.xlsx", "sheet": "effort"}`.

    segments, observations: one row a sampling unit, and one row a sighting, joined on `Sample.Label`.
    grid: one row a cell to predict on.
    flatfile: strata, segments and sightings in one table, in place of those three.
    strata: `Region.Label` and `Area`.
    distances: the sightings' distances and covariates by `object`, where `observations` only places them.
    units: a unit of length for everything, or a mapping from `coordinates`, `effort`, `distance` and `area`.
    crs: the system of `x` and `y`, as pyproj takes it. Longitude and latitude are projected to it, or without
        it to an equal-area plane centred on the data.
    response: the column of `segments` that holds counts or catches, in place of sightings.
    regions: a column of `grid`, with one total for each of its values.
    select: the sightings counted, as `{column: value or values}`. All inform the detection function.
    unmatched: with "drop", a sighting on no known segment is left out of the counts, with a warning.
    missing_distance: with "drop", a sighting with no distance is left out altogether, with a warning.
    columns: the tables' own names for columns, as `{"Effort": "length_km"}`.
    encoding, decimal: the code page and the decimal mark of text files that leave them unclear.
    """
    findings = Findings()
    given = {"segments": segments, "observations": observations, "distances": distances}
    given |= {"flatfile": flatfile, "strata": strata, "grid": grid}
    sources = {role: source for role, source in given.items() if source is not None}
    choices = {"transect": transect, "unmatched": unmatched, "missing_distance": missing_distance}
    _check_options(set(sources), choices, {"response": response, "regions": regions}, select)
    counting = _Counting(transect, response, select or {}, unmatched == "drop", missing_distance == "drop")

    tables = {}
    for role, source in sources.items():
        with findings.gathering():
            tables[role] = _read(source, role, counting, columns=columns, encoding=encoding, decimal=decimal)
            findings.warnings.extend(tables[role].attrs.pop("warnings", ()))
            # A stratum of totals has no segments, and is left out with a warning.
            if role != "strata":
                refuse_totals(tables[role], findings)
    if len(tables) == len(sources):
        _check_mapping(columns or {}, tables, findings)
    checksums = _checksums(tables)
    declared = None
    with findings.gathering():
        declared = Units.declared(units).joined(*tables.values())
    for role, table in tables.items():
        measure = {"segments": measure_of(transect), "grid": "area"}.get(role)
        with findings.gathering():
            absorb_geometry(table, measure, declared)

    _assemble(tables, counting, findings)
    if "grid" in tables:
        covariates = tables.get("segments", pd.DataFrame())
        tables["grid"] = check_grid(tables["grid"], covariates, findings)
        with findings.gathering():
            regions = regions and label_regions(tables["grid"], regions, covariates, findings)
    located: dict[str, pd.DataFrame] = {
        role: tables[role] for role in ("segments", "grid", "observations") if role in tables
    }
    with findings.gathering():
        crs, unit = place(located, crs, declared.coordinates if declared else "", findings)
        declared = declared and replace(declared, coordinates=unit)
    if "segments" in tables:
        tables["strata"] = match_strata(
            tables.get("strata"), tables["segments"], tables.get("grid"), findings
        )
    if declared is not None:
        declared = _needed_units(declared, tables, transect, findings)
        check_scales(tables, declared, transect, findings)
    findings.settle()
    assert declared is not None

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
        tuple(dict.fromkeys(findings.warnings)),
    )
    announce(survey.warnings)
    return survey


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


def _read(source: TableSource, role: str, counting: _Counting, **options: Any) -> pd.DataFrame:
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
            name, checksum = source_of(table), table.attrs["checksum"]
            checksums[name if checksums.get(name, checksum) == checksum else f"{name} ({role})"] = checksum
    return checksums


def _assemble(tables: dict[str, pd.DataFrame], counting: _Counting, findings: Findings) -> None:
    """Replace the tables as read by checked segments, sightings and strata."""
    if "strata" in tables:
        tables["strata"] = check_strata(tables["strata"], findings)
    if "flatfile" in tables:
        flat = tables.pop("flatfile")
        if "strata" not in tables and "Area" in flat:
            labelled = flat if "Region.Label" in flat else flat.assign(**{"Region.Label": ONE_STRATUM})
            tables["strata"] = check_strata(labelled.dropna(subset="Region.Label"), findings)
        with findings.gathering():
            tables["segments"], tables["observations"] = split_flatfile(flat, counting.transect, findings)
    elif "segments" in tables and counting.transect != "plot" and not {"strata", "grid"} & set(tables):
        strata = strata_within(tables["segments"], findings)
        if strata is not None:
            tables["strata"] = strata
    linked = None
    with findings.gathering():
        if "distances" in tables and "observations" in tables:
            links = tables.pop("observations")
            tables["observations"] = join_distances(links, tables.pop("distances"), findings)
            linked = links["object"]
    if "observations" in tables:
        sightings = check_sightings(tables["observations"], counting.transect, counting.drop_blank, findings)
        tables["observations"] = sightings
    if "segments" in tables:
        _count(tables, counting, linked, findings)


def _count(
    tables: dict[str, pd.DataFrame], counting: _Counting, linked: pd.Series | None, findings: Findings
) -> None:
    """Check the segments, and give each sighting its own. `linked` has the objects that should be on one."""
    given, sightings, response = tables["segments"], tables.get("observations"), counting.response
    segments = check_segments(given, counting.transect, response, findings)
    if "Region.Label" not in given and len(tables.get("strata", ())) == 1:
        segments["Region.Label"] = tables["strata"]["Region.Label"].iloc[0]
    occupied = np.zeros(len(segments), bool)
    if response is not None and response in segments:
        occupied = (segments[response].fillna(0) != 0).to_numpy()
    counted = None
    with findings.gathering():
        if sightings is not None:
            if "Sample.Label" not in given:
                raise InputError(absent(given, "Sample.Label", "placing sightings on segments"))
            stratified = "Region.Label" in given
            position = locate(
                sightings if stratified else sightings.drop(columns="Region.Label", errors="ignore"), segments
            )
            own = [measure_of(counting.transect), "Area", "segment", *SIGHTING_COLUMNS]
            parent = of_same_survey(sightings, segments, position, counting.select)
            tables["observations"] = sightings = inherit(sightings, segments, parent, own)
            wanted = selected(sightings, counting.select, findings)
            if linked is not None:
                placed = sightings["object"].isin(linked).to_numpy()
                cause = "a sighting is not in the observations"
                findings.warn(sightings, wanted & ~placed, cause, "They inform the detection function only.")
                wanted &= placed
            report_unmatched(sightings, wanted & (position < 0), segments, counting.drop_unmatched, findings)
            warn_of_unselected_effort(segments, counting.select, findings)
            counted = np.where(wanted, position, -1)
            occupied[counted[counted >= 0]] = True
    keep = drop_unsearched(segments, occupied, counting.transect, findings)
    tables["segments"] = segments[keep].copy()
    if sightings is not None and counted is not None:
        sightings["segment"] = np.where(counted >= 0, (np.cumsum(keep) - 1)[counted], -1)
        seen = sightings["object"][counted >= 0].nunique()
        if seen < 2:
            amount = "there is only one sighting" if seen else "there are no sightings"
            findings.warnings.append(
                f"{source_of(sightings)}: {amount} on the segments, which is too few to estimate abundance."
            )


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
