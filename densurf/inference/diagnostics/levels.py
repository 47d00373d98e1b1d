"""Observed against expected responses, by the level of each covariate."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.reporting import shown
from densurf.inference.diagnostics.residuals import Residuals
from densurf.model.places import PLANE
from densurf.tables.columns import as_labels, find_column, is_numeric

_MOST_VALUES = 10
_BINS = 5


def covariates_of(segments: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The rows' values of the model's variables and the detection function's, other than x and y."""
    headers = dict.fromkeys(find_column(segments, name) for name in names)
    table = segments[[header for header in headers if header is not None and header not in PLANE]]
    return table.astype({name: "category" for name in table if not is_numeric(table[name])})


@dataclass(frozen=True, eq=False)
class Levels:
    """`labels` has a row a level, with its `covariate` and `level`. `members` is (levels, segments)."""

    labels: pd.DataFrame
    members: sparse.csr_array

    @classmethod
    def of(cls, covariates: pd.DataFrame, fitted: np.ndarray) -> "Levels":
        labels, members = [], []
        for name, column in [*covariates.items(), ("fitted", pd.Series(fitted))]:
            codes, levels = _grouped(column)
            labels += [(name, level) for level in levels]
            members.append(sparse.eye_array(len(levels) + 1, len(levels), format="csr")[codes].T)
        table = pd.DataFrame(labels, columns=["covariate", "level"])
        return cls(table, sparse.csr_array(sparse.vstack(members)))

    def ratios(self, residuals: Residuals) -> np.ndarray:
        """Observed over expected: (data sets, levels)."""
        observed, expected = ((self.members @ each.T).T for each in (residuals.observed, residuals.fitted))
        return np.asarray(np.divide(observed, expected, out=np.zeros_like(observed), where=expected > 0))

    def table(self, own: Residuals, simulated_ratios: np.ndarray) -> pd.DataFrame:
        expected = self.members @ own.fitted[0]
        lower, upper = expected * np.quantile(simulated_ratios, [0.025, 0.975], axis=0)
        segments = self.members.sum(axis=1).astype(int)
        observed = self.members @ own.observed[0]
        table = self.labels.assign(
            segments=segments, observed=observed, expected=expected, lower=lower, upper=upper
        )
        return table[segments > 0].reset_index(drop=True)


def _grouped(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's level, or -1 if it has none. Many distinct numbers go into bins of equal count."""
    if not is_numeric(column) or column.nunique() <= _MOST_VALUES:
        codes, values = pd.factorize(column, sort=True)
        return codes, list(as_labels(pd.Series(values)))
    edges = np.unique(np.nanquantile(column, np.linspace(0, 1, _BINS + 1)))
    codes = np.where(column.isna(), -1, np.searchsorted(edges[1:-1], column))
    return codes, [f"{shown(low)} to {shown(high)}" for low, high in pairwise(edges)]
