"""Rows gathered by the values of a column."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from densurf.tables.columns import as_labels, find_column, require_columns

_SEGMENT, _TRANSECT, _STRATUM = "Sample.Label", "Transect.Label", "Region.Label"


class Groups(NamedTuple):
    """Each row's `codes` (rows,) among the `labels`, whose order owes nothing to that of the rows."""

    codes: np.ndarray
    labels: list[str]

    @classmethod
    def of(cls, table: pd.DataFrame, by: str) -> "Groups":
        """`by` is a column, or "transect". Labels of transects and segments may recur in other strata."""
        column = find_column(table, by) or (_TRANSECT if by.casefold() == "transect" else by)
        values = require_columns(table, [column], "`by`", factors=[column])[column]
        if column in (_SEGMENT, _TRANSECT) and _STRATUM in table:
            pairs = table[[_STRATUM, column]].astype(str)
            if pairs.drop_duplicates()[column].duplicated().any():
                values = pairs[_STRATUM] + ": " + pairs[column]
        codes, labels = pd.factorize(values, sort=True)
        return cls(codes, list(as_labels(pd.Series(labels))))

    @property
    def sums(self) -> sparse.csr_array:
        """(groups, rows): the matrix that adds up each group."""
        rows = len(self.codes)
        return sparse.csr_array(
            (np.ones(rows), (self.codes, np.arange(rows))), shape=(len(self.labels), rows)
        )
