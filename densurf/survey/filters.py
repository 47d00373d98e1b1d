"""`where`: leaving rows out of a survey's tables, without losing the effort of a sample that saw nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from densurf._support.errors import source_of
from densurf.survey.long_tables import find_samples, sample_key
from densurf.survey.occasions import group_codes, occasions_in, values_within
from densurf.survey.reading import ReadingLog, as_setting
from densurf.survey.segments import KEY
from densurf.survey.sightings import DISTANCES, lacks_distance
from densurf.tables.columns import absent, find_column, header_of, quoted
from densurf.tables.conditions import Condition, refuse_undecided

_OF_A_SIGHTING = (*DISTANCES, "size", "object")


@dataclass(frozen=True)
class Filter:
    """Conditions on every table that has their column (`shared`), and on one table each (`by_role`).

    The other fields are the reading's options of those names, which say what a sample is.
    """

    shared: list[Condition]
    by_role: Mapping[str, list[Condition]]
    measure: str
    response: str | None
    sum_by: Sequence[str]
    repeats: Sequence[str]

    def apply(self, tables: dict[str, pd.DataFrame], log: ReadingLog) -> None:
        """Replace the tables by the rows that are wanted. A sighting goes with its segment."""
        conditions = self._conditions(tables, log)
        before = dict(tables)
        for role, table in before.items():
            if not conditions[role]:
                continue
            if role == "flatfile" and "Sample.Label" in table:
                tables[role] = self._flat_file(table, conditions[role], log)
            elif role == "segments" and self.response in table:
                tables[role] = self._hauls(table, conditions[role], log)
            else:
                tables[role] = table[_meeting(table, conditions[role], log)].copy()
            if tables[role].empty and role not in ("observations", "distances"):
                log.problems.append(f"{source_of(table)}: where leaves no rows. Check its conditions.")
                tables[role] = table
        if "segments" in tables and "observations" in tables:
            _follow(tables, before, "observations", "segments", KEY, log)
        if "distances" in tables and "observations" in tables:
            _follow(tables, before, "distances", "observations", ["object"], log)
            _follow(tables, before, "observations", "distances", ["object"], log)

    def _conditions(self, tables: dict[str, pd.DataFrame], log: ReadingLog) -> dict[str, list[Condition]]:
        """The conditions on each table."""
        conditions: dict[str, list[Condition]] = {role: [] for role in tables}
        scopes = [(condition, list(tables)) for condition in self.shared]
        scopes += [(condition, [role]) for role in tables for condition in self.by_role.get(role, ())]
        for condition, roles in scopes:
            holders = [role for role in roles if find_column(tables[role], condition.column)]
            if not holders:
                log.problems.append(absent(tables[roles[0]], condition.column, "where"))
                continue
            condition.refuse_unknown([tables[role] for role in holders], log)
            for role in holders:
                conditions[role].append(condition)
                log.consulted.append(header_of(tables[role], condition.column, "where"))
        return conditions

    def _flat_file(self, table: pd.DataFrame, conditions: list[Condition], log: ReadingLog) -> pd.DataFrame:
        repeats = [header for name in self.repeats if (header := find_column(table, name))]
        samples = group_codes(*(table[name] for name in (*KEY, *repeats) if name in table))
        has_distances = any(name in table for name in DISTANCES)
        empty = (
            lacks_distance(table)
            if has_distances
            else table.reindex(columns=["size", "object"]).isna().all(axis=1)
        )
        kept, counted, parts = _within_samples(table, samples, empty.to_numpy(), conditions, log)
        for header in parts:
            is_settled = header in _OF_A_SIGHTING or (empty.any() and table[header][empty].isna().all())
            without = kept & (np.bincount(samples, kept & (counted | empty.to_numpy()))[samples] == 0)
            if without.any() and not is_settled:
                log.warnings.append(
                    f"{source_of(table)}: a transect ({quoted(table['Sample.Label'][without])}) has no row "
                    f"with the '{header}' that where asks for, and counts as searched and empty. That is "
                    f"right for a kind of animal. If '{header}' tells surveys apart, set repeats = "
                    f"{as_setting([header])}."
                )
        blanked = {name: table[name].where(counted) for name in _OF_A_SIGHTING if name in table}
        return table.assign(**blanked)[kept].copy()

    def _hauls(self, table: pd.DataFrame, conditions: list[Condition], log: ReadingLog) -> pd.DataFrame:
        assert self.response is not None
        if self.sum_by:
            samples = group_codes(*(table[name] for name in sample_key(table, self.sum_by, self.repeats)))
            empty = (table[self.response].isna() | (table[self.response] == 0)).to_numpy()
            kept, counted, _ = _within_samples(table, samples, empty, conditions, log)
            return table.assign(**{self.response: table[self.response].astype(object).where(counted, 0.0)})[
                kept
            ]
        kept = _meeting(table, conditions, log)
        self._warn_of_lost_zeros(table, conditions, log)
        return table[kept].copy()

    def _warn_of_lost_zeros(self, table: pd.DataFrame, conditions: list[Condition], log: ReadingLog) -> None:
        """A long table often has no row for a species that a haul did not catch."""
        repeats = [header for name in self.repeats if (header := find_column(table, name))]
        if "Sample.Label" in table:
            key = ["Sample.Label"]
            codes = group_codes(*(table[name] for name in (*KEY, *repeats) if name in table))
        elif samples := find_samples(table, self.measure, str(self.response), repeats):
            key, codes = samples.key, samples.codes
        else:
            return
        for condition in conditions:
            column = table[header_of(table, condition.column, "where")]
            if values_within(codes, column).max() > 1 and occasions_in(column) is None:
                log.warn(
                    table,
                    np.bincount(codes, condition.met_by(table, log))[codes] == 0,
                    f"a sample has no row in which {condition}",
                    "Those samples are left out. If they were searched and none was found, the estimate is "
                    f"too high: set sum_by = {as_setting(key)} to count them as zeros.",
                )


def _meeting(table: pd.DataFrame, conditions: list[Condition], log: ReadingLog) -> np.ndarray:
    kept = _possibly_meeting(table, conditions, np.ones(len(table), bool), log)
    log.steps.append(
        f"{source_of(table)}: {kept.sum():,} of {len(table):,} rows are used, {_where(conditions)}."
    )
    return kept


def _possibly_meeting(
    table: pd.DataFrame, conditions: list[Condition], needed: np.ndarray, log: ReadingLog
) -> np.ndarray:
    """The rows that fail no condition. One that is `needed` is refused if it leaves a column blank."""
    blanks = {}
    kept = np.ones(len(table), bool)
    for condition in conditions:
        header = header_of(table, condition.column, "where")
        blanks[header] = table[header].isna().to_numpy()
        kept &= condition.met_by(table, log) | blanks[header]
    for header, blank in blanks.items():
        refuse_undecided(table, header, blank & kept & needed, log)
    return kept


def _within_samples(
    table: pd.DataFrame, samples: np.ndarray, empty: np.ndarray, conditions: list[Condition], log: ReadingLog
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Masks of the rows whose effort is kept and whose animals count, and the columns behind the latter.

    A condition on a time, or on what a sample's rows share, is about effort. Any other picks among animals.
    """
    of_effort = []
    of_animals = {}
    for condition in conditions:
        header = header_of(table, condition.column, "where")
        column = table[header]
        is_shared = values_within(samples, column).max() <= 1 or occasions_in(column) is not None
        is_blank_where_empty = empty.any() and column[empty].isna().all()
        if is_shared and not is_blank_where_empty and header not in _OF_A_SIGHTING:
            of_effort.append(condition)
        else:
            of_animals[condition] = header
    kept = _meeting(table, of_effort, log) if of_effort else np.ones(len(table), bool)
    counted = _possibly_meeting(table, list(of_animals), kept & ~empty, log)
    if of_animals:
        log.steps.append(
            f"{source_of(table)}: {np.sum(kept & counted & ~empty):,} of {np.sum(kept & ~empty):,} rows with "
            f"animals are counted, {_where(list(of_animals))}. The others' effort is kept."
        )
    return kept, counted, list(of_animals.values())


