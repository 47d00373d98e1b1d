"""Which segments are held out together."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf._support.streams import stream
from densurf.inference.predictive.groups import Groups
from densurf.tables.columns import label_of, require_columns

_FOLDS = 10
_FORECASTS = 5
_FEWEST_BEFORE = 2
"""A forecast needs the change between two times, at the least."""


@dataclass(frozen=True, eq=False)
class Folds:
    """Each segment's `fold` (segments,), from 0, or -1 if it is never held out.

    groups: the sets of segments whose totals are predicted: transects or blocks, or else the folds.
    units: the sets that were dealt out whole, and are taken as independent: the groups, or else the segments.
    forecasts: the time of each fold, where each is predicted from the earlier times alone.

    The groups and the units are of the `scored` segments.
    """

    fold: np.ndarray
    groups: Groups
    units: Groups
    description: str
    forecasts: tuple[str, ...] = ()

    @classmethod
    def deal(
        cls, segments: pd.DataFrame, count: int | None, by: str | None, blocks: float | None, seed: int
    ) -> "Folds":
        units, kind = _units(segments, by, blocks)
        size = len(units.labels)
        if size < 2:
            raise InputError(
                f"{source_of(segments)}: cross-validation needs two or more {kind}, and there is one. Give "
                "another column, or smaller blocks."
            )
        if count is None:
            count = min(_FOLDS, size) if by is None else size
        if isinstance(count, bool) or not isinstance(count, Integral) or not 2 <= count <= size:
            raise InputError(f"folds is {count!r}. Give a whole number from 2 to the {size:,} {kind}.")
        order = np.arange(size) if count == size else stream(seed, 0).permutation(size)
        fold = (order % count)[units.codes]
        grouped = by is not None or blocks is not None
        groups = units if grouped else Groups(fold, [f"fold {index + 1}" for index in range(count)])
        how = "one at a time" if count == size else f"at random into {count} folds"
        return cls(fold, groups, units, f"{size:,} {kind}, {'held out' if count == size else 'dealt'} {how}")

    @classmethod
    def forecasting(
        cls, segments: pd.DataFrame, count: int | None, by: str | None, blocks: float | None, time: str
    ) -> "Folds":
        """A fold for each of the last times. Any groups are those of `by` or `blocks` within a time."""
        values = require_columns(segments, [time], "`forecast`", numeric=True)[time].to_numpy(float)
        times, codes = np.unique(values, return_inverse=True)
        if (most := len(times) - _FEWEST_BEFORE) < 1:
            raise InputError(
                f"{source_of(segments)}: a forecast needs three or more values of '{time}', and there are "
                f"{len(times)}. Leave out `forecast`."
            )
        count = min(_FORECASTS, most) if count is None else count
        if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= count <= most:
            raise InputError(f"folds is {count!r}. Give a whole number from 1 to {most}, to leave two times.")
        fold = np.maximum(codes - (len(times) - count), -1)
        labels = list(map(label_of, times[-count:]))
        within = _units(segments, by, blocks)[0]
        scored = fold >= 0
        pairs, codes = np.unique(np.column_stack([fold, within.codes])[scored], axis=0, return_inverse=True)
        units = Groups(codes.ravel(), [f"{labels[at]}: {within.labels[unit]}" for at, unit in pairs])
        groups = Groups(fold[scored], labels) if by is None and blocks is None else units
        description = f"{time} {', '.join(labels)}, each forecast from the times before it"
        return cls(fold, groups, units, description, tuple(labels))

    @property
    def scored(self) -> np.ndarray:
        """The positions of the segments that some fold holds out."""
        return np.flatnonzero(self.fold >= 0)

    def kept(self, fold: int) -> np.ndarray:
        """Which segments a fold's fit may use."""
        return np.asarray(self.fold < fold if self.forecasts else self.fold != fold)

    @property
    def count(self) -> int:
        return int(self.fold.max()) + 1

    def name(self, fold: int) -> str:
        """A fold as a message names it."""
        if self.forecasts:
            return f"the times from {self.forecasts[fold]} on"
        held = np.unique(self.units.codes[self.fold == fold])
        return f"'{self.units.labels[held[0]]}'" if len(held) == 1 else f"fold {fold + 1}"


def _units(segments: pd.DataFrame, by: str | None, blocks: float | None) -> tuple[Groups, str]:
    """The sets that stay whole, and what they are called."""
    if by is not None and blocks is not None:
        raise InputError("Hold segments out `by` a column or in `blocks`, not both.")
    if blocks is not None:
        return _blocks(segments, blocks), f"blocks of side {blocks:g}"
    if by is not None:
        return Groups.of(segments, str(by)), f"values of '{by}'"
    return Groups.of(segments, "Sample.Label"), "segments"


def _blocks(segments: pd.DataFrame, side: float) -> Groups:
    """Squares, counted from the lowest x and y of the segments."""
    if isinstance(side, bool) or not isinstance(side, Real) or not 0 < side < math.inf:
        raise InputError(f"blocks is {side!r}. Give the side of a block, in the units of the coordinates.")
    points = require_columns(segments, ["x", "y"], "`blocks`", numeric=True).to_numpy(float)
    squares, codes = np.unique(np.floor((points - points.min(axis=0)) / side), axis=0, return_inverse=True)
    return Groups(codes.ravel(), [f"column {x + 1:.0f}, row {y + 1:.0f}" for x, y in squares])
