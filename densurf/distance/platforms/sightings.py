"""A platform's sightings: those that inform its detection function, and those that are counted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import source_of
from densurf.distance.detection.ranking import ranked_detections
from densurf.distance.detection.window import recorded_limits, seen_once, sighting_table
from densurf.distance.platforms.fitted import FittedPlatform, rows_on
from densurf.survey.coordinates import POSITIONS
from densurf.survey.segments import measure_of
from densurf.survey.sightings import (
    DISTANCES,
    SIGHTING_COLUMNS,
    check_sightings,
    inherit,
    is_double_observer,
    lacks_distance,
    locate,
    share_measurements,
)
from densurf.survey.survey import Survey
from densurf.tables.columns import find_column
from densurf.tables.findings import Findings
from densurf.tables.read import forget_reading, read_table, require_rows
from densurf.tables.source import TableSource

_SAME_DISTANCE = 0.01
"""Two tables' copies of a distance may differ by this share, as rounding makes them."""


def own_sightings(survey: Survey, column: str, name: str) -> pd.DataFrame:
    """The sightings on the platform's segments, and the uncounted ones that name it."""
    table = sighting_table(survey)
    segment = table["segment"].to_numpy()
    own = np.isin(segment, rows_on(survey.segments, column, name))
    if find_column(table, column) is not None:
        named = rows_on(table, column, name)
        own[named[segment[named] < 0]] = True
    return table[own]


def read_distances(
    source: TableSource, survey: Survey, name: str, findings: Findings, reading: Mapping[str, Any]
) -> pd.DataFrame:
    """A platform's table of distances, with the `segment` that counts each sighting, or -1.

    A covariate that it lacks is that of the counted sighting with the same `object`, or of its segment.
    """
    assert survey.platform is not None
    table = read_table(source, role="distances", names=(*SIGHTING_COLUMNS, *POSITIONS), **reading)
    findings.warnings.extend(table.attrs.pop("warnings", ()))
    require_rows(table)
    survey.units.joined(table)
    share_measurements(table)
    labelled, sized = "object" in table, "size" in table
    if find_column(table, survey.platform) is not None and len(rows := rows_on(table, survey.platform, name)):
        table = table.iloc[rows].copy()  # One file may serve several platforms.
    table = check_sightings(table, "line", False, findings)
    findings.settle()
    forget_reading(table)

    segment = np.full(len(table), -1)
    if labelled and survey.observations is not None:
        counted = own_sightings(survey, survey.platform, name).drop_duplicates("object")
        match = pd.Index(counted["object"]).get_indexer(pd.Index(table["object"]))
        segment = np.append(counted["segment"].to_numpy(), -1)[match]
        if not sized:
            table["size"] = np.append(counted["size"].to_numpy(), 1.0)[match]
        _compare(table, counted, match, findings)
        if (match >= 0).all():
            table = inherit(table, counted, match, ["segment", *SIGHTING_COLUMNS])
    elif not labelled:
        table["object"] = f"{name} distances " + table["object"]  # So that none is taken for a counted one.
    place = segment
    if "Sample.Label" in table:
        stratified = survey.segments["Region.Label"].nunique() > 1
        labels = table if stratified else table.drop(columns="Region.Label", errors="ignore")
        place = np.where(segment >= 0, segment, locate(labels, survey.segments))
    of_segments = [measure_of(survey.transect), "Area", "segment", *SIGHTING_COLUMNS]
    return inherit(table, survey.segments, place, of_segments).assign(segment=segment)


def _compare(table: pd.DataFrame, counted: pd.DataFrame, match: np.ndarray, findings: Findings) -> None:
    """Refuse a sighting that has one distance or size among the observations and another in its `table`."""
    shared = match >= 0
    twins = counted.iloc[match[shared]]
    (near, far), (twin_near, twin_far) = recorded_limits(table[shared]), recorded_limits(twins)
    apart, unlike = np.zeros((2, len(table)), dtype=bool)
    apart[shared] = (near > twin_far * (1 + _SAME_DISTANCE)) | (twin_near > far * (1 + _SAME_DISTANCE))
    unlike[shared] = table["size"].to_numpy()[shared] != twins["size"].to_numpy()
    other = f"that of the same 'object' in {source_of(counted)}"
    if 2 * apart.sum() > shared.sum():
        remedy = (
            "Give both tables in the survey's unit of distance, and different sightings different labels."
        )
        findings.refuse(table, apart, f"the distance is not {other}", remedy)
    else:
        findings.warn(table, apart, f"the distance is not {other}", "The counts go by that table's.")
    outcome = "The counts go by that table's, which is 1 if it has no column 'size'."
    findings.warn(table, unlike, f"'size' is not {other}", outcome)


def counted_sightings(survey: Survey, column: str, platform: FittedPlatform, *, linked: bool) -> pd.DataFrame:
    """The sightings that a platform counts, each once.

    Where its table of distances is `linked` to this survey, a sighting takes its covariates from there.
    """
    table = own_sightings(survey, column, platform.name)
    table = table[table["segment"].to_numpy() >= 0].assign(**{column: platform.name})
    window = platform.window
    observers = None if window is None else window.observers
    paired = is_double_observer(table) and table.duplicated("object").any()
    table = table[seen_once(table, observers if paired else None)]
    if linked and platform.sightings is not None and not paired:
        table = _with_details(table, platform.sightings, platform)
    if window is None:
        return table
    # Everything in a strip is seen, so a sighting there needs no distance.
    inside = lacks_distance(table).to_numpy() & (platform.detection is None)
    inside[~inside] = window.covers(table[~inside])
    return table[inside]


def _with_details(table: pd.DataFrame, sightings: pd.DataFrame, platform: FittedPlatform) -> pd.DataFrame:
    """Take covariates, and any distance that is lacking, from the table of distances.

    An object that only the observer who sets up trials saw is left out.
    """
    assert platform.detection is not None
    seen = sightings[seen_once(sightings, platform.detection.window.observers)]
    table = table[table["object"].isin(seen["object"]) | ~table["object"].isin(sightings["object"])].copy()
    match = pd.Index(seen["object"]).get_indexer(pd.Index(table["object"]))
    of_candidates = [name for each in ranked_detections(platform.ranking) for name in each.variables]
    taken = {name: match >= 0 for name in [*platform.variables, *of_candidates] if name != "size"}
    taken |= dict.fromkeys(DISTANCES, (match >= 0) & lacks_distance(table).to_numpy())
    for name, rows in taken.items():
        if (theirs := find_column(seen, name)) is not None and rows.any():
            own = find_column(table, name) or theirs
            values = table[own].astype(object) if own in table else pd.Series(np.nan, table.index, object)
            values = values.mask(rows, seen[theirs].to_numpy(object)[match])
            numeric = pd.api.types.is_numeric_dtype(seen[theirs])
            table[own] = pd.to_numeric(values, errors="coerce") if numeric else values.astype("category")
    return table
