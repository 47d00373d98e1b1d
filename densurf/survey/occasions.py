"""Telling a column of years or dates by its values, whatever it is called."""

import re

import numpy as np
import pandas as pd

from densurf.tables.columns import folded, is_numeric, label_of

_YEAR = r"(?:19[5-9]\d|20\d\d)"
_MONTH_AND_DAY = r"(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_DATES = (
    rf"{_YEAR}[-/.年년] ?\d\d?[-/.月월] ?\d\d?",
    rf"\d\d?[-/. ]+(?:\d\d?|[^\W\d]{{3,10}})[-/. ]+(?:{_YEAR}|\d\d)",
    rf"{_YEAR}{_MONTH_AND_DAY}",
    rf"{_YEAR}-(?:0[1-9]|1[0-2])",
    _YEAR,
)
_OCCASION = re.compile(rf"(?<!\d)(?:{'|'.join(_DATES)})(?!\d)")
# A name is further evidence where the values are only 1, 2, 3 or words.
_NAMES = ("year", "season", "visit", "occasion")


def occasions_in(column: pd.Series) -> pd.Series | None:
    """Each row's year or date, such as 2019 for "Marsh 2019"; or None unless every value has one."""
    codes, values = pd.factorize(column)
    if not len(values):
        return None
    if folded(column.name) in _NAMES:
        return pd.Series(np.where(codes < 0, np.nan, codes), index=column.index)
    find = _OCCASION.fullmatch if is_numeric(column) else _OCCASION.search
    found = []
    for value in values.to_numpy():
        if (match := find(label_of(value))) is None:
            return None
        found.append(match[0])
    return pd.Series(np.array([*found, None], dtype=object)[codes], index=column.index)


def year_classes(times: dict[str, pd.Series], places: np.ndarray) -> list[str]:
    """The columns of years that vary at one place within another's year or date, as a year of birth does."""
    dated = {name: column for name, column in times.items() if folded(name) not in _NAMES[1:]}
    classes = []
    for name, column in dated.items():
        others = [other for key, other in dated.items() if key != name]
        is_years = folded(name) not in _NAMES and column.dropna().str.len().max() == len("2019")
        if others and is_years and values_within(group_codes(places, *others), column).max() > 1:
            classes.append(name)
    return classes


def group_codes(*columns: pd.Series | np.ndarray) -> np.ndarray:
    """A number from 0 for each combination of values, in order of appearance. A blank is a value too."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        own, values = pd.factorize(column)
        codes = pd.factorize(codes * (len(values) + 1) + own + 1)[0]
    return codes


def values_within(groups: np.ndarray, column: pd.Series | np.ndarray) -> np.ndarray:
    """How many values a column has in each of the groups that `group_codes` numbered: (groups,)."""
    return pd.Series(np.asarray(column)).groupby(groups).nunique().to_numpy()
