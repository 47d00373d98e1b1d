"""Check a survey's segments, sightings and strata against one another, and give each sighting its segment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.survey.coordinates import POSITIONS
from densurf.survey.flatfile import split_flatfile
from densurf.survey.long_tables import check_rows, sample_key, summed
from densurf.survey.reading import ReadingLog
from densurf.survey.repeats import check_visits, columns_of_visits, separate_repeats
from densurf.survey.segments import (
    ONE_STRATUM,
    check_segments,
    check_strata,
    drop_unsearched,
    measure_of,
    strata_within,
)
from densurf.survey.sightings import (
    DISTANCES,
    SIGHTING_COLUMNS,
    check_sightings,
    inherit,
    is_double_observer,
    join_distances,
    locate,
    of_same_survey,
    refuse_blank_sizes,
    report_unmatched,
    selected,
    share_measurements,
    warn_of_unselected_effort,
)
from densurf.survey.sizes import check_sizes
from densurf.survey.survey import Transect
from densurf.tables.columns import LABELS, absent, find_column, is_numeric


@dataclass(frozen=True)
class Counting:
    """The options that say what a segment is, and which sightings each counts.

    `sum_by` and `repeats` are None where the user has not said, and empty where there is nothing to do.
    """

    transect: Transect
    response: str | None
    select: Mapping[str, Any]
    drop_unmatched: bool
    drop_blank: bool
    platform: str | None = None
    sum_by: tuple[str, ...] | None = None
    repeats: tuple[str, ...] | None = None

    @property
    def measure(self) -> str:
        return measure_of(self.transect)


def assemble(tables: dict[str, pd.DataFrame], counting: Counting, log: ReadingLog) -> None:
    """Replace the tables as read by checked segments, sightings and strata."""
    with log.gathering():
        _identify_samples(tables, counting, log)
    for role in {"flatfile", "observations", "distances"} & set(tables):
        share_measurements(tables[role])
    if "strata" in tables:
        tables["strata"] = check_strata(tables["strata"], log)
    if "flatfile" in tables:
        flat = tables.pop("flatfile")
        log.of_visits.extend(columns_of_visits(flat))
        if "strata" not in tables and "Area" in flat:
            labelled = flat if "Region.Label" in flat else flat.assign(**{"Region.Label": ONE_STRATUM})
            tables["strata"] = check_strata(labelled.dropna(subset="Region.Label"), log)
        with log.gathering():
            tables["segments"], tables["observations"] = split_flatfile(flat, counting.transect, log)
    elif "segments" in tables and counting.transect != "plot" and not {"strata", "grid"} & set(tables):
        strata = strata_within(tables["segments"], log)
        if strata is not None:
            tables["strata"] = strata
    linked = None
    with log.gathering():
        if "distances" in tables and "observations" in tables:
            links = tables.pop("observations")
            tables["observations"] = join_distances(links, tables.pop("distances"), log)
            linked = links["object"]
    as_given = tables.get("observations")
    if as_given is not None:
        mixed = counting.platform is not None
        tables["observations"] = check_sightings(
            as_given, counting.transect, counting.drop_blank, log, mixed=mixed
        )
    if "segments" in tables:
        _count(tables, counting, linked, log)
        if as_given is not None and "segment" in tables["observations"]:
            _question_sightings(tables["observations"], as_given, tables["segments"], counting, log)


def _identify_samples(tables: dict[str, pd.DataFrame], counting: Counting, log: ReadingLog) -> None:
    """Give each search of each place one label: sum a long table's rows, and tell repeat surveys apart."""
    repeats = counting.repeats or ()
    if counting.response is not None and "segments" in tables:
        hauls = tables["segments"]
        if counting.sum_by:
            key = sample_key(hauls, counting.sum_by, repeats)
            tables["segments"] = summed(hauls, key, counting.measure, counting.response, log)
        elif counting.sum_by is None:
            # A model can tell apart what the grid does.
            names = [*repeats, *filter(None, [counting.platform]), *tables.get("grid", ())]
            apart = {find_column(hauls, name) or name for name in names} - {*POSITIONS, counting.measure}
            check_rows(hauls, counting.measure, counting.response, apart - {counting.response}, log)
    if repeats and {"segments", "flatfile"} & set(tables):
        separate_repeats(tables, repeats, log)


