"""Effort where observers watch the same water at the same time, in which an animal is found only once.

With chances of detection p_i at a point, the observers together have 1 - prod(1 - p_i) and not sum(p_i).
Each keeps that share of its own effort there (after Watson et al. 2021, section 4).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from densurf._support.errors import InputError, source_of
from densurf.survey.prepare.days import days_in
from densurf.survey.prepare.views import Views
from densurf.survey.prepare.watches import Watches
from densurf.tables.columns import find_column

_POINTS = 400
"""Spread evenly over a view, they find the share of it that another covers to about a percent."""
_GOLDEN = (5**0.5 - 1) / 2


def without_overlap(
    observers: Sequence[Watches], shares: Sequence[sparse.csr_array], polygons: np.ndarray, slope: float
) -> list[tuple[Watches, sparse.csr_array, np.ndarray]]:
    """For each table: its watches cut where their company changes, each with a `view` among new shares
    (views, polygons), and the position of the watch that each came from.
    """
    views = Views(
        *(
            np.concatenate([getattr(each.views, key) for each in observers])
            for key in vars(observers[0].views)
        )
    )
    first_views = np.cumsum([0, *(len(each.views.radius) for each in observers)])
    view = np.concatenate([each.view + first for each, first in zip(observers, first_views, strict=False)])
    spans = np.vstack([each.spans for each in observers])
    looking = np.concatenate([each.efficiency[each.row] > 0 for each in observers])
    companies = _companies(spans, _days(observers), views, view, looking)

    whole = sparse.csr_array(sparse.vstack(shares))
    tree = shapely.STRtree(polygons)
    pieces = []
    rows = {(own, ()): own for own in range(whole.shape[0])}
    for watch, (start, end) in enumerate(spans):
        others = companies.get(watch, [])
        for early, late in pairwise(np.unique(np.clip([start, end, *spans[others].ravel()], start, end))):
            present = sorted(view[at] for at in others if spans[at, 0] <= early and late <= spans[at, 1])
            pieces.append((watch, early, late, rows.setdefault((view[watch], tuple(present)), len(rows))))

    @cache
    def sampled(own: int) -> tuple[np.ndarray, ...]:
        points = _points_in(views, own)
        return points, *tree.query(shapely.points(points), "intersects")

    reduced = [
        _reduced(whole[[own]], views, slope, own, others, *sampled(own)) for own, others in rows if others
    ]
    all_shares = sparse.csr_array(sparse.vstack([whole, *reduced]))
    table = np.array(pieces).reshape(-1, 4)
    found = []
    first = 0
    for each in observers:
        own = table[(table[:, 0] >= first) & (table[:, 0] < first + len(each.row))]
        origin = own[:, 0].astype(int) - first
        cut = replace(each, row=each.row[origin], spans=own[:, 1:3], view=own[:, 3].astype(int))
        found.append((cut, all_shares, origin))
        first += len(each.row)
    return found


def _days(observers: Sequence[Watches]) -> np.ndarray:
    """A code for each watch, since times without dates are simultaneous only on one `day`."""
    if len(kinds := {each.kind for each in observers}) > 1:
        raise InputError("overlap: the observers' times must all be written in one way, to be compared.")
    if kinds == {"clock"} or (kinds == {"number"} and any(find_column(e.table, "day") for e in observers)):
        for each in (each for each in observers if not find_column(each.table, "day")):
            raise InputError(
                f"{source_of(each.table)}: its times have no dates, so nothing says who watched together. "
                "Give dates, or a column 'day'."
            )
        return pd.factorize(np.concatenate([days_in(each.table.iloc[each.row]) for each in observers]))[0]
    return np.zeros(sum(len(each.row) for each in observers), dtype=int)


def _companies(
    spans: np.ndarray, days: np.ndarray, views: Views, view: np.ndarray, looking: np.ndarray
) -> dict[int, list[int]]:
    """For each watch that has any, the others that share some of its time and are within reach."""
    found: dict[int, list[int]] = {}
    for day in np.unique(days):
        order = np.flatnonzero((days == day) & looking)
        order = order[np.argsort(spans[order, 0], kind="stable")]
        # Rounding in the steps of a track must not make a watch overlap the next.
        slack = 4 * np.spacing(np.abs(spans[order, 1]))
        ends = np.searchsorted(spans[order, 0], spans[order, 1] - slack)
        for at in np.flatnonzero(ends > np.arange(len(order)) + 1):
            watch = int(order[at])
            later = order[at + 1 : ends[at]]
            apart = np.linalg.norm(views.centres[view[later]] - views.centres[view[watch]], axis=1)
            for other in later[apart < views.radius[view[later]] + views.radius[view[watch]]].tolist():
                found.setdefault(watch, []).append(other)
                found.setdefault(other, []).append(watch)
    return found


def _points_in(views: Views, own: int) -> np.ndarray:
    """A sunflower spiral over a view, in which each point stands for the same area."""
    steps = np.arange(_POINTS) + 0.5
    turns = np.radians(views.bearing[own] + views.angle[own] * (steps * _GOLDEN % 1 - 0.5))
    reach = views.radius[own] * np.sqrt(steps / _POINTS)
    return np.asarray(views.centres[own] + reach[:, None] * np.column_stack([np.sin(turns), np.cos(turns)]))


def _reduced(
    shares: sparse.csr_array,
    views: Views,
    slope: float,
    own: int,
    others: tuple[int, ...],
    points: np.ndarray,
    point: np.ndarray,
    polygon: np.ndarray,
) -> sparse.csr_array:
    """A view's `shares` (1, polygons) in company. Each `point` lies in its `polygon`."""
    present = [own, *others]
    east, north = (points - views.centres[present, None]).transpose(2, 0, 1)
    reach = np.hypot(east, north) / views.radius[present, None]
    aside = np.abs((np.degrees(np.arctan2(east, north)) - views.bearing[present, None] + 180) % 360 - 180)
    chances = np.where((reach <= 1) & (aside <= views.angle[present, None] / 2), 1 - slope * reach, 0.0)
    kept = chances[0] * (1 - np.prod(1 - chances, axis=0)) / np.maximum(chances.sum(axis=0), 1e-300)
    cells = shares.indices
    size = shares.shape[1]
    after, before = (np.bincount(polygon, each[point], size)[cells] for each in (kept, chances[0]))
    # A cell too small to hold a point takes the view's mean.
    ratios = np.divide(
        after, before, out=np.full(len(cells), kept.sum() / chances[0].sum()), where=before > 0
    )
    return sparse.csr_array((shares.data * ratios, cells, shares.indptr), shares.shape)
