"""Tables with several rows for each haul or plot, by length, sex or species, whose effort must count once."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, rows_of, source_of
from densurf.survey.coordinates import ANGULAR, PLANAR, POSITIONS, has
from densurf.survey.occasions import group_codes, occasions_in, values_within, year_classes
from densurf.survey.reading import Doubt, ReadingLog, as_key, as_setting
from densurf.tables.columns import LABELS, header_of, numbers_in, quoted

_GROUPINGS = ("Region.Label", "Transect.Label")
# Fewer samples than this agree in two or three columns by chance.
_FEWEST_SAMPLES = 5
# A handful of shared places is a revisit or a slip. A long table splits at least this share of its samples.
_SHARE_SPLIT = 0.1


@dataclass(frozen=True, eq=False)
class Samples:
    """Rows that share a place, a time and an effort.

    key: the columns that a user would name to identify a sample.
    codes: each row's sample (rows,).
    varying: the other columns that differ within a sample, from the fewest values to the most.
    telling: those of them that tell a sample's rows apart on their own.
    """

    key: list[str]
    codes: np.ndarray
    varying: list[str]
    telling: list[str]

    @property
    def shared(self) -> np.ndarray:
        """A mask of the rows that are not alone in their sample."""
        return np.bincount(self.codes)[self.codes] > 1


def find_samples(table: pd.DataFrame, measure: str, response: str, apart: Collection[str]) -> Samples | None:
    """The samples, if any has several rows. Rows that differ in a column of `apart` are separate."""
    if measure not in table or response not in table:
        return None
    place = next((list(pair) for pair in (PLANAR, ANGULAR) if has(table, pair)), [])
    if not table.duplicated([*place, measure]).any():
        return None
    others = [name for name in table if name not in (measure, response, *POSITIONS, *LABELS, "geometry")]
    times = {name: found for name in others if (found := occasions_in(table[name])) is not None}
    for name in year_classes(times, group_codes(*(table[name] for name in (*place, measure)))):
        del times[name]
    fixed = times | {name: table[name] for name in table if name in _GROUPINGS or name in apart}
    others = [name for name in others if name not in fixed or name in times]
    if place:
        samples = _samples(table, place, measure, fixed, others)
        return samples if samples.shared.any() else None
    if "Sample.Label" in table:
        return None
    # With no position, a sample is known by a column that labels it, or by an effort that was measured.
    for name in [*others, measure]:
        labels = table[name].nunique()
        if _FEWEST_SAMPLES <= labels < len(table) and len(table.drop_duplicates([name, measure])) == labels:
            samples = _samples(table, [name], measure, fixed, others)
            if samples.shared.mean() >= 0.5 and _is_classified(table, samples):
                return samples
    return None


def _samples(
    table: pd.DataFrame, place: list[str], measure: str, fixed: dict[str, pd.Series], others: list[str]
) -> Samples:
    places = group_codes(*(table[name] for name in place))
    codes = group_codes(places, table[measure], *fixed.values())
    varying = [name for name in others if values_within(codes, table[name]).max() > 1]
    varying.sort(key=lambda name: table[name].nunique())
    telling = [name for name in varying if group_codes(codes, table[name]).max() + 1 == len(table)]
    key = list(place)
    groups = places
    for name in [*fixed, measure]:
        finer = group_codes(groups, table[name])
        if name not in varying and finer.max() > groups.max():
            key.append(name)
            groups = finer
    labels = (name for name in others if np.array_equal(group_codes(table[name]), codes))
    return Samples(next(([name] for name in labels), key), codes, varying, telling)


def _is_classified(table: pd.DataFrame, samples: Samples) -> bool:
    """Whether a few classes, such as sex and length, tell the rows of every sample apart."""
    classes = [table[name] for name in samples.varying if table[name].nunique() <= len(table) / 3]
    if not classes:
        return False
    kinds = group_codes(*classes)
    return kinds.max() < len(table) / 3 and group_codes(samples.codes, kinds).max() + 1 == len(table)


def check_rows(
    table: pd.DataFrame, measure: str, response: str, apart: Collection[str], log: ReadingLog
) -> None:
    """Note the rows that look like parts of one sample, since each row's effort is counted."""
    labelled = "Sample.Label" in table
    if labelled and table["Sample.Label"].duplicated().any():
        return
    samples = find_samples(table, measure, response, apart)
    if samples is None:
        return
    shared = samples.shared
    split = len(np.unique(samples.codes[shared]))
    is_copy = table.duplicated().to_numpy()
    # A long table with no column of classes also has copies, but only by chance.
    if np.count_nonzero(np.bincount(samples.codes[~is_copy]) > 1) < split / 2:
        outcome = "Each is kept as a sample. Remove any that was entered twice."
        log.warn(table, table.duplicated(keep=False), "rows are the same in every column", outcome)
        check_rows(table[~is_copy], measure, response, apart, log)
        return
    is_common = split >= max(_FEWEST_SAMPLES, _SHARE_SPLIT * (samples.codes.max() + 1))
    is_measured = table[measure][shared].nunique() >= max(3, _SHARE_SPLIT * split)
    is_classified = samples.varying if is_measured else samples.telling and not _are_visits(table, samples)
    if labelled and not (is_common and is_classified):
        return
    refuses = is_common and is_measured and not labelled and not _are_visits(table, samples)
    log.doubts.append(Doubt(_about(table, samples, measure, response), tuple(samples.telling), refuses))
    case = f"rows that share a place and an '{measure}' are parts of one haul or plot"
    log.suggestions.append((f"sum_by = {as_setting(samples.key)}", case))


