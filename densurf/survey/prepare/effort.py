"""The effort of observers who follow no design: their fields of view, summed over time.

This is the path integral of Watson, Joy, Tollit, Thornton and Auger-Méthé (2021), sections 3.5 and 5.1.
"""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.errors import InputError, announce, source_of, suggest
from densurf.survey.prepare.days import Sighted, days_in, ends_of_days, read_timed
from densurf.survey.prepare.outlines import Outlines, read_located
from densurf.survey.prepare.overlaps import without_overlap
from densurf.survey.prepare.plane import Plane
from densurf.survey.prepare.views import SLOPES
from densurf.survey.prepare.watches import Watches, along_tracks, at_stations, per_hour
from densurf.tables.columns import as_labels, find_column, is_numeric
from densurf.tables.findings import Findings
from densurf.tables.source import TableSource, check_size

CUT_AT = "first_sightings"
"""The key, in the result's `attrs`, of the number of sightings that ended a search."""
_KINDS = {"number": "plain numbers", "clock": "times of day", "date": "dates"}


def search_effort(
    cells: TableSource,
    *,
    tracks: TableSource | None = None,
    stations: TableSource | None = None,
    radius: float | None = None,
    falloff: Literal["none", "linear"] = "none",
    overlap: Literal["sum", "union"] = "sum",
    by: str | Sequence[str] = (),
    until: TableSource | None = None,
    mark: str | None = None,
    timezone: str | None = None,
    max_interval: float | None = None,
    units: str | Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """The hours for which the average point of each cell was in view, summed over the observers.

    Parameters
    ----------
    cells : table or path
        From `mesh_cells` or `make_grid`, or any table with `x` and `y` in known `units`.
    tracks : table or path, optional
        GPS fixes, with `Transect.Label` for each trip, `time`, and optionally `on_effort`.
    stations : table or path, optional
        Fixed observers, with a position, `time_start` and `time_end`. A view that is not all round has its
        `bearing` from the plane's north and its whole `angle`, in degrees. In either table, a column
        `efficiency` multiplies a row's hours.
    radius : float, optional
        How far observers see, in the unit of the coordinates, for a table with no column `radius`.
    falloff : {"none", "linear"}
        "linear" weights the view by a chance of detection that falls from 1 to 0 at the radius.
    overlap : str
        "union" counts water that several observers watch at once only once, as when they share sightings.
    by : str or sequence of str
        Columns of the observers, such as the month, for each value of which the effort is kept apart.
    until : table or path, optional
        Sightings. Each day's search ends at the first of them.
    mark : str, optional
        A column of `until`. The search then ends separately for each of its values.
    timezone : str, optional
        Where the days' dates are reckoned, as in `first_sightings`.
    max_interval : float, optional
        Fixes more hours apart than this are not joined.
    units : str or dict, optional
        As for `densurf.read_survey`. They are needed unless the prepared table brings its own.
    columns : dict, optional
        From densurf's names to the table's, such as `{"Transect.Label": "leg"}`.

    Returns
    -------
    pandas.DataFrame
        The cells with `effort`, once for each mark and value of `by`. Where times are plain numbers, effort
        and `max_interval` are in their unit.

    Examples
    --------
    >>> import shapely
    >>> cells = densurf.make_grid(shapely.box(0, 0, 20, 20), spacing=1, units="km")
    >>> lookout = pd.DataFrame({"x": [10], "y": [10], "time_start": [0], "time_end": [8]})
    >>> searched = densurf.joint.search_effort(cells, stations=lookout, radius=5)
    >>> round(searched["effort"].max())
    8
    """
    if falloff not in SLOPES:
        raise InputError(f"falloff: {falloff!r} is not an option. {suggest(str(falloff), SLOPES)}")
    if overlap not in ("sum", "union"):
        raise InputError(f"overlap: {overlap!r} is not an option. {suggest(str(overlap), ['sum', 'union'])}")
    if tracks is None and stations is None:
        raise InputError("There are no observers. Give tracks, stations or both.")
    if until is None and mark is not None:
        raise InputError("mark is a column of the sightings, which are not given. Give them as `until`.")
    by = [by] if isinstance(by, str) else list(by)
    findings = Findings()
    table = _read_cells(cells, units, [*by, *filter(None, [mark]), "effort"])
    observers = []
    if tracks is not None:
        fixes = read_timed(tracks, "tracks", ("time",), columns)
        observers.append(along_tracks(fixes, table, radius, max_interval, findings))
    if stations is not None:
        spells = read_timed(stations, "stations", ("time_start", "time_end"), columns)
        observers.append(at_stations(spells, table, radius, findings))
    seen = None if until is None else Sighted.read(until, mark, timezone, columns)
    _require_alike(observers, seen)
    if seen is not None and seen.dated and timezone is None:
        for watches in observers:
            _warn_of_midnight(watches, findings)
    found = _summed(table, observers, seen, by, SLOPES[falloff], overlap)
    found.attrs |= {} if seen is None else {CUT_AT: len(seen.first)}
    announce(findings.warnings)
    return found


def _read_cells(cells: TableSource, units: str | Mapping[str, str] | None, added: list[str]) -> pd.DataFrame:
    table = read_located(cells, "cells")
    for name in (name for at, name in enumerate(added) if find_column(table, name) or name in added[:at]):
        raise InputError(
            f"{source_of(table)}: the result would have two columns '{name}'. Give each cell once, without "
            "that column, and name it once."
        )
    table.attrs["units"] = Plane.of(table, units, None).stamp(pd.DataFrame()).attrs["units"]
    return table


def _summed(
    cells: pd.DataFrame,
    observers: list[Watches],
    seen: Sighted | None,
    by: list[str],
    slope: float,
    overlap: str,
) -> pd.DataFrame:
    outlines, (periods, codes) = Outlines.of(cells), _periods(observers, by)
    groups = periods if seen is None else seen.marks.merge(periods, how="cross")
    check_size(f"{source_of(cells)}, for each mark and value of `by`", len(groups) * len(cells))
    effort = np.zeros((len(groups), len(outlines.polygons)))
    seen_shares = [watches.views.shares(outlines.polygons, slope) for watches in observers]
    if overlap == "union":
        cut = without_overlap(observers, seen_shares, outlines.polygons, slope)
        observers, seen_shares = [each[0] for each in cut], [each[1] for each in cut]
        codes = [period[each[2]] for period, each in zip(codes, cut, strict=True)]
    for watches, shares, period in zip(observers, seen_shares, codes, strict=True):
        if not shares.nnz:
            raise InputError(
                f"{source_of(watches.table)}: no cell of {source_of(cells)} is ever in view. Check that the "
                "positions and the radius are in the unit of the cells' coordinates."
            )
        shape = len(periods), shares.shape[0]
        hours = [sparse.csr_array((each, (period, watches.view)), shape) for each in _hours(watches, seen)]
        effort += (sparse.vstack(hours) @ shares).toarray()
    group, row = np.divmod(np.arange(len(groups) * len(cells)), len(cells))
    found = pd.concat([each.reset_index(drop=True) for each in (cells.iloc[row], groups.iloc[group])], axis=1)
    return Plane.of(cells, None, None).stamp(found.assign(effort=effort[:, outlines.place].ravel()))


def _hours(watches: Watches, seen: Sighted | None) -> list[np.ndarray]:
    """Each watch's effort, for each mark."""
    rate = watches.efficiency[watches.row] / per_hour(watches.kind)
    if seen is None:
        return [rate * np.diff(watches.spans)[:, 0]]
    day = np.empty(0)
    if not seen.dated:
        rows, back = np.unique(watches.row, return_inverse=True)
        day = days_in(watches.table.iloc[rows])[back]
    return [rate * seen.before(mark, watches.spans, day) for mark in range(len(seen.marks))]


def _periods(observers: list[Watches], by: list[str]) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """The distinct values of some columns, and each watch's position among them."""
    if not by:
        return pd.DataFrame(index=[0]), [np.zeros(len(each.row), int) for each in observers]
    tables = [each.columns(by) for each in observers]
    labels = pd.concat(tables, ignore_index=True)
    texts = {name: as_labels(labels[name]) for name in by if not is_numeric(labels[name])}
    groups = labels.assign(**texts).groupby(by)
    codes = np.split(groups.ngroup().to_numpy(), np.cumsum([len(table) for table in tables])[:-1])
    backs = (np.unique(each.row, return_inverse=True)[1] for each in observers)
    return groups.size().index.to_frame(index=False), [c[back] for c, back in zip(codes, backs, strict=True)]


def _require_alike(observers: list[Watches], seen: Sighted | None) -> None:
    timed: list[Watches | Sighted] = [*observers, *([seen] if seen else [])]
    kinds = {each.kind if seen else per_hour(each.kind) for each in timed}
    if len(kinds) > 1:
        said = ", and ".join(f"{source_of(each.table)} has {_KINDS[each.kind]}" for each in timed)
        raise InputError(f"The times cannot be compared: {said}. Write them all in one way.")


def _warn_of_midnight(watches: Watches, findings: Findings) -> None:
    start, end = watches.spans.T
    findings.warn(
        watches.table,
        np.isin(np.arange(len(watches.table)), watches.row[ends_of_days(start - 1, None) < end]),
        "the search runs over midnight UTC",
        'A new day starts there. Set timezone to the local one, or to "UTC" if that is meant.',
    )
