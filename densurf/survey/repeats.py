"""Repeat surveys of the same transects, each of which has its own effort."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy import special

from densurf._support.errors import InputError, source_of
from densurf.survey.occasions import group_codes, occasions_in, values_within
from densurf.survey.reading import Doubt, ReadingLog, as_key, as_setting
from densurf.survey.segments import KEY
from densurf.survey.sightings import DISTANCES, lacks_distance
from densurf.tables.columns import absent, as_labels, find_column, header_of, quoted

# The log of the chance below which an order of rows is taken to be no accident.
_BY_CHANCE = math.log(1e-3)
# A survey may run past midnight on a few transects. Repeats show on at least this share of them.
_SHARE_SPLIT = 1 / 3
# A column that numbers each transect's sightings has one row for each value. A visit has more.
_ROWS_A_VISIT = 1.3


def separate_repeats(tables: dict[str, pd.DataFrame], names: Sequence[str], log: ReadingLog) -> None:
    """Make each visit to a transect a segment, labelled by both. The visits stay one `Transect.Label`."""
    role = "flatfile" if "flatfile" in tables else "segments"
    effort = tables[role]
    sightings = tables.get("observations")
    candidates = [table for table in (effort, sightings, tables.get("grid")) if table is not None]
    holders = [table for table in candidates if all(find_column(table, name) for name in names)]
    if not holders:
        raise InputError(
            *(absent(effort, name, "repeats") for name in names if not find_column(effort, name))
        )
    log.consulted.extend(header_of(holders[0], name, "repeats") for name in names)
    if holders[0] is tables.get("grid"):
        return
    if holders[0] is sightings:
        effort = _copied_for_each(effort, sightings, names)
        log.steps.append(f"{source_of(effort)}: every segment is taken to be searched in every repeat.")
    visits = _visits(effort, names, log)
    log.steps.append(
        f"{source_of(effort)}: {quoted(names)} tells {visits.nunique():,} repeat surveys apart, each with "
        "its own effort."
    )
    key = [name for name in KEY if name in effort]
    if "Sample.Label" in key and (role == "flatfile" or effort.duplicated(key).any()):
        if role == "flatfile":
            _warn_of_absent_visits(effort, key, visits, log)
        if "Transect.Label" not in effort:
            effort["Transect.Label"] = effort["Sample.Label"]
        _relabel(effort, visits)
        if sightings is not None:
            _relabel(sightings, _visits(sightings, names, log))
    tables[role] = effort


def _visits(table: pd.DataFrame, names: Sequence[str], log: ReadingLog) -> pd.Series:
    """Each row's repeat survey, as text."""
    headers = [header_of(table, name, "repeats") for name in names]
    for header in headers:
        remedy = "Say which survey each row is of, and give a transect with no sightings a row for each."
        log.refuse(table, table[header].isna(), f"'{header}' is missing", remedy)
    labels = [as_labels(table[header]).fillna("").astype(str) for header in headers]
    return sum(("/" + more for more in labels[1:]), labels[0])


