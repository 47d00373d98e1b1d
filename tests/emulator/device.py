"""The emulated device, put in the driver's place by changing the C functions that CuPy will import.

CuPy takes each CUDA function from a Cython capsule of NVIDIA's bindings when it is first imported, so the
capsules are changed before that. The device then says that it is absent, until it is plugged in.
"""

import ctypes
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import traceback
from collections import Counter
from ctypes import POINTER, c_char_p, c_int, c_uint64, c_void_p
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from tests.emulator.libraries import Libraries
from tests.emulator.ptx import translate

_HERE = Path(__file__).parent
_CACHE = _HERE.parents[1] / ".cache" / "emulator"
_GCC = "gcc -O1 -w -march=native -ffp-contract=off -fwrapv -fno-strict-aliasing -fno-math-errno -fPIC -shared"
_BINDINGS = (
    "cuda.bindings.cyruntime",
    "cuda.bindings.cydriver",
    "nvmath.bindings.cycublas",
    "nvmath.bindings.cycusolverDn",
)
_TOOLKIT = ("cuda_nvrtc", "cuda_runtime")
_SAME_NAME = (
    "cudaMalloc cudaFree cudaMemGetInfo cudaMemcpy cudaMemset cudaDeviceGetAttribute cudaGetDeviceProperties "
    "cudaGetDeviceCount cuLaunchKernel cuFuncSetAttribute cuGetErrorName cuGetErrorString"
)
_IN_C = {name: name for name in _SAME_NAME.split()} | {
    "cudaMemcpy": "cudaMemcpy cudaMemcpyAsync",
    "cudaMemset": "cudaMemset cudaMemsetAsync",
    "give_version": "cudaDriverGetVersion cudaRuntimeGetVersion",
    "give_zero": "cudaGetDevice cuCtxGetDevice",
    "give_zero_second": "cudaStreamIsCapturing",
    "give_handle": "cuCtxGetCurrent",
    "give_most_threads": "cuFuncGetAttribute",
    "succeed": "cudaSetDevice cudaGetLastError cudaStreamSynchronize cudaDeviceSynchronize cuModuleUnload "
    "cublasSetStream cublasDestroy cusolverDnSetStream cusolverDnDestroy",
}
"""Each function of runtime.c, and the CUDA functions that it replaces."""

_COUNTS = "launches uploads upload_bytes downloads download_bytes operations serial"
_NOT_INITIALIZED = 1
_HANDLE_BYTES = 2**20


class _State(ctypes.Structure):
    _fields_ = tuple(
        (name, c_uint64) for name in f"present reversed instant capacity used peak {_COUNTS} longest".split()
    )


class _Kernel(ctypes.Structure):
    _fields_ = (
        ("run", c_void_p),
        ("name", c_char_p),
        *((name, c_uint64) for name in ("static_shared", "dynamic_limit", "launches")),
    )


