"""Check a survey's segments, sightings and strata against one another, and give each sighting its segment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.survey.flatfile import split_flatfile, warn_of_repeat_visits
from densurf.survey.segments import (
    ONE_STRATUM,
    check_segments,
    check_strata,
    drop_unsearched,
    measure_of,
    strata_within,
)
from densurf.survey.sightings import (
    SIGHTING_COLUMNS,
    check_sightings,
    inherit,
    join_distances,
    locate,
    of_same_survey,
    report_unmatched,
    selected,
    share_measurements,
    warn_of_unselected_effort,
)
from densurf.survey.survey import Transect
from densurf.tables.columns import absent
from densurf.tables.findings import Findings


@dataclass(frozen=True)
class Counting:
    """The options that say which sightings each segment counts."""

    transect: Transect
    response: str | None
    select: Mapping[str, Any]
    drop_unmatched: bool
    drop_blank: bool
    several_platforms: bool = False


def assemble(tables: dict[str, pd.DataFrame], counting: Counting, findings: Findings) -> None:
    """Replace the tables as read by checked segments, sightings and strata."""
    for role in {"flatfile", "observations", "distances"} & set(tables):
        share_measurements(tables[role])
    if "strata" in tables:
        tables["strata"] = check_strata(tables["strata"], findings)
    if "flatfile" in tables:
        flat = tables.pop("flatfile")
        if "strata" not in tables and "Area" in flat:
            labelled = flat if "Region.Label" in flat else flat.assign(**{"Region.Label": ONE_STRATUM})
            tables["strata"] = check_strata(labelled.dropna(subset="Region.Label"), findings)
        with findings.gathering():
            tables["segments"], tables["observations"] = split_flatfile(flat, counting.transect, findings)
            warn_of_repeat_visits(flat, counting.transect, counting.select, findings)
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
        tables["observations"] = check_sightings(
            tables["observations"],
            counting.transect,
            counting.drop_blank,
            findings,
            mixed=counting.several_platforms,
        )
    if "segments" in tables:
        _count(tables, counting, linked, findings)


def _count(
    tables: dict[str, pd.DataFrame], counting: Counting, linked: pd.Series | None, findings: Findings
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
