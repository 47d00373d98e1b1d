"""Which rows of a table meet a condition, such as `where = { year = 2022, depth = { max = 200 } }`."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of, suggest
from densurf.tables.columns import as_labels, header_of, is_numeric, label_of, numbers_in, quoted
from densurf.tables.findings import Findings

_KEYS = ("min", "max", "not")


def values_of(wanted: Any) -> list[Any]:
    """One value, or several, as a list."""
    return list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]


def is_among(column: pd.Series, values: list[Any]) -> np.ndarray:
    """The rows that have one of the values, with 7, 7.0 and "7" as the same."""
    labels = [label_of(value) for value in values]
    if is_numeric(column):
        numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce")
        return column.isin(numbers.dropna()).to_numpy()
    return as_labels(column).isin(labels).to_numpy()


@dataclass(frozen=True)
class Condition:
    """A value must be among `values` if there are any, not among `excluded`, and within the limits."""

    column: str
    values: tuple[Any, ...] = ()
    excluded: tuple[Any, ...] = ()
    least: float = -np.inf
    most: float = np.inf

    @classmethod
    def of(cls, column: str, wanted: Any) -> "Condition":
        """From a value, a list of values, or a mapping with any of `min`, `max` and `not`."""
        if not isinstance(wanted, Mapping):
            return cls(column, values=_scalars(column, wanted))
        for key, limit in wanted.items():
            if key not in _KEYS:
                raise InputError(f"where: '{column}' has no key '{key}'. {suggest(str(key), _KEYS)}")
            if key != "not" and (not isinstance(limit, Real) or isinstance(limit, bool)):
                raise InputError(f"where: give a number as the {key} of '{column}', and not {limit!r}.")
        excluded = _scalars(column, wanted["not"]) if "not" in wanted else ()
        return cls(column, (), excluded, wanted.get("min", -np.inf), wanted.get("max", np.inf))

    def met_by(self, table: pd.DataFrame, findings: Findings) -> np.ndarray:
        """A mask of the rows. One with no value meets no condition."""
        header = header_of(table, self.column, "where")
        column = table[header]
        met = column.notna().to_numpy() & ~is_among(column, list(self.excluded))
        if self.values:
            met &= is_among(column, list(self.values))
        if self.least > -np.inf or self.most < np.inf:
            met &= (
                numbers_in(table, header, findings, complete=False).between(self.least, self.most).to_numpy()
            )
        return met

    def refuse_unknown(self, tables: list[pd.DataFrame], findings: Findings) -> None:
        """A value that none of the tables has is probably a slip."""
        columns = [table[header_of(table, self.column, "where")] for table in tables]
        for value in (*self.values, *self.excluded):
            if not any(is_among(column, [value]).any() for column in columns):
                known = [label for column in columns for label in column.dropna().unique()]
                findings.problems.append(
                    f"{source_of(tables[0])}: where names '{self.column}' = {quoted([value])}, which no row "
                    f"has. Its values are {quoted(known)}."
                )

    def __str__(self) -> str:
        parts = [" or ".join(map(label_of, self.values))] if self.values else []
        parts += [f"not {' or '.join(map(label_of, self.excluded))}"] if self.excluded else []
        parts += [f"at least {self.least:g}"] if self.least > -np.inf else []
        parts += [f"at most {self.most:g}"] if self.most < np.inf else []
        return f"'{self.column}' is {' and '.join(parts) or 'given'}"


def conditions_of(where: Any) -> list[Condition]:
    if where is not None and not (isinstance(where, Mapping) and all(isinstance(key, str) for key in where)):
        raise InputError("where: give a mapping from columns to their values, as in where = { year = 2022 }.")
    return [Condition.of(column, wanted) for column, wanted in (where or {}).items()]


def refuse_undecided(table: pd.DataFrame, header: str, at_fault: Any, findings: Findings) -> None:
    findings.refuse(table, at_fault, f"'{header}' is missing", "Fill it in, since `where` goes by it.")


def rows_where(table: pd.DataFrame, where: Any) -> pd.DataFrame:
    """The rows that meet every condition."""
    findings = Findings()
    kept = np.ones(len(table), bool)
    undecided = {}
    for condition in conditions_of(where):
        header = header_of(table, condition.column, "where")
        condition.refuse_unknown([table], findings)
        undecided[header] = table[header].isna().to_numpy()
        kept &= condition.met_by(table, findings) | undecided[header]
    for header, blank in undecided.items():
        refuse_undecided(table, header, blank & kept, findings)
    findings.settle()
    return table if kept.all() else table[kept].copy()


def _scalars(column: str, wanted: Any) -> tuple[Any, ...]:
    values = values_of(wanted)
    if not values or not all(map(pd.api.types.is_scalar, values)):
        raise InputError(
            f"where: give '{column}' a value, a list of values, or a table with min, max or not; and not "
            f"{wanted!r}."
        )
    return tuple(values)
