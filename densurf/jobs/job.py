"""What a job is, and how its batches are fed to an executor."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple, TypeAlias

import numpy as np

_POLL_SECONDS = 0.5
"""How soon a cluster that has grown is given more batches."""


class Outcome(NamedTuple):
    """A batch's results. Each of `rows` has a row a replicate; `sums` are added up over all batches."""

    rows: dict[str, np.ndarray]
    sums: dict[str, np.ndarray]


Job: TypeAlias = Callable[[range], Outcome]
"""A picklable function of some replicates' numbers alone, which several threads may call at once."""
Outcomes: TypeAlias = Generator[tuple[range, Outcome], None, None]


def as_finished(
    submit: Callable[[range], Future[Outcome]], waiting: deque[range], room: Callable[[], int]
) -> Iterator[tuple[range, Future[Outcome]]]:
    """Each batch as it ends, with at most `room()` in flight. The caller may put one back in `waiting`.

    A failure comes after the batches that ended with it, so that they are not lost.
    """
    running: dict[Future[Outcome], range] = {}
    while True:
        for _ in range(min(room() - len(running), len(waiting))):
            batch = waiting.popleft()
            running[submit(batch)] = batch
        if not running:
            return
        finished = wait(running, _POLL_SECONDS, FIRST_COMPLETED).done
        for future in sorted(finished, key=_failed):
            yield running.pop(future), future


def _failed(future: Future[Outcome]) -> bool:
    return future.cancelled() or future.exception() is not None


def on_threads(job: Job, batches: Iterable[range], threads: int) -> Outcomes:
    if threads == 1:
        yield from ((batch, job(batch)) for batch in batches)
        return
    pool = ThreadPoolExecutor(threads, "densurf-batch")
    try:
        finished = as_finished(lambda batch: pool.submit(job, batch), deque(batches), lambda: 2 * threads)
        for batch, future in finished:
            yield batch, future.result()
    finally:
        pool.shutdown(cancel_futures=True)
