"""A season's grids, one time after another, with the cells matched between them."""

from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.model.grid import Grid
from densurf.model.places import PLANE
from densurf.model.problem import Problem
from densurf.survey.grid import read_new_grid
from densurf.tables.columns import as_labels, find_column, label_of, quoted, require_columns

_KEPT = (*PLANE, "longitude", "latitude", "area")


class SeasonGrids:
    """Iterate for each time's label and table. `warnings` then has those of reading, each kind once."""

    def __init__(self, problem: Problem, grids: Any, time: str | None, times: Iterable[Any] | None) -> None:
        self.problem = problem
        self.grids = grids
        self.time = time or problem.grid.time_column
        if times is not None and (isinstance(times, str) or not isinstance(times, Iterable)):
            raise InputError(f"times is {times!r}. Give a list of them, such as [152, 153], or a range.")
        self.times = None if times is None else {label_of(each): each for each in times}
        self.warnings: list[str] = []

    def __iter__(self) -> Iterator[tuple[str, pd.DataFrame]]:
        seen: set[str] = set()
        for label, whole in self._tables():
            for time, table in self._split(label, whole):
                if self.times is not None and time not in self.times:
                    continue
                if time in seen:
                    raise InputError(
                        f"{source_of(table)}: the time '{time}' has had a grid already. Give it one."
                    )
                seen.add(time)
                yield time, table
        if missing := [time for time in self.times or () if time not in seen]:
            raise InputError(
                f"No grid is of the time {quoted(missing)}. Correct `times`, or add their grids."
            )
        if not seen:
            raise InputError(
                "The season has no times. Give one or more grids, and leave out an empty `times`."
            )

    def _tables(self) -> Iterator[tuple[Any, pd.DataFrame]]:
        """Each table with its label, which one that stands alone lacks."""
        survey, grids = self.problem.survey, self.grids
        if grids is None:
            if survey.grid is None:
                raise InputError("The survey has no grid. Give the season its `grids`.")
            has_own = self.time == self.problem.grid.time_column and self.times is None
            yield None, self.problem.grid.table if has_own else survey.grid
            return
        is_named = isinstance(grids, Mapping) and "path" not in grids
        for label, source in grids.items() if is_named else _numbered(grids):
            table, warnings = read_new_grid(source, survey.segments, survey.units, survey.crs, survey.regions)
            # Daily grids share their faults, and each warning names its own file.
            self.warnings += warnings[len(self.warnings) :]
            if is_named and self.time is not None and find_column(table, self.time) is None:
                table = table.assign(**{self.time: label})
            yield label, table

    def _split(self, label: Any, table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
        time = self.time
        if time is not None and find_column(table, time) is not None:
            values = require_columns(table, [time], "`time`", factors=[time])[time]
            for value, rows in values.groupby(values.to_numpy(), sort=True).indices.items():
                yield label_of(value), table.iloc[rows]
        elif label is not None:
            yield label_of(label), table
        elif time is not None and self.times is not None:
            yield from ((name, table.assign(**{time: value})) for name, value in self.times.items())
        else:
            raise InputError(
                f"{source_of(table)}: nothing tells its times apart. Name their column as `time`; give a "
                "list of grids; or, if only that column changes, give its values as `times`."
            )


def _numbered(grids: Any) -> Iterable[tuple[int | None, Any]]:
    is_one = isinstance(grids, str | PathLike | Mapping) or hasattr(grids, "columns")
    return [(None, grids)] if is_one or not isinstance(grids, Iterable) else enumerate(grids, 1)


class SeasonCells:
    """The cells that any time has had. They are matched by position, or without one by their order."""

    def __init__(self, regions: str | None) -> None:
        self.regions = regions
        self.table = pd.DataFrame()
        self.visits = np.zeros(0)
        self._index = pd.Index([], dtype=complex)

    def add(self, table: pd.DataFrame) -> np.ndarray:
        """Where each of a time's cells stands among all of them."""
        if set(PLANE) <= set(table):
            keys = pd.Index(table["x"].to_numpy(float) + 1j * table["y"].to_numpy(float))
        elif len(self.table) in (0, len(table)):
            keys = pd.Index(np.arange(len(table), dtype=complex))
        else:
            raise InputError(
                f"{source_of(table)}: it has {len(table):,} cells at one time and {len(self.table):,} at "
                "another. Without x and y they are matched by their order, so give every time the same cells."
            )
        is_same = np.array_equal(keys, self._index)
        if not is_same and keys.has_duplicates:
            raise InputError(
                f"{source_of(table)}: cells repeat within one time, so their animals would be counted twice. "
                "Name the column that tells the repeats apart as `time`, or give each cell once."
            )
        positions = np.arange(len(keys)) if is_same else self._index.get_indexer(keys)
        if (new := positions < 0).any():
            positions[new] = len(self.table) + np.arange(np.count_nonzero(new))
            cells = table.loc[new, [name for name in _KEPT if name in table]]
            if self.regions is not None:
                labels = require_columns(table, [self.regions], "`regions`", factors=[self.regions])
                cells = cells.assign(**{self.regions: as_labels(labels[self.regions]).to_numpy()[new]})
            self.table = pd.concat([self.table, cells], ignore_index=True)
            self._index = self._index.append(keys[new])
            self.visits = np.append(self.visits, np.zeros(len(cells)))
        self.visits[positions] += 1
        return positions

    @property
    def grid(self) -> Grid:
        return Grid(self.table, self.regions, None)
