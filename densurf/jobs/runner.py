"""The results of a job's replicates, gathered as its batches finish."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from densurf._support.errors import BackendError
from densurf._support.state import State
from densurf.jobs.compute import Compute
from densurf.jobs.job import Job, Outcome, on_threads
from densurf.jobs.pool import ProcessPool
from densurf.jobs.progress import progress_bar
from densurf.jobs.tally import Tally

if TYPE_CHECKING:
    from densurf.jobs.checkpoint import Checkpoint
    from densurf.jobs.cluster import Cluster

__all__ = ["Job", "JobRunner", "Outcome", "split"]


def split(replicates: range, size: int) -> list[range]:
    return [replicates[start : start + size] for start in range(0, len(replicates), size)]


class JobRunner:
    """Use as a context manager. `identity` gives a State of all that decides the results, for the checkpoint.

    A refusal names the State's keys that differ, so they are the user's words. `resumed` is the number of
    replicates that came from the checkpoint. `upgrade` amends the tally's state in a checkpoint of 0.1.0.
    """

    def __init__(
        self,
        count: int,
        compute: Compute,
        *,
        label: str,
        identity: Callable[[], Any],
        upgrade: Callable[[State], State] | None = None,
    ) -> None:
        self.count = count
        self.compute = compute
        self.label = label
        self.identity = identity
        self.upgrade = upgrade
        self.resumed = 0
        self._tally = Tally(count)
        self._checkpoint: Checkpoint | None = None
        self._cluster: Cluster | None = None
        self._advance: Callable[[int], None] = lambda finished: None

    @property
    def done(self) -> np.ndarray:
        return self._tally.done

    @property
    def rows(self) -> dict[str, np.ndarray]:
        return self._tally.rows

    @property
    def sums(self) -> dict[str, np.ndarray]:
        return self._tally.sums

    def __enter__(self) -> "JobRunner":
        with ExitStack() as stack:
            stack.enter_context(threadpool_limits(1, "blas"))
            if self.compute.client is not None:
                self._cluster = stack.enter_context(_cluster(self.compute.client))
            if self.compute.checkpoint is not None:
                from densurf.jobs.checkpoint import Checkpoint

                checkpoint = Checkpoint(self.compute.checkpoint, self.count, self.identity(), self.upgrade)
                self._checkpoint = stack.enter_context(checkpoint)
                self._tally = checkpoint.tally
                self.resumed = int(self.done.sum())
            if self.compute.progress:
                self._advance = stack.enter_context(progress_bar(self.label, self.count, self.resumed))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *raised: Any) -> None:
        self._stack.__exit__(*raised)

    def run(self, job: Job, batches: Sequence[range], *, processes: bool = False) -> None:
        """Run and record the replicates that are not done yet. A batch that is partly done runs in pieces.

        With `processes`, a long job may go on in helper processes. Its outcomes must repeat to the last bit.
        """
        waiting = [piece for piece in self._pieces(batches) if not self.done[piece.start]]
        if not waiting:
            return
        threads = self.compute.thread_count
        cluster = self._cluster
        with ExitStack() as stack:
            if processes and threads > 1 and cluster is None:
                job = stack.enter_context(ProcessPool(job, sum(map(len, waiting)), threads - 1))
            outcomes = on_threads(job, waiting, threads) if cluster is None else cluster.run(job, waiting)
            for batch, outcome in stack.enter_context(closing(outcomes)):
                self.record(batch, outcome)

    def locally(self, job: Job, batches: Sequence[range]) -> Iterator[tuple[range, Outcome]]:
        """Run batches on this machine's threads, done or not, and yield pieces that `record` can take."""
        return on_threads(job, self._pieces(batches), self.compute.thread_count)

    def record(self, batch: range, outcome: Outcome) -> None:
        self._advance(self._tally.record(batch, outcome))
        if self._checkpoint is not None:
            self._checkpoint.check()

    def _pieces(self, batches: Sequence[range]) -> list[range]:
        return [piece for batch in batches for piece in self._tally.pieces(batch)]


def _cluster(client: Any) -> "Cluster":
    if find_spec("distributed") is None:
        raise BackendError(
            "A cluster needs Dask, which is not installed. Run: pip install 'densurf[cluster]'"
        )
    from densurf.jobs.cluster import Cluster

    return Cluster(client)
