"""The first sighting of each day, and the part of a search that comes before it."""

from collections.abc import Mapping
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.survey.prepare.outlines import read_located
from densurf.survey.prepare.times import seconds_in
from densurf.tables.columns import as_labels, require_columns
from densurf.tables.findings import Findings
from densurf.tables.source import TableSource


def first_sightings(
    sightings: TableSource,
    *,
    mark: str | None = None,
    timezone: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """The earliest sighting of each day.

    Parameters
    ----------
    sightings : table or path
        One row a sighting, with its `time`. A day is a value of the column `day`, if there is one.
    mark : str, optional
        A column, such as the pod, for each value of which the first is kept.
    timezone : str, optional
        Where the days' dates are reckoned, such as "America/Vancouver".
    columns : dict, optional
        From densurf's names to the table's, such as `{"Transect.Label": "leg"}`.

    Returns
    -------
    pandas.DataFrame
        Those rows, in their order and with their numbers.

    Examples
    --------
    >>> times = ["2024-07-01 09:00", "2024-07-01 15:00", "2024-07-02 11:00"]
    >>> seen = pd.DataFrame({"time": times, "size": [3, 5, 2]})
    >>> densurf.joint.first_sightings(seen, timezone="UTC")["size"].tolist()
    [3.0, 2.0]
    """
    seen = Sighted.read(sightings, mark, timezone, columns)
    table = seen.table
    if isinstance(sightings, pd.DataFrame) and len(sightings) == len(table):
        moments = sightings.select_dtypes(["datetime", "datetimetz"])
        table = table.assign(**{name: moments[name].array for name in moments if name in table})
    return table.iloc[np.sort(seen.first)]


@dataclass(frozen=True, eq=False)
class Sighted:
    """Sightings, with each one's time in `seconds`, its `day`, and its position among the `marks`.

    Where the days are `dated`, each is the second at which it ends. Otherwise it is a label.
    """

    table: pd.DataFrame
    seconds: np.ndarray
    kind: str
    day: np.ndarray
    dated: bool
    mark: np.ndarray
    marks: pd.DataFrame

    @classmethod
    def read(
        cls, source: TableSource, mark: str | None, timezone: str | None, columns: Mapping[str, str] | None
    ) -> "Sighted":
        table = read_timed(source, "sightings", ("time",), columns)
        findings = Findings()
        seconds, kind = seconds_in(table, "time", findings)
        findings.settle()
        dated = "day" not in table
        if dated and kind != "date":
            raise InputError(
                f"{source_of(table)}: 'time' has no dates, so the days are unknown. Write the date in it, as "
                "in 2022-06-15 09:30:00, or add a column 'day'."
            )
        day = ends_of_days(seconds, timezone) if dated else days_in(table)
        if mark is None:
            return cls(table, seconds, kind, day, dated, np.zeros(len(table), int), pd.DataFrame(index=[0]))
        codes, marks = pd.factorize(require_columns(table, [mark], "mark")[mark], sort=True)
        return cls(table, seconds, kind, day, dated, codes, pd.DataFrame({mark: marks}))

    @property
    def first(self) -> np.ndarray:
        """The positions of the first sightings, in order of time."""
        order = np.argsort(self.seconds, kind="stable")
        return order[~pd.DataFrame({"mark": self.mark, "day": self.day}).iloc[order].duplicated().to_numpy()]

    def before(self, mark: int, spans: np.ndarray, day: np.ndarray) -> np.ndarray:
        """The seconds of each span (spans, 2) that come before the first sighting of a mark on their day."""
        first = self.first
        first = first[self.mark[first] == mark]
        start, end = spans.T
        if not self.dated:
            cut = np.append(self.seconds[first], np.inf)[pd.Index(self.day[first]).get_indexer(day)]
            return np.asarray(np.clip(cut, start, end) - start)
        # Each search runs from the end of the last day with a sighting to the next sighting.
        opens = np.append(-np.inf, self.day[first])
        closes = np.append(self.seconds[first], np.inf)
        found = np.zeros(len(spans))
        at = np.asarray(np.searchsorted(closes, start))
        own = np.flatnonzero(opens[at] < end)
        while own.size:
            found[own] += np.minimum(end[own], closes[at[own]]) - np.maximum(start[own], opens[at[own]])
            at[own] += 1
            own = own[np.append(opens, np.inf)[at[own]] < end[own]]
        return found


def read_timed(
    source: TableSource, role: str, times: tuple[str, ...], columns: Mapping[str, str] | None
) -> pd.DataFrame:
    """A table that must have some columns of `times`."""
    names = (*times, "day", "on_effort", "radius", "bearing", "angle", "efficiency")
    table = read_located(source, role, names, columns)
    require_columns(table, times, "effort in time", factors=times)
    return table


def days_in(table: pd.DataFrame) -> np.ndarray:
    purpose = "cutting the search at the sightings' 'day'"
    return as_labels(require_columns(table, ["day"], purpose, factors=["day"])["day"]).to_numpy()


def ends_of_days(seconds: np.ndarray, timezone: str | None) -> np.ndarray:
    """The next midnight after each time."""
    try:
        zone = ZoneInfo("UTC" if timezone is None else timezone)
    except (KeyError, ValueError, TypeError, OSError) as error:
        raise InputError(f'timezone: {timezone!r} is unknown. Give one such as "Europe/Oslo".') from error
    local = pd.to_datetime(np.floor(seconds), unit="s", utc=True).tz_convert(zone).tz_localize(None)
    midnights = (local.normalize() + pd.Timedelta(days=1)).tz_localize(
        zone, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward"
    )
    return np.asarray((midnights - pd.Timestamp(0, tz="UTC")).total_seconds())
