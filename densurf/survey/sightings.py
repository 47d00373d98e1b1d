"""Checks of the sightings, and the segment that counts each."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.survey.coordinates import POSITIONS
from densurf.survey.segments import KEY
from densurf.tables.columns import (
    absent,
    as_labels,
    find_column,
    flags_in,
    folded,
    numbers_in,
    quoted,
)
from densurf.tables.conditions import is_among, values_of
from densurf.tables.findings import Findings

DISTANCES = ("distance", "distbegin", "distend")
SIGHTING_COLUMNS = (*DISTANCES, "size", "observer", "detected")
# A truncation seldom leaves out more than the farthest fifth, and is seldom set on fewer sightings than this.
_NEVER_TRUNCATED = 0.8
_FEWEST_TRUNCATED = 20


def is_double_observer(table: pd.DataFrame) -> bool:
    return "observer" in table and "detected" in table


def lacks_distance(table: pd.DataFrame) -> pd.Series:
    return table.reindex(columns=list(DISTANCES)).isna().all(axis=1)


def share_measurements(table: pd.DataFrame) -> None:
    """Give the row of an observer who missed an object the other's distance and size, where it has none."""
    if not (is_double_observer(table) and "object" in table):
        return
    missed = flags_in(table, "detected", Findings()) == 0
    objects = table.groupby([name for name in ("Region.Label", "object") if name in table], sort=False)
    for name in (name for name in (*DISTANCES, "size") if name in table):
        if (blank := missed & table[name].isna()).any():
            table[name] = table[name].mask(blank, objects[name].transform("first"))


