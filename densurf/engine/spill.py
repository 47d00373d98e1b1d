"""Dense arrays that are slow to make and too many for the memory, kept in a temporary file."""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Sequence
from typing import IO

import numpy as np


class Spill:
    """The file has no name, and takes at most half of its disk's free space.

    What it cannot hold is simply not kept, and the caller makes it again.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._places: dict[int, tuple[int, list[tuple[int, ...]]]] = {}
        self._end, self._lock = 0, threading.Lock()

    def put(self, key: int, arrays: Sequence[np.ndarray]) -> None:
        data = b"".join(np.asarray(each, dtype=float).tobytes() for each in arrays)
        with self._lock:
            try:
                if key in self._places or self._end + 2 * len(data) > _free_bytes():
                    return
                if self._file is None:
                    self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                self._file.seek(self._end)
                if self._file.write(data) != len(data):
                    return
            except OSError:
                return
            self._places[key] = self._end, [each.shape for each in arrays]
            self._end += len(data)

    def get(self, key: int) -> list[np.ndarray] | None:
        with self._lock:
            if self._file is None or key not in self._places:
                return None
            start, shapes = self._places[key]
            self._file.seek(start)
            return [np.fromfile(self._file, count=int(np.prod(shape))).reshape(shape) for shape in shapes]


def _free_bytes() -> int:
    return shutil.disk_usage(tempfile.gettempdir()).free
