"""One CUDA device, through CuPy: its memory, its kernels and its errors."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from importlib import import_module
from importlib.resources import files
from typing import Any

import numpy as np

from densurf.engine.cuda.kernel import Kernel
from densurf.engine.cuda.libraries import Libraries
from densurf.engine.cuda.schedule import Call, CannotScheduleError, Recording

WARP = 32
BLOCK = 256
"""Threads in a large block. Every card runs this many of any kernel, whatever registers it takes."""

TURN = threading.RLock()
"""Held by the one thread that is using the device."""

_STATIC_SHARED_BYTES = 1024
"""Set aside for what a kernel declares itself, which is `team_sum`'s 256 bytes."""

_MOST_ELEMENTS = 2**31
"""Kernels count an array's elements in 32 bits, as a GPU divides those several times as fast."""

_OUT_OF_MEMORY = (
    "cudaErrorMemoryAllocation",
    "CUDA_ERROR_OUT_OF_MEMORY",
    "_STATUS_ALLOC_FAILED",
    "_STATUS_NOT_INITIALIZED",  # What cuBLAS and cuSOLVER say when there is no room for a handle.
)


class Gpu:
    """The device that is current when it is made. Without one, CuPy raises a RuntimeError.

    While it has a `recording`, launches and allocations go there, and not to the device.
    """

    def __init__(self) -> None:
        self.cupy = import_module("cupy")
        runtime = self.cupy.cuda.runtime
        self.number = runtime.getDevice()
        self.name: str = runtime.getDeviceProperties(self.number)["name"].decode()
        self.multiprocessors = runtime.deviceGetAttribute(runtime.cudaDevAttrMultiProcessorCount, self.number)
        most = runtime.deviceGetAttribute(runtime.cudaDevAttrMaxSharedMemoryPerBlockOptin, self.number)
        self.shared_bytes: int = most - _STATIC_SHARED_BYTES
        self._pool = self.cupy.get_default_memory_pool()
        self._kernels: dict[tuple[str, str], Kernel] = {}
        self.recording: Recording | None = None
        try:
            self.libraries = self._open_libraries()
        except MemoryError:  # The pool has now given back what it held unused.
            self.libraries = self._open_libraries()

    @contextmanager
    def session(self) -> Iterator[None]:
        """Take a turn on the device. CuPy keeps the current device and stream for each thread."""
        with TURN, self.cupy.cuda.Device(self.number), self.cupy.cuda.Stream.null:
            try:
                # In a new thread, the driver has no context until this is called.
                self.cupy.cuda.runtime.setDevice(self.number)
                yield
            except RuntimeError as error:
                # The pool's own error is a MemoryError already. The libraries cannot use what it holds.
                if not any(status in str(error) for status in _OUT_OF_MEMORY):
                    raise
                self._pool.free_all_blocks()
                raise MemoryError(str(error)) from error

    @property
    def free_bytes(self) -> int:
        """What the device has free and what the pool holds unused, within the pool's limit if it has one."""
        with self.session():
            free = self.cupy.cuda.runtime.memGetInfo()[0] + self._pool.free_bytes()
            limit = self._pool.get_limit()
            return int(min(free, limit - self._pool.used_bytes()) if limit else free)

    def empty(self, shape: tuple[int, ...], dtype: Any = float) -> Any:
        allocate = self.cupy.ndarray if self.recording is None else self.recording.empty
        return _indexable(allocate(shape, dtype))

    def zeros(self, shape: tuple[int, ...], dtype: Any = float) -> Any:
        array = self.empty(shape, dtype)
        if array.size:
            self.call(self.cupy.cuda.runtime.memsetAsync, array, 0, array.nbytes, 0)
        return array

    def upload(self, values: np.ndarray) -> Any:
        """The copy is over when this returns, so the caller may change `values`."""
        values = np.asarray(values, order="C")
        array = _indexable(self.cupy.ndarray(values.shape, values.dtype))
        array.data.copy_from_host(values.ctypes.data, values.nbytes)
        return array

    def download(self, array: Any) -> np.ndarray:
        """Of a contiguous array."""
        self.require_values()
        values = np.empty(array.shape, array.dtype)
        array.data.copy_to_host(values.ctypes.data, values.nbytes)
        return values

    def require_values(self) -> None:
        """To be called before what a schedule cannot repeat."""
        if self.recording is not None:
            raise CannotScheduleError

    def submit(self, call: Call, arguments: tuple[Any, ...]) -> None:
        """All work on the device goes this way."""
        if self.recording is None:
            kind = self.cupy.ndarray
            call([value.data.ptr if type(value) is kind else value for value in arguments])
        else:
            self.recording.launch(call, arguments)

    def call(self, routine: Callable[..., object], *arguments: Any, listed: tuple[Any, ...] = ()) -> None:
        """Submit a routine of CUDA's libraries, which takes each array as its address.

        It reaches the `listed` arrays through lists of addresses, so they too must keep their memory.
        """
        count = len(arguments)
        self.submit(lambda given: routine(*given[:count]), arguments + listed)

    def compiled(self, source: str, name: str) -> Any:
        """A kernel that may use what common.cu defines. CuPy keeps it on disk for later runs."""
        return self.cupy.RawKernel(_source("common.cu") + source, name)

    def launch(
        self, file: str, name: str, blocks: int, threads: int, *arguments: Any, shared: int = 0
    ) -> None:
        """Run a kernel of one of the package's files, with `shared` bytes of dynamic shared memory.

        An int arrives as a long long, a float as a double, and an array as its first element's address.
        """
        if (file, name) not in self._kernels:
            raw = self.compiled(_source(file), name)
            raw.max_dynamic_shared_size_bytes = self.shared_bytes
            self._kernels[file, name] = Kernel(raw, self.cupy.cuda.driver, arguments)
        if blocks:
            self.submit(partial(self._kernels[file, name], blocks, threads, shared), arguments)

    def _open_libraries(self) -> Libraries:
        with self.session():
            return Libraries(self)


def _indexable(array: Any) -> Any:
    if array.size >= _MOST_ELEMENTS:
        raise MemoryError(f"An array of {array.size:,} values is too large for the kernels' indices.")
    return array


def strides(array: Any) -> tuple[int, ...]:
    """The step along each axis, in elements. An axis of one element has 0, to broadcast."""
    return _strides(array.shape, array.strides, array.itemsize)


@lru_cache(4096)
def _strides(shape: tuple[int, ...], steps: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    return tuple(step // itemsize if size > 1 else 0 for size, step in zip(shape, steps, strict=True))


def team_size(terms: float) -> int:
    """The threads that share a sum of so many terms: one, a warp or a block, each with two terms or more.

    It depends on the model alone, so a member's sums are added in the same order in any batch.
    """
    return 1 if terms < 2 * WARP else WARP if terms < WARP * BLOCK else BLOCK


def blocks_for(threads: int) -> int:
    return -(-threads // BLOCK)


@cache
def _source(file: str) -> str:
    return files(__package__).joinpath(file).read_text("utf-8")