def join_distances(links: pd.DataFrame, distances: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The table of distances, with the segment of each `object` and whatever else `links` knows of it."""
    lacking = [table for table in (links, distances) if "object" not in table]
    if lacking:
        raise InputError(*(absent(table, "object", "joining distances to observations") for table in lacking))
    strangers = ~links["object"].isin(distances["object"])
    cause = f"'object' ({quoted(links['object'][strangers])}) is not in {source_of(distances)}"
    findings.refuse(links, strangers, cause, "Add those sightings there, or remove them here.")
    links = links.drop_duplicates([name for name in ("object", *KEY) if name in links])
    repeated = links.duplicated("object", keep=False)
    findings.refuse(links, repeated, "an 'object' is on more than one segment", "Give each sighting one.")
    added = [name for name in links if name in KEY or find_column(distances, name) is None]
    joined = distances.drop(columns=KEY, errors="ignore")
    details = links.drop_duplicates("object").set_index("object").reindex(distances["object"])
    for name in added:
        joined[name] = details[name].array
    return joined


def check_sightings(
    table: pd.DataFrame, transect: str, drop_blank: bool, findings: Findings, *, mixed: bool = False
) -> pd.DataFrame:
    """The sightings with `object` and `size`, and their distances as numbers.

    A table that is `mixed` has several platforms' sightings. Some may have no distances or one observer.
    """
    table = table.rename(columns={"segment": "segment.original"})
    table = table.drop(
        columns=[
            name for name in (*DISTANCES, "size") if len(table) and name in table and table[name].isna().all()
        ]
    )
    if "detected" in table and "observer" not in table:
        missed = flags_in(table, "detected", Findings()) == 0
        findings.warn(table, missed, "'detected' is 0", "Those objects were not seen, and are left out.")
        table = table[~missed].copy()
    if mixed:
        table = _check_mixed(table, drop_blank, findings)
    elif transect != "plot":
        table = _check_distances(table, drop_blank, findings)
    if "object" not in table:
        if is_double_observer(table):
            findings.problems.append(absent(table, "object", "pairing two observers' rows"))
        table["object"] = table.index.astype(str)
    findings.refuse(table, table["object"].isna(), "'object' is missing", "Give each sighting its own label.")
    if is_double_observer(table):
        _check_pairs(table, findings)
    _check_objects(table, findings)
    table["size"] = numbers_in(table, "size", findings, complete=False) if "size" in table else 1.0
    findings.refuse(table, table["size"] < 0, "'size' is negative", "Correct it.")
    findings.warn(table, table["size"] == 0, "'size' is zero", "They count as groups, but add no animals.")
    return table


def refuse_blank_sizes(table: pd.DataFrame, blank: np.ndarray, findings: Findings) -> None:
    """Refuse the sightings whose size is `blank`, unless all are so far that a truncation may drop them."""
    distance = next((table[name] for name in ("distance", "distbegin") if name in table), None)
    may_go = (
        distance is not None
        and len(table) >= _FEWEST_TRUNCATED
        and (distance[blank] >= distance.quantile(_NEVER_TRUNCATED)).all()
    )
    findings.refuse(table, blank & (not may_go), "'size' is missing", "Fill in the values.")


def _check_objects(table: pd.DataFrame, findings: Findings) -> None:
    """Refuse repeated labels, unless they start afresh in each stratum. Copies have the same distance."""
    key = ["object", "observer"] if is_double_observer(table) else ["object"]
    repeated = table.duplicated(key, keep=False) & table["object"].notna()
    if repeated.any() and "Region.Label" in table and table["Region.Label"].notna().all():
        copies = repeated & table.duplicated(
            [*key, *(name for name in DISTANCES if name in table)], keep=False
        )
        if 2 * copies.sum() < repeated.sum() and not table.duplicated([*key, "Region.Label"]).any():
            outcome = "They are taken for different sightings, and labelled by stratum and object."
            findings.warn(table, repeated, "an 'object' is in more than one stratum", outcome)
            table["object"] = table["Region.Label"] + "/" + table["object"]
            return
    findings.refuse(
        table,
        repeated,
        f"'object' is duplicated ({quoted(table['object'][repeated])})",
        "Remove a sighting that was entered twice, and give different sightings different labels. "
        "Two observers' rows need the columns 'observer' and 'detected'.",
    )


def _check_mixed(table: pd.DataFrame, drop_blank: bool, findings: Findings) -> pd.DataFrame:
    if is_double_observer(table) and (alone := table["observer"].isna() & table["detected"].isna()).any():
        table["observer"] = pd.to_numeric(as_labels(table["observer"]).mask(alone, "1"), errors="coerce")
        table["detected"] = as_labels(table["detected"]).mask(alone, "1")
    if drop_blank:
        table = _without_blanks(table, drop_blank, findings)
    return _distances_as_numbers(table, findings, complete=())


def _check_distances(table: pd.DataFrame, drop_blank: bool, findings: Findings) -> pd.DataFrame:
    binned = "distbegin" in table and "distend" in table
    if "distance" not in table and not binned:
        findings.problems.append(
            absent(table, "distance", "a detection function")
            + " Binned distances go in 'distbegin' and 'distend'; if all within a strip is seen, set "
            'transect = "plot".'
        )
        return table
    table = _without_blanks(table, drop_blank, findings)
    return _distances_as_numbers(table, findings, complete=DISTANCES[1:] if binned else DISTANCES[:1])


def _without_blanks(table: pd.DataFrame, drop_blank: bool, findings: Findings) -> pd.DataFrame:
    blank = lacks_distance(table)
    cause = "a sighting has no distance"
    if drop_blank:
        findings.warn(table, blank, cause, "They are left out, which lowers the estimate.")
    else:
        findings.refuse(
            table, blank, cause, 'Fill it in, or set missing_distance = "drop" to leave them out.'
        )
    return table[~blank].copy()


def _distances_as_numbers(table: pd.DataFrame, findings: Findings, complete: tuple[str, ...]) -> pd.DataFrame:
    is_open = _open_bands(table)
    for name in (name for name in DISTANCES if name in table):
        if name == "distend" and is_open.any():
            ends = numbers_in(table[~is_open], name, findings, complete=name in complete)
            table[name] = np.inf
            table.loc[~is_open, name] = ends.to_numpy()
        else:
            table[name] = numbers_in(table, name, findings, complete=name in complete)
        remedy = "If the sign gives the side of the line, take the absolute value."
        findings.refuse(table, table[name] < 0, f"'{name}' is negative", remedy)
    if "distbegin" in table and "distend" in table:
        reversed_bins = table["distend"] <= table["distbegin"]
        findings.refuse(table, reversed_bins, "'distend' is not beyond 'distbegin'", "Correct the bin.")
    return table


def _open_bands(table: pd.DataFrame) -> np.ndarray:
    """The rows of a last band with no end, which is written as Inf, a blank or such as ">100"."""
    if "distbegin" not in table or "distend" not in table:
        return np.zeros(len(table), bool)
    begin, end = (pd.to_numeric(table[name].astype(object), errors="coerce") for name in DISTANCES[1:])
    return ((end == np.inf) | (end.isna() & (begin >= end[np.isfinite(end)].max()))).to_numpy()


def _check_pairs(table: pd.DataFrame, findings: Findings) -> None:
    table["detected"] = flags_in(table, "detected", findings)
    findings.refuse(table, table["observer"].isna(), "'observer' is missing", "Fill it in.")


def selected(table: pd.DataFrame, select: Mapping[str, Any], findings: Findings) -> np.ndarray:
    """The sightings that have one of the wanted values in every column of `select`, as a mask."""
    chosen = np.ones(len(table), bool)
    for name, wanted in select.items():
        found = find_column(table, name)
        if found is None:
            findings.problems.append(absent(table, name, "select"))
            continue
        if not all(map(pd.api.types.is_scalar, values_of(wanted))):
            findings.problems.append(f"select: give '{name}' one value or a list of values, not {wanted!r}.")
            continue
        remedy = "Fill it in, since it says whether they are counted."
        findings.refuse(table, table[found].isna(), f"'{found}' is missing", remedy)
        for value in values_of(wanted):
            if len(table) and not is_among(table[found], [value]).any():
                findings.problems.append(
                    f"{source_of(table)}: select asks for '{found}' = {quoted([value])}, which no sighting "
                    f"has. Its values are {quoted(table[found].dropna().unique())}."
                )
        chosen &= is_among(table[found], values_of(wanted))
    return chosen


def warn_of_unselected_effort(segments: pd.DataFrame, select: Mapping[str, Any], findings: Findings) -> None:
    for name, wanted in select.items():
        found = find_column(segments, name)
        is_plain = all(map(pd.api.types.is_scalar, values_of(wanted)))
        if found is not None and is_plain and segments[found].notna().all():
            findings.warn(
                segments,
                ~is_among(segments[found], values_of(wanted)),
                f"'{found}' is not the one selected",
                "select picks sightings only, so these segments count as searched and empty, which lowers "
                "the estimate. Remove them if they belong to another survey.",
            )


def locate(sightings: pd.DataFrame, segments: pd.DataFrame) -> np.ndarray:
    """The position of each sighting's segment, or -1: by stratum and label where both tables have both."""
    if "Sample.Label" not in sightings:
        raise InputError(absent(sightings, "Sample.Label", "placing sightings on segments"))
    key = KEY if "Region.Label" in sightings else ["Sample.Label"]
    strata = segments.drop_duplicates(KEY)
    reused = strata["Sample.Label"][strata.duplicated("Sample.Label")].dropna()
    if key != KEY and sightings["Sample.Label"].isin(reused).any():
        raise InputError(
            f"{source_of(sightings)}: {source_of(segments)} uses the same 'Sample.Label' in several strata "
            f"({quoted(reused)}), so the sightings need a 'Region.Label' column too."
        )
    known = (
        segments[key].astype(object).assign(position=np.arange(len(segments))).dropna().drop_duplicates(key)
    )
    joined = sightings[key].astype(object).merge(known, how="left", on=key)
    return joined["position"].fillna(-1).to_numpy(int)


def report_unmatched(
    sightings: pd.DataFrame, at_fault: np.ndarray, segments: pd.DataFrame, drop: bool, findings: Findings
) -> None:
    if not at_fault.any():
        return
    labels = sightings["Sample.Label"][at_fault].fillna("")
    cause = f"'Sample.Label' ({quoted(labels)}) matches no segment of {source_of(segments)}"
    if drop:
        outcome = "Those sightings are left out of the counts, and kept for the detection function."
        findings.warn(sightings, at_fault, cause, outcome)
        return
    known = segments["Sample.Label"].dropna().unique().tolist()
    hints = [_near_match(label, known) for label in labels.unique()[:3] if label]
    remedy = 'Correct the labels, or set unmatched = "drop" to use them for the detection function only.'
    findings.refuse(sightings, at_fault, cause, "".join(hints) + remedy)


def _near_match(label: str, known: list[str]) -> str:
    def plain(text: str) -> str:
        return folded(text.removesuffix(".0")).lstrip("0")

    if label in known:
        return f"'{label}' is a segment of another 'Region.Label'. "
    wanted = plain(label)
    near = [other for other in known if plain(other) == wanted]
    # Comparing strings is slow, so a large survey offers only those that sort nearby.
    ordered = sorted([*known, label])
    place = ordered.index(label)
    nearby = [other for other in ordered[max(place - 1000, 0) : place + 1000] if other != label]
    near = near or difflib.get_close_matches(label[:100], nearby, n=1)
    return f"For '{label}', did you mean '{near[0]}'? " if near else ""


def of_same_survey(
    sightings: pd.DataFrame, segments: pd.DataFrame, position: np.ndarray, select: Mapping[str, Any]
) -> np.ndarray:
    """`position`, with -1 for a sighting of another year, say, whose label only happens to be in use here."""
    for name in select:
        in_sightings = find_column(sightings, name)
        in_segments = find_column(segments, name)
        if in_sightings is not None and in_segments is not None:
            expected = as_labels(segments[in_segments]).array.take(position, allow_fill=True)
            differs = pd.notna(expected) & (as_labels(sightings[in_sightings]) != expected)
            position = np.where(differs, -1, position)
    return position


def inherit(
    sightings: pd.DataFrame, segments: pd.DataFrame, position: np.ndarray, withheld: list[str]
) -> pd.DataFrame:
    """The sightings with each column of their segments that they lack, but for those `withheld`."""
    if any(name in sightings for name in POSITIONS):
        withheld = [*withheld, *POSITIONS]
    held = set(map(folded, sightings))
    columns = {name: column.array for name, column in sightings.items()}
    for name in segments:
        if name not in withheld and folded(name) not in held:
            columns[name] = segments[name].array.take(position, allow_fill=True)
    joined = pd.DataFrame(columns, index=sightings.index)
    joined.attrs = sightings.attrs
    return joined
