"""One CUDA device, through CuPy: its memory, its kernels and its errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

_OUT_OF_MEMORY = ("_ALLOC_FAILED", "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY")
_WARP = 32
_LARGEST_BLOCK = 256
_FEWEST_BLOCKS = 256


class Gpu:
    """The device that is current when it is made. Without one, CuPy raises a RuntimeError."""

    def __init__(self) -> None:
        self.cupy, self.cupyx = import_module("cupy"), import_module("cupyx")
        runtime = self.cupy.cuda.runtime
        self.number = runtime.getDevice()
        self.name: str = runtime.getDeviceProperties(self.number)["name"].decode()
        # Importing this loads cuBLAS, so it comes after the clearer failure to find a device.
        self.linalg, self.special = import_module("cupyx.scipy.linalg"), import_module("cupyx.scipy.special")
        self._kernels: dict[tuple[str, str], Any] = {}

    @contextmanager
    def session(self) -> Iterator[None]:
        """CuPy keeps the device, the stream and the error state for each thread."""
        try:
            cuda = self.cupy.cuda
            with cuda.Device(self.number), cuda.Stream.null, self.cupyx.errstate(linalg="ignore"):
                yield
        except RuntimeError as error:
            # The pool's own error is a MemoryError already. Those of the libraries beneath it are not.
            if any(status in str(error) for status in _OUT_OF_MEMORY):
                raise MemoryError(str(error)) from error
            raise

    @property
    def free_bytes(self) -> int:
        """What the device has free and what the pool holds unused, within the pool's limit if it has one."""
        with self.session():
            pool = self.cupy.get_default_memory_pool()
            free, limit = self.cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes(), pool.get_limit()
            return int(min(free, limit - pool.used_bytes()) if limit else free)

    def launch(self, source: str, name: str, threads: int, *arguments: Any) -> None:
        """Run a kernel whose first parameter is `threads`.

        An integer arrives as a long long, a float as a double, and an array as the address of its first
        element, whatever its strides.
        """
        if threads == 0:
            return
        if (source, name) not in self._kernels:
            self._kernels[source, name] = self.cupy.RawKernel(source, name)
        # Small blocks spread a thread to each replicate over all of the multiprocessors.
        block = _LARGEST_BLOCK if threads >= _LARGEST_BLOCK * _FEWEST_BLOCKS else _WARP
        given = tuple(map(_typed, (threads, *arguments)))
        self._kernels[source, name]((-(-threads // block),), (block,), given)


def strides(array: Any) -> list[int]:
    """The steps between neighbours along each axis, in elements."""
    return [step // array.dtype.itemsize for step in array.strides]


def _typed(argument: Any) -> Any:
    if isinstance(argument, int | np.integer):
        return np.int64(argument)
    return np.float64(argument) if isinstance(argument, float) else argument