def _are_visits(table: pd.DataFrame, samples: Samples) -> bool:
    """Whether the rows of each sample are numbered from 1, as visits are, though age classes may be too."""
    numbered = pd.Series(samples.codes).groupby(samples.codes).cumcount().to_numpy() + 1
    return any(set(table[name].astype(object)) == set(numbered) for name in samples.telling)


def _about(table: pd.DataFrame, samples: Samples, measure: str, response: str) -> str:
    shared = samples.shared
    classes = samples.telling[:1] or samples.varying[:2]
    differing = f"differ in {quoted(classes)}" if classes else f"differ only in '{response}'"
    one = f"; or keep one kind with where = {{ {as_key(classes[0])} = ... }}" if classes else ""
    return (
        f"{source_of(table)}: {np.count_nonzero(shared):,} rows share a place and an '{measure}' with "
        f"another, and {differing} ({rows_of(table, shared)}). If they are parts of one haul or plot, its "
        f"'{measure}' counts once for each row and the estimate is too low: add them up with sum_by = "
        f"{as_setting(samples.key)}{one}. If each row is a visit of its own, set "
        + (f"repeats = {as_setting(classes)}." if classes else "sum_by = [].")
    )


def sample_key(table: pd.DataFrame, by: Sequence[str], repeats: Sequence[str]) -> list[str]:
    """The headers that identify a sample. Labels may be reused in each stratum and each repeat survey."""
    named = [header_of(table, name, "sum_by") for name in by]
    named += [header_of(table, name, "repeats") for name in repeats]
    return list(dict.fromkeys([*named, *(["Region.Label"] if "Region.Label" in table else [])]))


def summed(table: pd.DataFrame, key: list[str], measure: str, response: str, log: ReadingLog) -> pd.DataFrame:
    """A row for each sample, with the sum of its response and the columns that do not vary within it."""
    if response in key:
        raise InputError(
            f"sum_by names the columns that identify a haul or plot, and '{response}' is summed."
        )
    for name in key:
        log.refuse(table, table[name].isna(), f"'{name}' is missing", "Repeat it on every row.")
    values = numbers_in(table, header_of(table, response, "the response"), log)
    log.refuse(table, values < 0, f"'{response}' is negative", "Correct it, or the sum would hide it.")
    codes = group_codes(*(table[name] for name in key))
    groups = table.groupby(codes, sort=False)
    first = ~pd.Series(codes).duplicated().to_numpy()
    columns = {}
    dropped = []
    for name in table:
        if name == response:
            columns[name] = np.bincount(codes, values.fillna(0))
        elif values_within(codes, table[name]).max() <= 1:
            columns[name] = groups[name].first().array
        elif name in (measure, *POSITIONS, *_GROUPINGS):
            columns[name] = groups[name].first().array
            log.refuse(
                table,
                values_within(codes, table[name])[codes] > 1,
                f"'{name}' differs between rows that sum_by would add up,",
                "If they are different samples, add the column that tells them apart to sum_by.",
            )
        else:
            dropped.append(name)
            _refuse_subtotals(table, name, codes, values, log)
    _warn_of_summed_times(table, dropped, codes, log)
    result = pd.DataFrame(columns, index=table.index[first])
    result.attrs = dict(table.attrs)
    log.consulted.extend(key)
    log.steps.append(
        f"{source_of(table)}: '{response}' is summed from {len(table):,} rows into {len(result):,} samples"
        + (f", over {quoted(dropped)}." if dropped else ".")
    )
    return result


def _warn_of_summed_times(
    table: pd.DataFrame, summed_over: list[str], codes: np.ndarray, log: ReadingLog
) -> None:
    """Only a warning, since a catch may be split by year class."""
    times = {name: found for name in table if (found := occasions_in(table[name])) is not None}
    classes = year_classes(times, codes)
    for name in (name for name in summed_over if name in times and name not in classes):
        log.warn(
            table,
            values_within(codes, times[name])[codes] > 1,
            f"sum_by adds up rows of more than one '{name}'",
            f"If those are different visits, the estimate is too high: add '{name}' to sum_by.",
        )


def _refuse_subtotals(
    table: pd.DataFrame, name: str, codes: np.ndarray, values: pd.Series, log: ReadingLog
) -> None:
    """A class, such as "all", that is the sum of the others in every sample would double each."""
    totals = np.bincount(codes, values.fillna(0))[codes]
    rows = pd.DataFrame({"is_half": np.isclose(2 * values, totals, rtol=1e-3), "level": table[name].array})
    levels = rows[totals > 0].groupby("level")["is_half"].agg(["all", "size"])
    halves = levels.index[levels["all"] & (levels["size"] >= _FEWEST_SAMPLES)]
    if len(halves) == 1:
        log.refuse(
            table,
            table[name].isin(halves),
            f"'{name}' = {quoted(halves)} is the total of each sample's other rows",
            f"Leave it out with where = {{ {as_key(name)} = {{ not = {as_setting(map(str, halves))} }} }}.",
        )
