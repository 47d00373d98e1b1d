"""Large arrays whose memory is used again. The system clears each fresh page, at a cost like a solve's."""

import math
import threading
import weakref
from collections import deque
from contextlib import suppress

import numpy as np

_WORTH_KEEPING = 2**17
"""The floats below which the allocator keeps the memory itself."""

_LOOSEST = 4
"""Memory is not lent to an array of less than one part in so many of it."""

_FEWEST_SPARE = 2
_SPARE_FLOATS = 2**23
"""A thread keeps room for the next factor and its inverse, and any more that fits in 64 MB."""


class _Spare(threading.local):
    """A thread's own, so that it is still in its core's cache. Any thread may append to it."""

    def __init__(self) -> None:
        self.memory: deque[np.ndarray] = deque()


_SPARE = _Spare()


class _Loan:
    """Every view of a lent array keeps this alive, and so keeps the memory from being lent again."""

    def __init__(self, memory: np.ndarray) -> None:
        self.__array_interface__ = memory.__array_interface__
        weakref.finalize(self, _keep, _SPARE.memory, memory).atexit = False


def recycled(*shape: int) -> np.ndarray:
    """As `np.empty`."""
    size = math.prod(shape)
    if size < _WORTH_KEEPING:
        return np.empty(shape)
    return np.asarray(_Loan(_latest_that_fits(size)))[:size].reshape(shape)


def _latest_that_fits(size: int) -> np.ndarray:
    spare = _SPARE.memory
    passed = []
    try:
        while not size <= (memory := spare.pop()).size <= _LOOSEST * size:
            passed.append(memory)
    except IndexError:
        memory = np.empty(size)
    spare.extend(each for each in reversed(passed) if each.size > size)  # The rest have been outgrown.
    return memory


def _keep(spare: deque[np.ndarray], memory: np.ndarray) -> None:
    spare.append(memory)
    with suppress(IndexError):  # Its own thread has just taken it.
        while len(spare) > _FEWEST_SPARE and sum(each.size for each in list(spare)) > _SPARE_FLOATS:
            spare.popleft()
