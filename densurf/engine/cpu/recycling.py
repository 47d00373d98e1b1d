"""Large arrays whose memory is used again. The system clears each fresh page, at a cost like a solve's."""

import math
import weakref
from collections import deque

import numpy as np

_SPARE: deque[np.ndarray] = deque(maxlen=2)
"""Room for the next factor and its inverse. A deque's two ends are safe among threads."""


class _Loan:
    """Every view of a lent array keeps this alive, and so keeps the memory from being lent again."""

    def __init__(self, memory: np.ndarray) -> None:
        self.__array_interface__ = memory.__array_interface__
        weakref.finalize(self, _SPARE.append, memory).atexit = False


def recycled(*shape: int) -> np.ndarray:
    """As `np.empty`."""
    size = math.prod(shape)
    try:
        while (memory := _SPARE.pop()).size != size:
            pass
    except IndexError:
        memory = np.empty(size)
    return np.asarray(_Loan(memory)).reshape(shape)
