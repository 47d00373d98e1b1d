"""The covariates that detection functions and trackline models need of the segments."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.tables.columns import find_column, quoted


def require_covariates(table: pd.DataFrame, variables: Iterable[str], subject: str) -> None:
    """Refuse a table, usually the segments, that lacks a covariate on which `subject` depends."""
    lacking = [name for name in variables if find_column(table, name) is None]
    if lacking:
        raise InputError(
            f"{source_of(table)}: {subject} depends on {quoted(lacking)}, which this table lacks. If it is a "
            "property of a segment, add the column. If it belongs to a sighting, as group size does, set "
            'response = "horvitz_thompson", or count one value of it alone, with `select`.'
        )


def with_fixed_covariates(
    segments: pd.DataFrame, counted: pd.DataFrame, needs: Mapping[str, np.ndarray], groups: np.ndarray
) -> pd.DataFrame:
    """The segments with each covariate that they lack, but of which all that is counted has one value.

    That is the value of anything else that would have been counted, as where one species is selected.
    `needs` has the positions of the segments that need each covariate. `groups` (segments,) numbers the
    platforms from 0, since each may have its own value.
    """
    counted_in = groups[counted["segment"].to_numpy(int)]
    present, firsts = np.unique(counted_in, return_index=True)
    first = np.full(groups.max() + 1, -1)
    first[present] = firsts
    for name, rows in needs.items():
        column = find_column(counted, name)
        if column is None or find_column(segments, name) is not None:
            continue
        values = [counted[column][counted_in == group] for group in np.unique(groups[rows])]
        if all(own.nunique(dropna=False) == 1 for own in values):
            segments = segments.assign(**{column: counted[column].array.take(first[groups], allow_fill=True)})
    return segments