def _count(
    tables: dict[str, pd.DataFrame], counting: Counting, linked: pd.Series | None, log: ReadingLog
) -> None:
    """Check the segments, and give each sighting one. `linked` has the objects that should be on one."""
    given = tables["segments"]
    segments = check_segments(given, counting.transect, counting.response, log)
    if "Region.Label" not in given and len(tables.get("strata", ())) == 1:
        segments["Region.Label"] = tables["strata"]["Region.Label"].iloc[0]
    occupied = np.zeros(len(segments), bool)
    if counting.response is not None and counting.response in segments:
        occupied = (segments[counting.response].fillna(0) != 0).to_numpy()
    counted = None
    if "observations" in tables:
        with log.gathering():
            if "Sample.Label" not in given:
                raise InputError(absent(given, "Sample.Label", "placing sightings on segments"))
            sightings = tables["observations"]
            unstratified = sightings.drop(columns="Region.Label", errors="ignore")
            position = locate(sightings if "Region.Label" in given else unstratified, segments)
            tables["observations"], counted = _placed(sightings, segments, position, counting, linked, log)
            occupied[counted[counted >= 0]] = True
    keep = drop_unsearched(segments, occupied, counting.transect, log)
    tables["segments"] = segments[keep].copy()
    if counted is not None:
        sightings = tables["observations"]
        sightings["segment"] = np.where(counted >= 0, (np.cumsum(keep) - 1)[counted], -1)
        seen = sightings["object"][counted >= 0].nunique()
        if seen < 2:
            amount = "there is only one sighting" if seen else "there are no sightings"
            log.warnings.append(
                f"{source_of(sightings)}: {amount} on the segments, which is too few to estimate abundance."
            )


def _placed(
    sightings: pd.DataFrame,
    segments: pd.DataFrame,
    position: np.ndarray,
    counting: Counting,
    linked: pd.Series | None,
    log: ReadingLog,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The sightings with their segments' covariates, and the `position` of each that counts, or else -1."""
    parent = of_same_survey(sightings, segments, position, counting.select)
    sightings = inherit(sightings, segments, parent, [counting.measure, "Area", "segment", *SIGHTING_COLUMNS])
    wanted = selected(sightings, counting.select, log)
    if linked is not None:
        is_linked = sightings["object"].isin(linked).to_numpy()
        cause = "a sighting is not in the observations"
        log.warn(sightings, wanted & ~is_linked, cause, "They inform the detection function only.")
        wanted &= is_linked
    report_unmatched(sightings, wanted & (position < 0), segments, counting.drop_unmatched, log)
    warn_of_unselected_effort(segments, counting.select, log)
    return sightings, np.where(wanted, position, -1)


def _question_sightings(
    sightings: pd.DataFrame,
    as_given: pd.DataFrame,
    segments: pd.DataFrame,
    counting: Counting,
    log: ReadingLog,
) -> None:
    """Look among the columns that no option names for the sizes of groups, and for repeat visits."""
    is_counted = (sightings["segment"] >= 0).to_numpy()
    has_sizes = "size" in as_given and as_given["size"].notna().any()
    if has_sizes:
        blank = sightings.index.isin(as_given.index[as_given["size"].isna()])
        refuse_blank_sizes(sightings, blank & is_counted, log)
    else:
        log.steps.append(
            f"{source_of(sightings)}: there is no 'size', so each sighting counts as one animal."
        )
    known = [*LABELS, *POSITIONS, *DISTANCES, "size", "detected", "segment", *log.consulted]
    known += ["observer"] if is_double_observer(sightings) else []
    names = [name for name in as_given if name in sightings and name not in known]
    names = [name for name in names if not name.endswith(".original")]  # A mapping has displaced them.
    if log.problems or not names or not is_counted.any():
        return
    counted = sightings[is_counted].drop_duplicates("object")
    if counting.repeats is None:
        visits = np.ones(len(segments))
        if counting.transect == "point" and is_numeric(segments["Effort"]):
            visits = np.maximum(segments["Effort"].to_numpy(), 1)
        check_visits(counted, segments, names, counting.measure, visits, log)
    if not has_sizes:
        check_sizes(counted, [name for name in names if name not in log.suspected], counting.transect, log)
