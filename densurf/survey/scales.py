"""Checks that a survey's lengths, areas and coordinates agree, as they do only in the right units."""

import numpy as np
import pandas as pd

from densurf._support.errors import source_of
from densurf.survey.coordinates import ANGULAR, PLANAR, has, known_points
from densurf.tables.columns import is_numeric
from densurf.tables.findings import Findings
from densurf.tables.projection import could_be_degrees
from densurf.tables.units import Units

_SAMPLE = 2_000
_DEGREES = "x and y look like degrees: name them longitude and latitude, and they will be projected."


def check_scales(tables: dict[str, pd.DataFrame], units: Units, transect: str, findings: Findings) -> None:
    """Refuse what is out by a factor that only a wrong unit explains, and warn of what is merely strange."""
    segments, grid, sightings = (tables.get(role) for role in ("segments", "grid", "observations"))
    for table in (segments, grid):
        if table is not None and _repeats_degrees(table):
            findings.problems.append(
                f"{source_of(table)}: x and y are the same as longitude and latitude, and degrees are not "
                "lengths. Remove x and y, and the degrees will be projected."
            )
            return
    if segments is not None and grid is not None:
        check_overlap(grid, segments, findings)
    if grid is not None:
        check_cells(grid, units, findings)
    if segments is not None and transect == "line" and units.coordinates and units.effort:
        _check_effort(segments, units, findings)
    if segments is not None and transect == "plot" and grid is not None:
        _check_plots(segments, grid, findings)
    if sightings is not None and transect != "plot" and units.distance:
        _check_distances(
            sightings, segments if transect == "line" and units.effort else None, units, findings
        )
    if "strata" in tables and grid is not None:
        ratio = _positive(tables["strata"], "Area").sum() / (_positive(grid, "area").sum() or np.nan)
        if ratio > 50 or 0 < ratio < 1e-4:
            findings.problems.append(
                f"{source_of(tables['strata'])}: the strata's 'Area' is about {_about(ratio)} times the "
                f"grid's. Give both in {units.area or 'one unit'}."
            )


def check_overlap(grid: pd.DataFrame, segments: pd.DataFrame, findings: Findings) -> None:
    """Refuse a grid that is far from the segments, or vastly larger."""
    cells, centres = known_points(grid), known_points(segments)
    if not len(cells) or not len(centres):
        return
    spread = _extent(cells) / (_extent(centres) or np.nan)
    ratio = np.abs(cells).mean() / (np.abs(centres).mean() or np.nan)
    rescaled = (
        len(cells) > 3 and len(centres) > 3 and (min(spread, ratio) > 200 or max(spread, ratio) < 1 / 200)
    )
    if not rescaled and not are_apart(cells, centres):
        return
    if not 1 / 20 < ratio < 20:
        small = cells if ratio < 1 else centres
        metres, km = ("the segments", "the grid") if ratio < 1 else ("the grid", "the segments")
        cause = f"If metres are used for {metres} and km for {km}, convert one of them."
        if could_be_degrees(small) and not 300 < max(ratio, 1 / ratio) < 3000:
            cause = f"In {km}, {_DEGREES}"
        cause = f"Their coordinates are about {_about(ratio)} times the segments'. {cause}"
    elif not are_apart(cells[:, ::-1], centres):
        cause = "They would if x and y were swapped: check the order of the columns."
    else:
        cause = "Check that both are in the same projection, and the signs of their coordinates."
    findings.problems.append(
        f"{source_of(grid)}: the cells do not cover the same ground as {source_of(segments)}. {cause}"
    )


