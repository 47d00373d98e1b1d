"""Columns that may hold the sightings' group sizes, where none was named."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from densurf._support.errors import source_of
from densurf.survey.occasions import group_codes, occasions_in, values_within
from densurf.survey.reading import Doubt, ReadingLog, as_setting
from densurf.tables.columns import folded, is_numeric

# A name is further evidence where the values alone would leave doubt.
_NAME = re.compile(r".*(group|grp|cluster|school|pod|flock|herd)size|count|number|n?(individuals|animals)")
# Some sizes are blank, or the mean of several observers' guesses.
_MOSTLY = 0.8
# Groups are mostly small, with a tail of large ones. Sea states and observers' numbers have no such tail.
_SKEWED = 0.5
# With fewer values than this, an order or a tail says nothing.
_CONVINCING_ROWS = 10
# Sizes change from one sighting to the next about as often as shuffled ones do, and the weather far less.
_STEADY = 0.45


def check_sizes(sightings: pd.DataFrame, names: Collection[str], transect: str, log: ReadingLog) -> None:
    """Note each column among `names` that could be the number of animals in the counted `sightings`."""
    segments = group_codes(sightings["segment"])
    for name in names:
        column = sightings[name]
        values = column if is_numeric(column) else pd.to_numeric(column.astype(object), errors="coerce")
        if not (values > 1).any() or (values < 0).any() or values.count() < _MOSTLY * column.count():
            continue
        is_named = _NAME.fullmatch(folded(name)) is not None
        if not is_named and not _could_be_sizes(values, segments, weights=transect == "plot"):
            continue
        message = (
            f"{source_of(sightings)}: there is no column 'size', so each sighting is one animal. If "
            f"'{name}' is the number in the group, the estimate is {values.mean():.2g} times too low: set "
            f"columns = {{ size = {as_setting([name])} }}. If not, add a column 'size' of 1s, as "
            '{ path = "...", constants = { size = 1 } } does.'
        )
        case = "that column is the number in the group (add it to any other `columns`)"
        log.suggestions.append((f"columns = {{ size = {as_setting([name])} }}", case))
        if is_named or (
            values.count() >= _CONVINCING_ROWS
            and values.nunique() > 2
            and values.skew() > _SKEWED
            and values.min() >= 1
        ):
            log.warnings.append(message)
        else:
            log.doubts.append(Doubt(message, (name,)))


def _could_be_sizes(column: pd.Series, segments: np.ndarray, *, weights: bool) -> bool:
    """With `weights`, as the catches of hauls may be, the values need be neither whole nor above zero."""
    values = column.dropna().to_numpy(float)
    if np.ptp(values) == 0 and len(values) == len(column):
        return False
    if not weights and (np.mean(values % 1 == 0) < 0.5 or np.mean(values >= 1) < 0.9):
        return False
    if occasions_in(column) is not None:
        return False
    is_distinct = len(np.unique(values)) == len(values)
    is_sorted = np.all(np.diff(values) >= 0)
    if is_distinct and np.all(values % 1 == 0) and (is_sorted or np.ptp(values) < 3 * len(values)):
        return False  # The sightings' own numbers.
    if len(values) >= _CONVINCING_ROWS and is_sorted and np.all(np.diff(segments) >= 0):
        return False  # Days or legs.
    changes_by_chance = 1 - np.sum((np.unique(values, return_counts=True)[1] / len(values)) ** 2)
    is_steady = np.mean(np.diff(values) != 0) < _STEADY * changes_by_chance
    if len(values) >= 3 * _CONVINCING_ROWS and is_steady and np.all(np.diff(segments) >= 0):
        return False  # A condition that holds for a stretch of the survey.
    if np.array_equal(column, pd.Series(segments).groupby(segments).cumcount() + 1):
        return False  # The sightings' numbers on their transect.
    # What never varies between the sightings of a segment is a condition of that segment.
    comparisons = len(segments) - segments.max() - 1
    return comparisons < _CONVINCING_ROWS or values_within(segments, column.fillna(0)).max() > 1
