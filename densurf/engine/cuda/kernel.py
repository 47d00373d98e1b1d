"""A compiled kernel, launched through the driver. CuPy's own call takes several times as long."""

import ctypes
import struct
from typing import Any

MOST_ARGUMENTS = 512
"""A kernel takes 4,096 bytes of them."""


class Kernel:
    """One of CuPy's `raw` kernels, whose parameters are all addresses, long longs and doubles."""

    def __init__(self, raw: Any, driver: Any, arguments: tuple[Any, ...]) -> None:
        """The `arguments` of any launch show which are doubles."""
        self._raw = raw
        self._function = raw.kernel.ptr
        self._launch = driver.launchKernel
        self._layout = struct.Struct("".join("d" if isinstance(value, float) else "q" for value in arguments))
        self._values = (ctypes.c_int64 * len(arguments))()
        first = ctypes.addressof(self._values)
        self._table = (ctypes.c_void_p * len(arguments))(*range(first, first + self._layout.size, 8))

    def __call__(self, blocks: int, threads: int, shared: int, arguments: list[Any]) -> None:
        """On the null stream. The driver has copied the arguments when this returns."""
        self._layout.pack_into(self._values, 0, *arguments)
        self._launch(self._function, blocks, 1, 1, threads, 1, 1, shared, 0, ctypes.addressof(self._table), 0)