def are_apart(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the gap between two sets of points is wider than the larger of them."""
    gap = np.maximum(first.min(axis=0) - second.max(axis=0), second.min(axis=0) - first.max(axis=0)).max()
    return bool(gap > max(_extent(first), _extent(second)) > 0)


def check_cells(grid: pd.DataFrame, units: Units, findings: Findings) -> None:
    """Cells that tile a region have about the square of their spacing for an area."""
    cells = known_points(grid)
    areas = _positive(grid, "area")
    spacing = spacing_of(cells)
    if not (units.coordinates and units.area and len(areas) and spacing):
        return
    ratio = np.median(areas) * units.square_metres / (spacing * units.metres("coordinates")) ** 2
    if 1 / 50 < ratio < 50:
        return
    degrees = ratio > 1000 and could_be_degrees(cells) and not has(grid, ANGULAR)
    (findings.warnings if 1e-3 < ratio < 1e3 else findings.problems).append(
        f"{source_of(grid)}: a typical cell has an 'area' of {np.median(areas):,.4g} {units.area} and is "
        f"{spacing:,.4g} {units.coordinates} from the next: about {_about(ratio)} times the area "
        "that would fit. Check the units of area and of the coordinates, such as metres for km."
        + (f" Or {_DEGREES}" if degrees else "")
    )


def _check_effort(segments: pd.DataFrame, units: Units, findings: Findings) -> None:
    """The centres of a transect's segments span about its length, less one segment."""
    centres = known_points(segments)
    effort = _positive(segments, "Effort")
    if len(centres) < len(segments) or len(effort) < len(segments):
        return
    groups = segments.groupby(["Region.Label", "Transect.Label"], sort=False)
    span = np.hypot(*(groups[list(PLANAR)].max() - groups[list(PLANAR)].min()).to_numpy().T)
    length = (groups["Effort"].sum() - groups["Effort"].mean()).to_numpy()
    by_transect = (span > 0).sum() >= 2
    ratio = (
        np.median(span[span > 0] / length[span > 0])
        if by_transect
        else spacing_of(centres) / np.median(effort)
    )
    ratio *= units.metres("coordinates") / units.metres("effort")
    degrees = 0 < ratio < 1 / 40 and could_be_degrees(centres) and not has(segments, ANGULAR)
    if ratio == 0 or (1 / 300 < ratio < 200 and not degrees):
        return
    # Segments with no transects may be far apart, or on top of each other, by design.
    certain = by_transect or np.median(effort) * units.metres("effort") > 3 * _extent(centres) * units.metres(
        "coordinates"
    )
    (findings.problems if certain else findings.warnings).append(
        f"{source_of(segments)}: with 'Effort' in {units.effort} and x and y in {units.coordinates}, "
        f"segments lie about {_about(ratio)} times their length apart. Check those units, such as m for km."
        + (f" Or {_DEGREES}" if degrees else "")
    )


def _check_plots(plots: pd.DataFrame, grid: pd.DataFrame, findings: Findings) -> None:
    areas = _positive(plots, "area")
    whole = _positive(grid, "area").sum()
    if len(areas) and whole and (np.median(areas) > whole or areas.sum() > 1000 * whole):
        findings.problems.append(
            f"{source_of(plots)}: the plots' 'area' adds up to about {_about(areas.sum() / whole)} times the "
            "whole grid's. Give both in the same unit."
        )


def _check_distances(
    sightings: pd.DataFrame, lines: pd.DataFrame | None, units: Units, findings: Findings
) -> None:
    name = "distance" if "distance" in sightings else "distend"
    distances = _positive(sightings, name)
    if not len(distances):
        return
    typical, far = np.quantile(distances, [0.5, 0.95]) * units.metres("distance")
    effort = np.empty(0) if lines is None else _positive(lines, "Effort") * units.metres("effort")
    length = np.median(effort) if len(effort) else 0.0
    message = (
        f"{source_of(sightings)}: a typical '{name}' is {np.median(distances):,.4g} {units.distance}"
        + (f", on segments of {length / units.metres('effort'):,.4g} {units.effort}" if length else "")
        + '. Check the units, which may differ, as in units = { distance = "m", effort = "km", ... }.'
        + (' If these are points, set transect = "point".' if length and _are_whole(lines) else "")
    )
    if typical > 100e3 or typical > max(15e3, length) or typical > 20 * length > 0:
        findings.problems.append(message)
    elif typical > 15e3 or (far < 1.0 and length > 5e3):
        findings.warnings.append(message)


def _are_whole(lines: pd.DataFrame | None) -> bool:
    return lines is not None and not (_positive(lines, "Effort") % 1).any()


def _repeats_degrees(table: pd.DataFrame) -> bool:
    if not (has(table, PLANAR) and has(table, ANGULAR)) or not len(known_points(table, ANGULAR)):
        return False
    planar, angular = (table[list(pair)].to_numpy(float) for pair in (PLANAR, ANGULAR))
    return bool(angular.any() and np.allclose(planar, angular, atol=1e-3, rtol=0))


def _positive(table: pd.DataFrame, name: str) -> np.ndarray:
    values = table[name].to_numpy(float) if name in table and is_numeric(table[name]) else np.empty(0)
    return values[(values > 0) & np.isfinite(values)]


def _extent(points: np.ndarray) -> float:
    return float(np.hypot(*np.ptp(points, axis=0)))


def spacing_of(points: np.ndarray) -> float:
    """The median distance between a place and the nearest other, or 0 where there are too few to say."""
    from scipy.spatial import KDTree

    distinct = np.unique(points[:, 0] + 1j * points[:, 1])
    if len(distinct) < 9:
        return 0.0
    places = np.column_stack([distinct.real, distinct.imag])
    distances, _ = KDTree(places, balanced_tree=False).query(
        places[:: len(places) // _SAMPLE + 1], k=12 if len(places) > 12 else 2
    )
    # A cell repeated for each year may have its centre rounded differently each time.
    apart = np.where(distances > 1e-3 * distances[:, -1:], distances, np.inf).min(axis=1)
    return float(np.median(apart))


def _about(ratio: float) -> str:
    rounded = float(f"{max(ratio, 1 / ratio) if ratio else 0:.1g}")
    return f"{rounded:,.0f}" if ratio >= 1 or not ratio else f"1/{rounded:,.0f}"