def _copied_for_each(segments: pd.DataFrame, sightings: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    surveys = sightings[[header_of(sightings, name, "repeats") for name in names]].dropna().drop_duplicates()
    copies = segments.iloc[np.tile(np.arange(len(segments)), len(surveys))]
    return copies.assign(**{name: surveys[name].repeat(len(segments)).array for name in surveys})


def _relabel(table: pd.DataFrame, visits: pd.Series) -> None:
    if "Sample.Label" in table:
        table["Sample.Label"] = table["Sample.Label"].astype(str) + "/" + visits
    # Each survey may number its sightings from 1.
    if "object" in table and (visits.groupby(table["object"].to_numpy()).nunique() > 1).any():
        table["object"] = visits + "/" + table["object"].astype(str)


def _warn_of_absent_visits(flat: pd.DataFrame, key: list[str], visits: pd.Series, log: ReadingLog) -> None:
    """A flat file often lacks the row of a visit on which nothing was seen."""
    transects = group_codes(*(flat[name] for name in key))
    strata = group_codes(flat["Region.Label"]) if "Region.Label" in flat else np.zeros(len(flat), int)
    fewer = values_within(transects, visits)[transects] < values_within(strata, visits)[strata]
    measured = [name for name in ("distance", "distbegin", "size") if name in flat]
    if fewer.any() and not flat[measured].isna().all(axis=1).any():
        log.warnings.append(
            f"{source_of(flat)}: a transect ({quoted(flat['Sample.Label'][fewer])}) has no row in some of "
            "the repeat surveys, and is taken not to have been searched then. If it was, and nothing was "
            "seen, the estimate is too high: add a row with no distance."
        )


def columns_of_visits(flat: pd.DataFrame) -> list[str]:
    """The columns that set a flat file's rows with no sighting apart from their transects' other rows.

    Such a row records a search. So a transect that has other rows too was searched more than once.
    """
    if "Sample.Label" not in flat or not any(name in flat for name in DISTANCES):
        return []
    transects = group_codes(*(flat[name] for name in KEY if name in flat))
    empty = np.asarray(lacks_distance(flat)) & (np.bincount(transects)[transects] > 1)
    if "size" in flat:
        empty &= ~(pd.to_numeric(flat["size"].astype(object), errors="coerce") > 0).to_numpy()
    if not empty.any():
        return []
    names = []
    for name in flat.columns[flat.notna().all()]:
        visits = group_codes(transects, flat[name])
        is_apart = np.all(np.bincount(visits)[visits][empty] == 1)
        if is_apart and len(flat) >= _ROWS_A_VISIT * (visits.max() + 1) and (flat[name][empty] != 0).all():
            names.append(name)
    return names


def check_visits(
    sightings: pd.DataFrame,
    segments: pd.DataFrame,
    names: Collection[str],
    measure: str,
    allowed: np.ndarray,
    log: ReadingLog,
) -> None:
    """Note a column of the counted `sightings` that splits the transects into visits under one effort.

    names: the columns to judge.
    allowed: the visits (segments,) that each segment's effort may already include.
    """
    transects, positions = pd.factorize(sightings["segment"].to_numpy())
    rows = np.bincount(transects)
    for name in names:
        column = sightings[name]
        times = occasions_in(column)
        split = values_within(transects, column if times is None else times) > allowed[positions]
        if times is not None and not split.any():
            times = None
            split = values_within(transects, column) > allowed[positions]
        if not split.any():
            continue
        is_common = split.sum() >= _SHARE_SPLIT * np.count_nonzero(rows > 1)
        if times is not None:
            is_plain = is_common or not _are_dates(times)
        else:
            is_plain = is_common and split.sum() > 1 and _is_stacked(transects, column)
        is_likely = name in log.of_visits or (is_common and _is_sorted_within(sightings, transects, column))
        if not (is_plain or is_likely):
            continue
        labels = segments["Sample.Label"].iloc[positions[split]]
        message = (
            f"{source_of(sightings)}: a transect ({quoted(labels)}) has more than one '{name}' "
            f"({quoted(column.dropna())}), and its '{measure}' counts once. If those are repeat surveys, "
            f"the estimate is too high: set repeats = {as_setting([name])}, or keep one with where = {{ "
            f"{as_key(name)} = ... }}. If '{measure}' is already the total over all visits, or there was "
            "only one, set repeats = []."
        )
        most = int(values_within(transects, column if times is None else times).max())
        log.doubts.append(Doubt(message, () if is_plain else (name,), visits=most))
        log.suspected.append(name)
        case = "that column tells apart repeat surveys, each with its own effort"
        log.suggestions.append((f"repeats = {as_setting([name])}", case))
        return


def _are_dates(times: pd.Series) -> bool:
    return times.dtype == object and len(times.dropna().iloc[0]) > len("2019")


def _is_stacked(transects: np.ndarray, column: pd.Series) -> bool:
    """Whether each value has a block of the file to itself, in which the transects start again."""
    levels = group_codes(column)
    if np.any(np.diff(levels) < 0) or len(levels) < _ROWS_A_VISIT * (
        group_codes(transects, levels).max() + 1
    ):
        return False
    return _log_chance_of_order(np.zeros_like(levels), levels) < _BY_CHANCE


def _is_sorted_within(sightings: pd.DataFrame, transects: np.ndarray, column: pd.Series) -> bool:
    """Whether every transect runs through the values in one order, as it does not a sea state or a sex."""
    levels = group_codes(column)
    order = np.argsort(transects, kind="stable")
    steps = np.flatnonzero((np.diff(transects[order]) == 0) & (np.diff(levels[order]) != 0))
    visits = group_codes(transects, levels).max() + 1
    if len(steps) != visits - transects.max() - 1 or len(levels) < _ROWS_A_VISIT * visits:
        return False
    # A condition that drifts carries over from the end of one transect to the start of the next.
    carried = np.diff(levels[order])[np.diff(transects[order]) != 0] == 0
    if not len(carried) or carried.mean() >= 0.5:
        return False
    successions = set(zip(levels[order][steps], levels[order][steps + 1], strict=True))
    if len(steps) < 2 * len(successions) or any(
        (later, earlier) in successions for earlier, later in successions
    ):
        return False
    return _log_chance_of_order(transects, levels) < _BY_CHANCE and not _are_bands(sightings, levels)


def _are_bands(sightings: pd.DataFrame, levels: np.ndarray) -> bool:
    """A file in order of distance is also in order of any class of distance."""
    name = next((name for name in ("distance", "distbegin") if name in sightings), None)
    if name is None:
        return False
    spans = sightings[name].groupby(levels).agg(["min", "max"]).sort_values("min").to_numpy()
    return bool(np.all(spans[1:, 0] >= spans[:-1, 1]))


def _log_chance_of_order(groups: np.ndarray, levels: np.ndarray) -> float:
    """The log of the chance that shuffling each group's rows sorts their levels."""
    alike = special.gammaln(np.bincount(group_codes(groups, levels)) + 1).sum()
    return float(alike - special.gammaln(np.bincount(groups) + 1).sum())