class Device:
    """`state` is runtime.c's. `peak` is of memory, and `longest` of a launch's instructions in series."""

    def __init__(self):
        assert "cupy" not in sys.modules, "CuPy was imported before the emulator could take its calls"
        os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_ACCELERATORS="", CUPY_CACHE_DIR=str(_CACHE / "ptx"))
        _use_installed_toolkit()
        runtime = ctypes.CDLL(_built((_HERE / "runtime.c").read_text(), str), ctypes.RTLD_GLOBAL)
        runtime.is_allocated.argtypes = c_void_p, c_uint64
        self.state = _State.in_dll(runtime, "state")
        self._modules, self._kernels, self._callbacks, self._library_counts = [], [], [], Counter()
        for function, names in _IN_C.items():
            for name in names.split():
                _redirect(name, getattr(runtime, function))
        self._serve("cuModuleLoadData", self._load_module, POINTER(c_uint64), c_char_p)
        self._serve("cuModuleGetFunction", self._find_kernel, POINTER(c_uint64), c_uint64, c_char_p)
        for name in ("cublasCreate", "cusolverDnCreate"):
            self._serve(name, self._create_handle, POINTER(c_uint64))
        for name, (routine, types) in Libraries(runtime.is_allocated).routines().items():
            self._serve(name, self._counted(routine), c_void_p, *types)

    @property
    def counts(self):
        """Totals so far. `serial` adds up instructions in series; `operations` are float64's."""
        counts = Counter({name: getattr(self.state, name) for name in _COUNTS.split()}) + self._library_counts
        for kernel in self._kernels:
            counts[f"launches of {kernel.name.decode()}"] += kernel.launches
        return counts

    def plug_in(self, *, reverse=False, instant=False, free_bytes=2**31, pooled=False):
        """reverse: run blocks, warps and lanes from the last to the first.
        instant: compute nothing, so that only the host takes time.
        pooled: keep CuPy's memory pool, which hides the bounds of the arrays in it.
        """
        cupy, state = import_module("cupy"), self.state
        for library in ("cublas", "cusolver"):  # By this way in, CuPy does not look for NVIDIA's own.
            import_module(f"cupy_backends.cuda.libs.{library}")
        pool = cupy.get_default_memory_pool()
        cupy.cuda.set_allocator(pool.malloc if pooled else None)
        state.present, state.reversed, state.instant = 1, reverse, instant
        pool.free_all_blocks()
        state.capacity, state.peak, state.longest = state.used + free_bytes, state.used, 0
        return self

    def unplug(self):
        if self.state.present:
            import_module("cupy").get_default_memory_pool().free_all_blocks()
        self.state.present = self.state.instant = 0

    def _serve(self, name, function, *types):
        def guarded(*arguments):
            try:
                return function(*arguments) or 0
            except BaseException:  # It cannot pass through C, but the status makes CuPy raise.
                traceback.print_exc()
                return 7

        self._callbacks.append(ctypes.CFUNCTYPE(c_int, *types)(guarded))
        _redirect(name, self._callbacks[-1])

    def _counted(self, routine):
        def call(handle, *arguments):
            assert handle, "there is no handle"
            self._library_counts["library_calls"] += 1
            if not self.state.instant:
                self._library_counts["library_operations"] += routine(*arguments)

        return call

    def _create_handle(self, handle):
        """Short of memory, the libraries say only that they could not start."""
        if self.state.capacity - self.state.used < _HANDLE_BYTES:
            return _NOT_INITIALIZED
        self._library_counts["handles"] += 1
        handle[0] = 8
        return 0

    def _load_module(self, handle, ptx):
        self._modules.append(ctypes.CDLL(_built(ptx.decode(), translate)))
        handle[0] = len(self._modules)

    def _find_kernel(self, handle, module, name):
        library = self._modules[module - 1]
        run = ctypes.cast(getattr(library, f"run_{name.decode()}"), c_void_p)
        self._kernels.append(_Kernel(run, name, c_uint64.in_dll(library, f"shared_{name.decode()}").value))
        handle[0] = ctypes.addressof(self._kernels[-1])


@cache
def emulator():
    """The process's one emulated device."""
    return Device()


class BeforeCupy:
    """For `sys.meta_path`: whatever imports CuPy first, as xarray does, the emulator is there before it."""

    @staticmethod
    def find_spec(name, path=None, target=None):
        if name == "cupy" and can_emulate():
            emulator()


def can_emulate():
    """It needs the `dev` extra and gcc. DENSURF_REAL_GPU=1 leaves CuPy to the machine's own GPU."""
    packages = ("nvmath", "nvidia", *(f"nvidia.{name}" for name in _TOOLKIT))
    return not on_real_gpu() and all(map(find_spec, packages)) and shutil.which("gcc") is not None


def on_real_gpu():
    return os.environ.get("DENSURF_REAL_GPU") == "1"


def _use_installed_toolkit():
    """NVRTC and the headers of the `dev` extra, wherever Python imports them from, and not the machine's."""
    nvrtc, runtime = (Path(import_module(f"nvidia.{name}").__path__[0]) for name in _TOOLKIT)
    ctypes.CDLL(str(nvrtc / "lib" / "libnvrtc.so.12"))
    os.environ["CUDA_PATH"] = str(runtime)


def _redirect(name, function):
    (capsule,) = (
        capsules[name] for each in _BINDINGS if name in (capsules := import_module(each).__pyx_capi__)
    )
    ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(capsule), ctypes.cast(function, c_void_p))


@cache
def _version():
    return "".join((_HERE / name).read_text() for name in ("thread.h", "ptx.py", "instructions.py")) + _GCC


def _built(text, to_c):
    """The path of a shared library, which is kept for later runs."""
    path = _CACHE / f"{hashlib.sha256((_version() + text).encode()).hexdigest()[:24]}.so"
    if not path.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_CACHE) as folder:
            made = Path(folder) / path.name
            command = [*_GCC.split(), "-I", _HERE, "-x", "c", "-", "-lm", "-o", made]
            done = subprocess.run(command, input=to_c(text), text=True, capture_output=True)
            assert done.returncode == 0, done.stderr[:2000]
            made.replace(path)
    return str(path)