def _follow(
    tables: dict[str, pd.DataFrame],
    before: dict[str, pd.DataFrame],
    role: str,
    parent: str,
    labels: Sequence[str],
    log: ReadingLog,
) -> None:
    """Leave out the rows of one table that belong to rows which were left out of its `parent`."""
    table, kept = tables[role], tables[parent]
    key = [name for name in labels if name in table and name in kept]
    if labels[-1] not in key or len(kept) == len(before[parent]):
        return

    def is_in(parents: pd.DataFrame) -> np.ndarray:
        return pd.MultiIndex.from_frame(table[key]).isin(pd.MultiIndex.from_frame(parents[key]))

    on_kept = is_in(kept)
    on_removed = is_in(before[parent].drop(index=kept.index))
    if parent == "segments" and len(table) == len(before[role]):
        log.refuse(
            table,
            on_kept & on_removed,
            "a 'Sample.Label' is that of a segment that where keeps, and of one that it leaves out,",
            "Give the sightings the column that tells those segments apart.",
        )
    if (orphans := on_removed & ~on_kept).any():
        tables[role] = table[~orphans].copy()
        log.steps.append(
            f"{source_of(table)}: {orphans.sum():,} rows are left out with their rows of {source_of(kept)}."
        )


def _where(conditions: list[Condition]) -> str:
    return f"where {' and '.join(map(str, conditions))}"
