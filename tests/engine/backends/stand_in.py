"""CuPy without a GPU. Each call is checked against the installed CuPy's signature, and then NumPy does it.

Kernels run on the host. Arrays have no arithmetic and cannot become NumPy's, so nothing goes uncounted.
"""

import ast
import inspect
import re
from collections import Counter
from contextlib import nullcontext
from functools import cache, reduce
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import linalg, special

from densurf.engine.cuda.backend import CupyBackend
from tests.engine.backends import host_kernels
from tests.requirements import needs

VIEWS = {"cupy.broadcast_to", "cupy.diagonal", "cupy.matrix_transpose", "cupy.reshape", "cupy.empty"}
POOL = "cupy.cuda.MemoryPool"


@cache
def signature(path):
    """From the function itself, from the line that Cython puts in its docstring, or from its source."""
    if path == "cupyx.scipy.linalg.solve_triangular":  # Its module cannot be imported without cuBLAS.
        tree = ast.parse(
            (Path(needs("cupyx").__file__).parent / "scipy/linalg/_solve_triangular.py").read_text()
        )
        (found,) = (node for node in tree.body if getattr(node, "name", "") == "solve_triangular")
        return _declared(ast.unparse(found.args))
    function = installed(path)
    if isinstance(function, needs("cupy").ufunc):
        return _declared(", ".join(f"x{index}" for index in range(function.nin)) + ", /")
    try:
        return inspect.signature(function)
    except ValueError:
        stated = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1]
        return _declared(re.sub(r"\b(int|str|tuple|bool) |^self,? ?", "", stated))


def installed(path):
    module, *names = path.split(".")
    if path.startswith("cupyx.scipy.special"):
        needs("cupyx.scipy.special")
    return reduce(getattr, names, needs(module))


def _declared(parameters):
    return inspect.signature(eval(f"lambda {parameters}: None"))


class DeviceArray:
    def __init__(self, values):
        self.values = np.asarray(values)
        self.shape, self.dtype, self.strides = self.values.shape, self.values.dtype, self.values.strides

    @property
    def T(self):
        return DeviceArray(self.values.T)

    def __getitem__(self, index):
        view = self.values[index]
        assert view.base is not None, "only basic indexing is free of launches"
        return DeviceArray(view)

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")


class _Name:
    """A dotted name in CuPy."""

    def __init__(self, device, path):
        self._device, self._path = device, path

    def __getattr__(self, name):
        return _Name(self._device, f"{self._path}.{name}")

    def __call__(self, *arguments, **options):
        return self._device.call(self._path, arguments, options)

    def __enter__(self):
        assert hasattr(installed(self._path), "__enter__")

    def __exit__(self, *details):
        pass


class StandIn:
    """`counts` has launches (kernels, and calls of CuPy that make them), uploads and downloads."""

    def __init__(self, free=2**30):
        needs("cupy")
        self.free, self.limit, self.largest = free, 0, np.inf
        self.counts, self.called, self.sources = Counter(), set(), set()
        self.special_cases = {
            "cupy.asarray": lambda a, blocking=False: self._counted("uploads", DeviceArray(np.array(a))),
            "cupy.asnumpy": lambda a: self._counted("downloads", np.array(a.values)),
            "cupy.RawKernel": self._kernel,
            "cupy.cuda.Device": lambda number: nullcontext(),
            "cupy.cuda.runtime.getDevice": lambda: 0,
            "cupy.cuda.runtime.getDeviceProperties": lambda number: {"name": b"a stand-in"},
            "cupy.cuda.runtime.memGetInfo": lambda: (self.free, 2 * self.free),
            "cupy.get_default_memory_pool": lambda: _Name(self, POOL),
            f"{POOL}.free_bytes": lambda: 0,
            f"{POOL}.used_bytes": lambda: 0,
            f"{POOL}.get_limit": lambda: self.limit,
            "cupyx.errstate": import_module("cupyx").errstate,
        }
        with mock.patch("densurf.engine.cuda.gpu.import_module", lambda name: _Name(self, name)):
            self.backend = CupyBackend()

    def call(self, path, arguments, options):
        signature(path).bind(*arguments, **options)
        self.called.add(path)
        if path in self.special_cases:
            return self.special_cases[path](*arguments, **options)
        function = WORK.get(path) or getattr(np, path.removeprefix("cupy."))
        with np.errstate(all="ignore"):
            found = np.asarray(function(*_on_host(arguments), **options))
        if found.nbytes > self.largest:
            raise installed("cupy.cuda.memory.OutOfMemoryError")(found.nbytes, 0)
        copied = path == "cupy.reshape" and found.size and not np.may_share_memory(found, arguments[0].values)
        self.counts["launches"] += bool(copied or path not in VIEWS)
        return DeviceArray(found)

    def _counted(self, what, result):
        self.counts[what] += 1
        return result

    def _kernel(self, code, name):
        self.sources.add(code)

        def run(*given):
            signature("cupy.RawKernel.__call__").bind(*given)
            grid, block, arguments = given
            assert isinstance(arguments, tuple)
            self.counts["launches"] += 1
            host_kernels.launch(code, name, grid, block, _on_host(arguments))

        return run


def _on_host(value):
    assert not isinstance(value, np.ndarray), "an array of the host was given to CuPy"
    if isinstance(value, tuple):
        return tuple(map(_on_host, value))
    return value.values if isinstance(value, DeviceArray) else value


def _empty(shape, dtype=float):
    """Memory that nothing has written should spoil any result that reads it."""
    return np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -(2**40), dtype)


def _cholesky(matrices):
    """A member that fails is left half done, with a positive number at the pivot that stopped it."""
    factors = np.empty(matrices.shape)
    for factor, matrix in zip(factors, matrices, strict=True):
        factor[:], status = linalg.lapack.dpotrf(matrix, lower=True)
        if status:
            factor[np.diag_indices_from(factor)] = np.abs(np.diag(factor))
    return factors


def _solve_triangular(a, b, lower):
    solved = [linalg.blas.dtrsm(1.0, one, other, lower=lower).T for one, other in zip(a, b, strict=True)]
    return np.array(solved).transpose(0, 2, 1)


WORK = {
    "cupy.empty": _empty,
    "cupy.linalg.cholesky": _cholesky,
    "cupyx.scipy.linalg.solve_triangular": _solve_triangular,
    "cupyx.scipy.special.digamma": special.digamma,
}
