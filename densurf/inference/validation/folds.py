"""Which segments are held out together."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf._support.streams import stream
from densurf.inference.predictive.groups import Groups
from densurf.tables.columns import require_columns

_FOLDS = 10


@dataclass(frozen=True, eq=False)
class Folds:
    """Each segment's `fold` (segments,), from 0.

    groups: the sets of segments whose totals are predicted: transects or blocks, or else the folds.
    units: the sets that were dealt out whole, and are taken as independent: the groups, or else the segments.
    """

    fold: np.ndarray
    groups: Groups
    units: Groups
    description: str

    @classmethod
    def deal(
        cls, segments: pd.DataFrame, count: int | None, by: str | None, blocks: float | None, seed: int
    ) -> "Folds":
        if by is not None and blocks is not None:
            raise InputError("Hold segments out `by` a column or in `blocks`, not both.")
        if blocks is not None:
            units, kind = _blocks(segments, blocks), f"blocks of side {blocks:g}"
        elif by is not None:
            units, kind = Groups.of(segments, str(by)), f"values of '{by}'"
        else:
            units, kind = Groups.of(segments, "Sample.Label"), "segments"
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

    @property
    def count(self) -> int:
        return int(self.fold.max()) + 1

    def name(self, fold: int) -> str:
        """A fold as a message names it."""
        held = np.unique(self.units.codes[self.fold == fold])
        return f"'{self.units.labels[held[0]]}'" if len(held) == 1 else f"fold {fold + 1}"


def _blocks(segments: pd.DataFrame, side: float) -> Groups:
    """Squares, counted from the lowest x and y of the segments."""
    if isinstance(side, bool) or not isinstance(side, Real) or not 0 < side < math.inf:
        raise InputError(f"blocks is {side!r}. Give the side of a block, in the units of the coordinates.")
    points = require_columns(segments, ["x", "y"], "`blocks`", numeric=True).to_numpy(float)
    squares, codes = np.unique(np.floor((points - points.min(axis=0)) / side), axis=0, return_inverse=True)
    return Groups(codes.ravel(), [f"column {x + 1:.0f}, row {y + 1:.0f}" for x, y in squares])
