"""A prediction grid, repeated over time where the model needs it, and the totals that it is summed into."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.arguments import described, require_kind
from densurf._support.errors import InputError, listed, source_of, suggest
from densurf._support.memory import require_memory
from densurf.survey.coordinates import is_located
from densurf.survey.coverage import stacking_column
from densurf.survey.reading import as_setting
from densurf.tables.columns import as_labels, find_column, label_of, require_columns
from densurf.tables.source import check_size

_MOST_TOTALS = 10_000
_MOST_PAIRS = 500
"""Each total costs two factorisations, so this many cost about as much as five searches for the optimum."""
_FEW_REPEATS = 0.1
_BYTES_A_CELL = 300


def require_totals(count: int) -> None:
    """Each total costs a solve, and each pair a covariance."""
    remedy = "Group them: `cells` already gives each cell's abundance and CV."
    if count > _MOST_TOTALS:
        raise InputError(
            f"There are {count:,} regions and times, past the limit of {_MOST_TOTALS:,}. {remedy}"
        )
    require_memory(64 * count**2, f"The covariances of {count:,} regions and times", remedy)


@dataclass(frozen=True, eq=False)
class Grid:
    """`table` has a row for each cell at each time. Totals are the whole area, each region, each time,
    then each of the `pairs` of a region and a time.

    With several times, the whole area and the regions are means over them, since a sum would count an animal
    once a year.
    """

    table: pd.DataFrame
    region_column: str | None
    time_column: str | None

    @classmethod
    def over(
        cls, table: pd.DataFrame | None, segments: pd.DataFrame, regions: str | None, time: str | None
    ) -> "Grid":
        """A table without the `time` column is repeated for each time that the segments have."""
        require_kind("regions", regions, str | None)
        if table is None:
            return cls(pd.DataFrame({"area": np.empty(0)}), None, time)  # A later grid needs the time.
        if time is not None and find_column(table, time) is None:
            times = (
                require_columns(segments, [time], "`time`", factors=[time])[time]
                .drop_duplicates()
                .sort_values()
            )
            check_size(
                f"{source_of(table)}, repeated for {len(times):,} values of '{time}'",
                len(table) * len(times),
                table.shape[1],
            )
            repeated = table.iloc[np.tile(np.arange(len(table)), len(times))]
            table = repeated.assign(**{time: times.repeat(len(table)).array})
        grid = cls(table, regions, time)
        if grid._repeats >= 0.5:
            remedy = (
                'Name the column that tells the repeats apart, as in time = "year", or give each cell once.'
                if time is None
                else f"Give each cell once for each '{time}', and predict on the others separately."
            )
            raise InputError(
                f"{source_of(table)}: the cells repeat, so their sum would count each animal several times. "
                + remedy
            )
        return grid

    @property
    def notes(self) -> list[str]:
        """What a reader of the total could mistake."""
        notes = []
        if len(self.times) > 1:
            notes.append(
                f"The abundance is the mean over {len(self.times)} values of '{self.time_column}'. "
                "Each has its own total, under `times`."
            )
            present = np.diff((self._regions[1] @ self._times[1].T).indptr)
            if partial := [f"'{name}'" for name in np.compress(present < len(self.times), self.regions)]:
                notes.append(
                    f"At some values of '{self.time_column}' the grid has no cells in {listed(partial)}. A "
                    "region's total is its mean over all of them, so those count as zero. For the regions at "
                    "one time, use densurf.totals(fit, time=...)."
                )
            if self.regions and not self.pairs:
                notes.append(
                    f"There are over {_MOST_PAIRS} pairs of a region and a time, so their totals are not "
                    "kept. Group the regions, or ask for one time with densurf.totals(fit, time=...)."
                )
        if self._repeats > _FEW_REPEATS:
            notes.append(
                f"{source_of(self.table)}: {self._repeats:.0%} of the cells lie where an earlier one does, "
                "and all are summed. Unless they are parts of cells, those animals are counted twice. Name "
                'the column that tells the repeats apart, as in time = "year", or give each cell once.'
            )
        if self._stacking is not None:
            notes.append(
                f"{source_of(self.table)}: the cells seem to be given again for each '{self._stacking}', and "
                "all are summed, which would count each animal several times. For their mean, set "
                f"time = {as_setting([self._stacking])}; or give each cell once."
            )
        return notes

    def require_room(self, parameters: int) -> None:
        """A fit holds each cell's slope in each parameter, and the covariances of the totals."""
        cells, totals = len(self.table), len(self.labels)
        require_totals(totals - 1)
        require_memory(
            cells * (_BYTES_A_CELL + 24 * parameters),
            f"{source_of(self.table)}: {cells:,} cells{' and times' if self.times else ''} under "
            f"{parameters:,} parameters",
            "Use larger cells, or predict on fewer times at once.",
        )

    @property
    def area(self) -> np.ndarray:
        return self.table["area"].to_numpy(float)

    @property
    def regions(self) -> list[str]:
        return self._regions[0]

    @property
    def times(self) -> list[str]:
        return self._times[0]

    @cached_property
    def pairs(self) -> list[tuple[str, str]]:
        """Each region at the first time, then at the next. There are none if there would be too many."""
        if len(self.regions) * len(self.times) > _MOST_PAIRS:
            return []
        return [(region, time) for time in self.times for region in self.regions]

    @property
    def labels(self) -> list[tuple[str | None, str | None]]:
        """The region and the time of each total, with None for all of them."""
        regions, times = [(region, None) for region in self.regions], [(None, time) for time in self.times]
        return [(None, None), *regions, *times, *self.pairs]

    @cached_property
    def shares(self) -> sparse.csr_array:
        """(totals, cells): the share of each cell that each total counts."""
        scale = 1 / max(len(self.times), 1)
        whole = sparse.csr_array(np.full((1, len(self.table)), scale))
        regions, times = self._regions[1], self._times[1]
        pairs = [regions.multiply(times[[at]]) for at in range(len(self.times))] if self.pairs else []
        return sparse.vstack([whole, scale * regions, times, *pairs], format="csr")

    def shares_of(self, region: object = None, time: object = None) -> sparse.csr_array:
        """(1, cells): one total's, whether or not it is among `shares`."""
        if region is None or time is None:
            return self.shares[[self.position(region, time)]]
        return sparse.csr_array(self.shares_of(region).sign().multiply(self.shares_of(time=time)))

    def position(self, region: object = None, time: object = None) -> int:
        """Where a total stands among the rows of `shares`."""
        if region is not None and time is not None:
            at_region = self.position(region) - 1
            at_time = self.position(time=time) - 1 - len(self.regions)
            if not self.pairs:
                raise InputError(
                    f"There are over {_MOST_PAIRS} pairs of a region and a time, so their totals are not "
                    "kept. Group the regions, or ask the fit itself, as in fit.abundance(region, time=...)."
                )
            return 1 + len(self.regions) + len(self.times) + at_time * len(self.regions) + at_region
        for kind, value, known, start in (
            ("region", region, self.regions, 1),
            ("time", time, self.times, 1 + len(self.regions)),
        ):
            if value is not None:
                if not pd.api.types.is_scalar(value):
                    raise InputError(
                        f"Name one {kind}, not {described(value)}. densurf.totals gives several."
                    )
                label = label_of(value)
                if label not in known:
                    raise InputError(f"The grid has no {kind} '{label}'. {suggest(label, known)}")
                return start + known.index(label)
        return 0

    @cached_property
    def _repeats(self) -> float:
        """The share of the cells that have the place and time of an earlier one."""
        if not {"x", "y"} <= set(self.table.columns):
            return 0.0
        time = None if self.time_column is None else find_column(self.table, self.time_column)
        return float(self.table.duplicated(["x", "y", *filter(None, [time])]).mean())

    @cached_property
    def _stacking(self) -> str | None:
        """Where there are no positions to go by, the column that seems to repeat the cells of one time."""
        if is_located(self.table) or self.table.empty:
            return None
        one_time = self.table.iloc[self._times[1][[0]].indices] if self.times else self.table
        return stacking_column(one_time, [self.region_column])

    @cached_property
    def _regions(self) -> tuple[list[str], sparse.csr_array]:
        return self._groups(self.region_column, "`regions`")

    @cached_property
    def _times(self) -> tuple[list[str], sparse.csr_array]:
        return self._groups(self.time_column, "`time`")

    def _groups(self, column: str | None, purpose: str) -> tuple[list[str], sparse.csr_array]:
        count = len(self.table)
        if column is None or count == 0:
            return [], sparse.csr_array((0, count))
        codes, values = pd.factorize(
            require_columns(self.table, [column], purpose, factors=[column])[column], sort=True
        )
        members = sparse.csr_array((np.ones(count), (codes, np.arange(count))), shape=(len(values), count))
        return list(as_labels(pd.Series(values))), members
