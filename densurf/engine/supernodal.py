"""The schedule of a large supernodal factorisation, as matrix products between panels.

Panels are stored as in `symbolic`. A matrix, and what is kept of its inverse, are vectors over the pattern's
own entries, which are a twentieth as many as the factor's.
"""

from typing import NamedTuple

import numpy as np

from densurf.engine.elimination import Elimination
from densurf.engine.symbolic import EntryLayout, factor_storage, pattern_storage, supernode_starts

_PADDING = 0.25
"""The share of a panel that may be zeros. Products of few columns run far below the full rate."""

_SPARE_ZEROS = 250
"""Any panel may have so many more. They cost less than the calls to BLAS for another panel."""

_WIDEST = 144
"""A panel's columns: enough for the full rate, and few enough that its diagonal block costs little."""

_IMBALANCE = 1.05
"""Subtrees are split until no core has more than this times the mean work."""


class Panels(NamedTuple):
    """The `Storage` of the factor, and the work between its panels.

    updates: (updates, 4), each a source panel, a later target panel, and the range [low, high) of the
        source's rows that are columns of the target. They are sorted by source, and panel s has those
        from `outgoing_starts[s]`.
    incoming, incoming_starts: the indices of the updates, sorted by target.
    places, entry_starts: the position in the factor of each entry of the pattern, and each panel's first.
    """

    first: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    updates: np.ndarray
    outgoing_starts: np.ndarray
    incoming: np.ndarray
    incoming_starts: np.ndarray
    places: np.ndarray
    entry_starts: np.ndarray


class Division(NamedTuple):
    """Each core's `subtrees`, which are independent, and the `trunk` above them. Panels are in order."""

    subtrees: list[np.ndarray]
    trunk: np.ndarray


class Schedule:
    """`factor` and `pattern` are the two layouts. `parent` is the tree of the panels, with -1 at a root."""

    def __init__(self, elimination: Elimination) -> None:
        first = _split_wide(supernode_starts(elimination, _PADDING, _SPARE_ZEROS))
        self.factor = EntryLayout(elimination, factor_storage(elimination, first))
        self.pattern = EntryLayout(elimination, pattern_storage(elimination))
        self.widths = np.diff(first)
        self.heights = np.diff(self.factor.storage.row_starts)
        parent_columns = elimination.parent[first[1:] - 1]
        self.parent = np.where(parent_columns < 0, -1, self.factor.owner[parent_columns])

        updates = self._updates()
        incoming = np.argsort(updates[:, 1], kind="stable")
        panels = np.arange(len(first))
        self.panels = Panels(
            *self.factor.storage,
            updates=updates,
            outgoing_starts=np.searchsorted(updates[:, 0], panels),
            incoming=incoming,
            incoming_starts=np.searchsorted(updates[incoming, 1], panels),
            places=self.factor.locate(
                self.pattern.storage.rows,
                np.repeat(self.pattern.owner, np.diff(self.pattern.storage.row_starts)),
            ),
            entry_starts=self.pattern.storage.offsets[first],
        )
        self._divisions: dict[int, Division] = {}

    def divided(self, cores: int) -> Division:
        if cores not in self._divisions:
            self._divisions[cores] = self._divide(cores)
        return self._divisions[cores]

    def _updates(self) -> np.ndarray:
        """One for each run of a panel's rows below that are columns of one other panel."""
        storage = self.factor.storage
        source = np.repeat(np.arange(len(self.widths)), self.heights)
        target = self.factor.owner[storage.rows]
        changes = (np.diff(source, prepend=-1) != 0) | (np.diff(target, prepend=-1) != 0)
        starts = np.flatnonzero(changes)
        stops = np.append(starts[1:], len(source))
        origins = storage.row_starts[source[starts]]
        runs = np.column_stack([source[starts], target[starts], starts - origins, stops - origins])
        return np.ascontiguousarray(runs[runs[:, 0] != runs[:, 1]])

    def _divide(self, cores: int) -> Division:
        # 1. Sum the work under each panel. A subtree is the run of panels from `lowest` to its root.
        count = len(self.parent)
        work = (self.widths * self.heights.astype(float) ** 2).tolist()
        lowest = list(range(count))
        children: list[list[int]] = [[] for _ in range(count + 1)]
        for panel, parent in enumerate(self.parent.tolist()):
            children[parent].append(panel)
            if parent >= 0:
                work[parent] += work[panel]
                lowest[parent] = min(lowest[parent], lowest[panel])

        # 2. Deal the subtrees out, largest first. While that is uneven, move the largest's root to the trunk.
        roots = children[-1]
        trunk = []
        while True:
            roots.sort(key=work.__getitem__, reverse=True)
            loads = np.zeros(cores)
            cores_of = np.full(count, -1)
            for root in roots:
                core = int(np.argmin(loads))
                loads[core] += work[root]
                cores_of[lowest[root] : root + 1] = core
            if loads.max() <= _IMBALANCE * loads.mean() or not children[roots[0]]:
                break
            trunk.append(roots.pop(0))
            roots += children[trunk[-1]]
        subtrees = [np.flatnonzero(cores_of == core) for core in range(cores)]
        return Division(subtrees, np.flatnonzero(cores_of < 0))


def _split_wide(first: np.ndarray) -> np.ndarray:
    """Cut each supernode of over `_WIDEST` columns into panels of like width."""
    widths = np.diff(first)
    cuts = [first]
    for start, width in zip(first[:-1][widths > _WIDEST], widths[widths > _WIDEST], strict=True):
        count = -(-width // _WIDEST)
        cuts.append(start + width * np.arange(1, count) // count)
    return np.sort(np.concatenate(cuts))
