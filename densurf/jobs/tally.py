"""Finished replicates, each counted once."""

import threading
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from densurf._support.memory import require_memory
from densurf._support.state import State
from densurf.jobs.job import Outcome

_COPIES = 3
"""The rows, their copy for a checkpoint, and its file, which is built in memory."""


class _Totals(NamedTuple):
    """`residues` are what rounding left out of `sums`, and `latest` is the last batch in them."""

    sums: dict[str, np.ndarray]
    residues: dict[str, np.ndarray]
    latest: slice = slice(0)


class Tally:
    """One thread records. Another may take its state at any moment, and an interrupt may come at any line."""

    def __init__(self, count: int) -> None:
        self.done = np.zeros(count, dtype=bool)
        self.rows: dict[str, np.ndarray] = {}
        self._totals = _Totals({}, {})
        self._lock = threading.RLock()

    @property
    def sums(self) -> dict[str, np.ndarray]:
        return self._totals.sums

    def pieces(self, batch: range) -> list[range]:
        """A batch cut so that each piece is wholly done or wholly not."""
        done = self.done[batch.start : batch.stop]
        cuts = (np.flatnonzero(done[1:] != done[:-1]) + 1).tolist()
        return [batch[start:stop] for start, stop in pairwise([0, *cuts, len(batch)]) if stop > start]

    def record(self, batch: range, outcome: Outcome) -> int:
        """Add a batch, unless it is done already, and return how many replicates were new."""
        span = slice(batch.start, batch.stop)
        if self.done[span].all():
            return 0
        if self.done[span].any():
            raise ValueError(f"Part of {batch} is recorded already, so its sums would count twice.")
        require_rows([rows for name, rows in outcome.rows.items() if name not in self.rows], len(self.done))
        with self._lock:
            for name, values in outcome.rows.items():
                if name not in self.rows:
                    self.rows[name] = _blank(len(self.done), values)
                self.rows[name][span] = values
            sums = dict(self.sums)
            residues = dict(self._totals.residues)
            for name, values in outcome.sums.items():
                sums[name], residues[name] = _add(sums.get(name, 0), residues.get(name, 0), values)
            self._totals = _Totals(sums, residues, span)  # From this one step on, the batch counts.
            self.done[span] = True
        return len(batch)

    def to_state(self) -> State:
        with self._lock:
            done = self.done.copy()
            totals = self._totals
            done[totals.latest] = True
            rows = {name: values[done] for name, values in self.rows.items()}
        return {"done": done, "rows": rows, "sums": totals.sums, "residues": totals.residues}

    @classmethod
    def from_state(cls, state: State) -> "Tally":
        tally = cls(len(state["done"]))
        tally.done = state["done"]
        tally._totals = _Totals(state["sums"], state["residues"])
        for name, values in state["rows"].items():
            tally.rows[name] = _blank(len(tally.done), values)
            tally.rows[name][tally.done] = values
        return tally


def require_rows(samples: Iterable[np.ndarray], count: int) -> None:
    """Refuse `count` replicates if the memory cannot hold as many rows like each sample's."""
    require_memory(
        _COPIES * count * sum(sample[:1].nbytes for sample in samples),
        f"The results of {count:,} replicates",
        "Ask for fewer replicates, or fewer regions and times.",
    )


def _blank(count: int, sample: np.ndarray) -> np.ndarray:
    """Rows like the sample's. They stay NaN for replicates finished by a version that did not keep them."""
    return np.full((count, *sample.shape[1:]), np.nan if sample.dtype.kind == "f" else 0, sample.dtype)


def _add(
    total: np.ndarray | int, residue: np.ndarray | int, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add in twice the working precision (Knuth's two-sum), so that the order of batches leaves no trace."""
    with np.errstate(invalid="ignore"):
        rough = total + values
        taken = rough - total
        lost = np.where(np.isfinite(rough), (total - (rough - taken)) + (values - taken) + residue, 0)
        rounded = np.asarray(rough + lost)
        return rounded, np.where(np.isfinite(rounded), lost - (rounded - rough), 0)
