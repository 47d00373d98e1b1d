"""The columns of a survey table that a term reads, checked and named in messages."""

from collections.abc import Iterable
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, rows_of, source_of
from densurf.bases.protocol import Domain
from densurf.tables.columns import find_column, header_of, quoted


def has_columns(table: pd.DataFrame | None, names: tuple[str, ...]) -> TypeGuard[pd.DataFrame]:
    return table is not None and all(find_column(table, name) is not None for name in names)


def complete_column(table: pd.DataFrame, name: str) -> pd.Series:
    """A column that must exist and have no missing value."""
    column = table[header_of(table, name, "a term of the model")]
    missing = column.isna().to_numpy()
    if missing.any():
        raise InputError(
            f"{source_of(table)}: column '{name}' has no value in {rows_of(table, missing)}. "
            "Fill them in, or leave out the term that uses it."
        )
    return column


def numbers(table: pd.DataFrame, names: tuple[str, ...]) -> np.ndarray:
    """Finite numbers (rows, names). Text that spells a number counts as one."""
    values = np.empty((len(table), len(names)))
    for position, name in enumerate(names):
        column = complete_column(table, name)
        parsed = pd.to_numeric(column.astype(str), errors="coerce") if is_factor(column) else column
        values[:, position] = parsed.to_numpy(dtype=float)
        wrong = ~np.isfinite(values[:, position])
        if wrong.any():
            raise InputError(
                f"{source_of(table)}: column '{name}' must hold finite numbers, but has "
                f"{quoted(column[wrong].unique())} in {rows_of(table, wrong)}. Correct them. "
                "If the column is a factor, use it in the formula or as a random intercept."
            )
    return values


def numbers_everywhere(domain: Domain, names: tuple[str, ...]) -> np.ndarray:
    """`numbers` of the data, followed by those of the grid if it has these columns."""
    tables = [domain.data]
    if has_columns(domain.grid, names):
        tables.append(domain.grid)
    return np.concatenate([numbers(table, names) for table in tables])


def is_factor(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_bool_dtype(column)


def levels_of(table: pd.DataFrame, name: str) -> tuple[str, ...]:
    """The distinct values of a column as text, in an order that does not depend on the rows'."""
    return tuple(sorted(set(labels_of(complete_column(table, name).unique()))))


def level_codes(table: pd.DataFrame, name: str, levels: tuple[str, ...]) -> np.ndarray:
    """Each row's position (rows,) in `levels`. A level that is not there is refused."""
    codes, values = pd.factorize(complete_column(table, name))
    labels = labels_of(values)
    positions = pd.Index(levels).get_indexer(pd.Index(labels))
    if (positions < 0).any():
        unseen = np.array(labels)[positions < 0]
        raise InputError(
            f"{source_of(table)}: column '{name}' has {quoted(unseen)} in "
            f"{rows_of(table, positions[codes] < 0)}, which the fit has not seen. "
            f"Use one of its levels: {quoted(levels)}."
        )
    return positions[codes]


def labels_of(values: Iterable[Any]) -> list[str]:
    """Values as text. 2017.0 is "2017", so that a column read as numbers matches one read as text."""
    return [str(int(x) if isinstance(x, float | np.floating) and x % 1 == 0 else x) for x in values]


def refuse_outside(
    table: pd.DataFrame,
    points: np.ndarray,
    outside: np.ndarray,
    *,
    outline: np.ndarray,
    what: str,
    remedy: str,
) -> None:
    """Name every row of `table` whose point lies outside `what`, whose own vertices are `outline`."""
    if not outside.any():
        return
    ratio = np.abs(points).max() / np.abs(outline).max()
    if outside.mean() > 0.5 and not 1 / 20 < ratio < 20:
        factor = f"{float(f'{max(ratio, 1 / max(ratio, 1e-300)):.1g}'):,.0f}"
        remedy = (
            f"Their coordinates are about {factor} times too {'large' if ratio > 1 else 'small'} for it. "
            "If one is in metres and the other in km or degrees, convert one of them."
        )
    raise InputError(
        f"{source_of(table)}: {outside.sum():,} of {len(table):,} points lie outside {what} "
        f"({rows_of(table, outside)}). {remedy}"
    )
