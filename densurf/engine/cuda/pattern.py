"""A sparse factor's pattern, as the kernels read it. `engine/symbolic.py` describes supernodes and panels.

A *slot* is a place in the list of all supernodes' rows. For two slots s <= t of one supernode, the entry in
row rows[t] and column rows[s] is at `origins[s] + places[shifts[s] + t]` of the factor. That takes a list of
places for each supernode and each other that it updates, and not a position for each pair of its rows.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from densurf._support.errors import BackendError
from densurf.engine.symbolic import Symbolic

_WIDEST = 256
"""The most columns in a merged panel. Wider ones would move work from gemm to the slower potrf and trsm."""

_MERGE_SHARE = 1e-3
"""A supernode joins the panel after it if the zeros add less than this share to the arithmetic.

Each panel costs a dozen launches. This leaves one or two hundred panels, and doubles the arithmetic at most.
"""


class Panel(NamedTuple):
    """`slot` is that of its first row below its own columns."""

    offset: int
    width: int
    height: int
    slot: int

    def of(self, factors: Any) -> tuple[Any, Any]:
        """Views of its own rows and of those below, in a CuPy array (batch, entries)."""
        entries = factors[:, self.offset : self.offset + self.width * self.height]
        panel = entries.reshape(len(factors), self.width, self.height).swapaxes(1, 2)
        return panel[:, : self.width], panel[:, self.width :]


class FactorPattern:
    """The ordering of a Symbolic, on its own supernodes or on fewer and larger `merged` ones."""

    def __init__(self, symbolic: Symbolic, *, merged: bool) -> None:
        self._fine = symbolic.nodes
        self.order = symbolic.order
        self.size = len(self.order)
        fine = (self._fine.first, self._fine.row_starts, self._fine.rows)
        self._first, self._row_starts, self.rows = _merge(*fine, symbolic.operations) if merged else fine
        widths, self._heights = np.diff(self._first), np.diff(self._row_starts)
        self._offsets = np.concatenate([[0], np.cumsum(widths * self._heights)])
        self.entries = int(self._offsets[-1])
        if self.entries >= 2**31:
            raise BackendError("The model is too large for the cupy backend's indices. Use a coarser mesh.")
        panels = np.column_stack([self._offsets[:-1], widths, self._heights, self._row_starts[:-1] + widths])
        self.panels = [Panel(*panel) for panel in panels.tolist()]

        self._owner = np.repeat(np.arange(len(widths)), widths)
        self._slot_owner = np.repeat(np.arange(len(widths)), self._heights)
        self._keys = self._slot_owner * self.size + self.rows
        within = np.arange(self.size) - self._first[self._owner]
        self._column_starts = self._offsets[self._owner] + within * self._heights[self._owner]
        self.diagonal = self._column_starts + within
        self.diagonal_slots = self._row_starts[self._owner] + within
        self.below = self._heights[self._owner] - within - 1

    def pair_tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`origins`, `shifts` and `places`."""
        targets = self._owner[self.rows]
        begins_list = (np.diff(targets, prepend=-1) != 0) | (np.diff(self._slot_owner, prepend=-1) != 0)
        firsts = np.flatnonzero(begins_list)
        lengths = self._row_starts[self._slot_owner[firsts] + 1] - firsts
        shifts = np.cumsum(lengths) - lengths - firsts
        slots = np.arange(lengths.sum()) - np.repeat(shifts, lengths)
        places = self._places(np.repeat(targets[firsts], lengths), self.rows[slots])
        return self._column_starts[self.rows], shifts[np.cumsum(begins_list) - 1], places

    def placed(self, matrix: sparse.csr_array) -> tuple[sparse.coo_array, np.ndarray]:
        """A matrix with a column for each entry of the Symbolic's factor, as one with this factor's.

        Also, which of its values belong to the diagonal.
        """
        fine, entries = self._fine, matrix.tocoo()
        node = np.searchsorted(fine.offsets, entries.col, side="right") - 1
        within, place = np.divmod(entries.col - fine.offsets[node], np.diff(fine.row_starts)[node])
        row, column = fine.rows[fine.row_starts[node] + place], fine.first[node] + within
        positions = self._column_starts[column] + self._places(self._owner[column], row)
        shape = (matrix.shape[0], self.entries)
        return sparse.coo_array((entries.data, (entries.row, positions)), shape=shape), row == column

    def _places(self, nodes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Where each row lies among those of a supernode."""
        return np.asarray(np.searchsorted(self._keys, nodes * self.size + rows) - self._row_starts[nodes])


def _merge(
    first: np.ndarray, row_starts: np.ndarray, rows: np.ndarray, operations: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the root down, join supernodes to the run after them that holds their parent. Cut wide runs."""
    runs: list[tuple[int, int, np.ndarray]] = []
    for node in reversed(range(len(first) - 1)):
        start, stop = first[node], first[node + 1]
        below = rows[row_starts[node] + stop - start : row_starts[node + 1]]
        if runs and below.size and below[0] < runs[-1][1]:
            _, run_stop, run_below = runs[-1]
            padded = run_stop - stop + len(run_below)
            if (stop - start) * (padded**2 - len(below) ** 2) <= _MERGE_SHARE * operations:
                runs[-1] = (start, run_stop, run_below)
                continue
        runs.append((start, stop, below))

    starts, lists = [], []
    for start, stop, below in reversed(runs):
        pieces = -(-(stop - start) // _WIDEST)
        for piece in range(pieces):
            starts.append(start + (stop - start) * piece // pieces)
            lists.append(np.concatenate([np.arange(starts[-1], stop), below]))
    return np.array([*starts, first[-1]]), np.cumsum([0, *map(len, lists)]), np.concatenate(lists)
