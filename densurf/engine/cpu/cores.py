"""The cores that one large factorisation may use. Batches of fits fill the cores themselves, and get one."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_TEAM: ContextVar[tuple[int, ThreadPoolExecutor] | None] = ContextVar("team", default=None)


@contextmanager
def using_cores(count: int) -> Iterator[None]:
    """Let this thread's kernels run on so many cores. No thread starts until a kernel is large enough."""
    with ThreadPoolExecutor(max(count - 1, 1), "densurf-core") as helpers:
        token = _TEAM.set((count, helpers) if count > 1 else None)
        try:
            yield
        finally:
            _TEAM.reset(token)


def core_count() -> int:
    team = _TEAM.get()
    return 1 if team is None else team[0]


def on_cores(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Do the `work` on each item, side by side if there are cores. The work itself then gets one core."""
    team = _TEAM.get()
    if team is None or len(items) < 2:
        return [work(item) for item in items]
    count, helpers = team

    def work_share(core: int) -> list[Result]:
        return [work(item) for item in items[core::count]]

    futures = [helpers.submit(work_share, core) for core in range(1, min(count, len(items)))]
    token = _TEAM.set(None)
    try:
        shares = [work_share(0)]
    finally:
        _TEAM.reset(token)
        wait(futures)
    shares += [future.result() for future in futures]
    return [shares[index % count][index // count] for index in range(len(items))]
