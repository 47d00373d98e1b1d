"""The results of a job's replicates, gathered as its batches finish."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

from densurf.analysis.batches.compute import Compute


class Outcome(NamedTuple):
    """A batch's results. Each of `rows` has a row a replicate; `sums` are added up over all batches."""

    rows: dict[str, np.ndarray]
    sums: dict[str, np.ndarray]


Job: TypeAlias = Callable[[range], Outcome]
"""A picklable function of some replicates' numbers alone, which several threads may call at once."""


def split(replicates: range, size: int) -> list[range]:
    return [replicates[at : at + size] for at in range(0, len(replicates), size)]


class Ledger:
    """Use as a context manager. `identity` is a State of all that decides the results, for the checkpoint."""

    def __init__(self, count: int, compute: Compute, *, label: str, identity: Callable[[], object]) -> None:
        self.count, self.compute, self.label, self.identity = count, compute, label, identity
        self.done = np.zeros(count, dtype=bool)
        self.rows: dict[str, np.ndarray] = {}
        self.sums: dict[str, np.ndarray] = {}
        self.resumed = 0

    def __enter__(self) -> "Ledger":
        self._limits = threadpool_limits(1, "blas")
        return self

    def __exit__(self, *raised: object) -> None:
        self._limits.restore_original_limits()

    def run(self, job: Job, batches: Sequence[range]) -> None:
        """Run and record the replicates that are not done yet."""
        waiting = [batch for batch in batches if not self.done[batch.start : batch.stop].all()]
        for batch, outcome in self.locally(job, waiting):
            self.record(batch, outcome)

    def locally(self, job: Job, batches: Sequence[range]) -> Iterator[tuple[range, Outcome]]:
        """Run batches on this machine's threads, in any order, and record nothing."""
        threads, queue = self.compute.thread_count, iter(batches)
        if threads == 1:
            yield from ((batch, job(batch)) for batch in batches)
            return
        with ThreadPoolExecutor(threads) as pool:
            running = {pool.submit(job, batch): batch for batch in islice(queue, threads + 1)}
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    running.update({pool.submit(job, batch): batch for batch in islice(queue, 1)})
                    yield running.pop(future), future.result()

    def record(self, batch: range, outcome: Outcome) -> None:
        span = slice(batch.start, batch.stop)
        if self.done[span].all():
            return
        for name, values in outcome.rows.items():
            if name not in self.rows:
                self.rows[name] = np.zeros((self.count, *values.shape[1:]), values.dtype)
            self.rows[name][span] = values
        for name, values in outcome.sums.items():
            self.sums[name] = self.sums.get(name, 0) + values
        self.done[span] = True
