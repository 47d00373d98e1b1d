"""The refusal that detection functions and trackline models share."""

from collections.abc import Iterable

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
            'response = "horvitz_thompson".'
        )
