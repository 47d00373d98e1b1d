"""Detection error inside a fit: its latent values, and how far the counts moved them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.reporting import shown
from densurf.distance.carried import OffsetError, offset_errors
from densurf.distance.counts import Counts
from densurf.distance.detection import Detection
from densurf.engine.precision import Combination, Precision
from densurf.model.check import Check
from densurf.tables.columns import as_labels, find_column, is_numeric

_FAR = 2.0
"""In standard errors. Under a true model a shift has a variance below 1, so under 5% are this far."""
_MOST_LEVELS = 6
"""A covariate with more values than this is shown by thirds."""
_COLUMNS = ["source", "where", "before", "se", "after", "shift"]


def standard_normal(size: int) -> Precision:
    """The prior of independent errors that are measured in their own SDs."""
    return Precision((), Combination((sparse.eye_array(size, format="csr"),), _one))


def _one(xp: Any, theta: Any) -> Any:
    return 1 + xp.sum(theta, axis=1, keepdims=True)


def detection_shifts(counts: Counts, moved: np.ndarray) -> pd.DataFrame:
    """The table of `Fit.detection_shifts`, where the fit has `moved` (segments,) the log offsets."""
    errors = offset_errors(counts)
    segments = counts.covariates
    rows = []
    loadings = np.hstack([np.empty((len(moved), 0)), *(error.loadings for error in errors)])
    # The shortest solution shares a move among errors that the counts cannot tell apart, by their size.
    shifts = np.linalg.lstsq(loadings, moved, rcond=1e-8)[0]
    for error in errors:
        own, shifts = np.split(shifts, [error.loadings.shape[1]])
        source, table = error.source, segments.iloc[error.rows]
        before = source.probability(table) if isinstance(source, Detection) else source.at(table)
        for where, among in _groups(error, table):
            gradient = np.average(error.loadings[error.rows[among]], axis=0, weights=before[among])
            if (cv := float(np.linalg.norm(gradient))) > 0:
                mean, change = before[among].mean(), float(gradient @ own)
                rows.append([error.name, where, mean, mean * cv, mean * np.exp(change), change / cv])
    return pd.DataFrame(rows, columns=_COLUMNS)


def _groups(error: OffsetError, table: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    """All of a source's segments, then those at each level of each of its covariates."""
    yield "all segments", np.ones(len(table), dtype=bool)
    for name in error.source.variables:
        values = table[find_column(table, name)]
        if is_numeric(values) and values.nunique() > _MOST_LEVELS:
            thirds = np.searchsorted(np.quantile(values, [1 / 3, 2 / 3]), values)
            for among in (thirds == third for third in np.unique(thirds)):
                yield f"{name} {shown(values[among].min())} to {shown(values[among].max())}", among
        elif values.nunique() > 1:
            labels = as_labels(values)
            for level in as_labels(values.drop_duplicates().sort_values()):
                yield f"{name} {level}", (labels == level).to_numpy()


def check_shifts(shifts: pd.DataFrame) -> Iterator[Check]:
    far = shifts[shifts["shift"].abs() > _FAR].sort_values("shift", key=np.abs, ascending=False)
    for _, row in far.drop_duplicates("source").iterrows():
        yield Check(
            "detection_shift",
            f"The counts pull {row['source']} from {shown(row['before'])} to {shown(row['after'])} "
            f"({row['where']}), which is {abs(row['shift']):.1f} standard errors.",
            "The counts disagree with the distances or the stated value, and the total is a compromise. "
            "Either density differs there in a way that the model lacks, or more is missed there than is "
            "allowed for, as on the trackline in a rough sea.",
            "Add the term or the multiplier that is missing, and compare the fit without `propagate`.",
        )
