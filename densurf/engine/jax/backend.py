"""The JAX backend: a whole evaluation, with its search for the mode, is one compiled program."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.scipy import special
from scipy import sparse

from densurf.engine.backend import Array, Carry, Function, Matrix, Operator, Structure, System
from densurf.engine.device.dense import DenseOperator, DenseSystem, dense_operations
from densurf.engine.device.memory import members_in
from densurf.engine.jax.band import Band
from densurf.engine.jax.operators import SparseOperator
from densurf.engine.jax.system import BandSystem, whiten
from densurf.engine.structure import as_dense, is_dense

_LARGEST_BATCH = 1024
_HOST_BATCH = 4
_HOST_BYTES = 2**30
_UNKNOWN_CARD_BYTES = 4 * 2**30
"""Taken to be free where the allocator keeps no figures. If it is not, the batch is halved."""
_TURN = threading.RLock()

# JAX would reserve three quarters of a card at its first use, which leaves CuPy and other programs little.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


@contextmanager
def _session(device: Any) -> Iterator[None]:
    """The settings that the engine needs. JAX keeps them for one thread, so the user's own are untouched."""
    try:
        with (
            jax.default_device(device),
            jax.enable_x64(True),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # XLA has no class for it, and the runtime's status arrives as either of these.
        if "RESOURCE_EXHAUSTED" in str(error):
            raise MemoryError(str(error)) from error
        raise


class Program(NamedTuple):
    """A function traced for one set of shapes. `run(constants, leaves)` gives the leaves of its `results`."""

    run: Any
    constants: list[Array]
    results: Any


class _Compiled:
    """A jitted function that is given the arrays it closes over as arguments.

    `jax.jit` alone would copy a model's matrices into the text of each program, which is limited to 2 GB.
    """

    def __init__(self, function: Callable[..., Any], device: Any) -> None:
        self.function, self._tracing = function, threading.Lock()
        self._device = device
        self.programs: dict[Any, Program] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        with _session(self._device):
            key = (tree, *map(jax.typeof, leaves))
            with self._tracing:
                if key not in self.programs:
                    self.programs[key] = self._trace(arguments)
            run, constants, results = self.programs[key]
            return results.unflatten(run(constants, leaves))

    def _trace(self, arguments: tuple[Any, ...]) -> Program:
        traced, shapes = jax.make_jaxpr(self.function, return_shape=True)(*arguments)

        def run(constants: list[Array], leaves: list[Array]) -> Any:
            return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))(*leaves)

        return Program(jax.jit(run), jax.device_put(traced.consts), jax.tree.structure(shapes))


class JaxBackend:
    """Runs on JAX's default device: a GPU where it has one. `on_host` keeps it to the CPU."""

    name = "jax"
    fixed_shapes = True

    def __init__(self, *, on_host: bool = False) -> None:
        self._device = jax.local_devices(backend="cpu")[0] if on_host else jax.device_put(np.zeros(1)).device
        if self._device.platform not in ("cpu", "gpu"):
            raise RuntimeError(f"its default device, {self.device}, does not compute in float64")

    @property
    def device(self) -> str:
        return "CPU" if self._device.platform == "cpu" else str(self._device.device_kind)

    @property
    def xp(self) -> Any:
        return jnp

    def gammaln(self, x: Array) -> Array:
        return special.gammaln(x)

    def digamma(self, x: Array) -> Array:
        return special.digamma(x)

    def shortcut(self, valid: Array, quick: Callable[[], Carry], general: Callable[[], Carry]) -> Carry:
        return general()

    def send(self, values: np.ndarray) -> Array:
        with _session(self._device):
            # On its CPU device JAX may share the host's memory, which the caller is free to change.
            return jax.device_put(np.array(values), self._device)

    def fetch(self, values: Array) -> np.ndarray:
        with _session(self._device):
            return np.asarray(jax.device_get(values))

    def operator(self, matrix: Matrix) -> Operator:
        if is_dense(matrix):
            return DenseOperator(self.send(as_dense(matrix)))
        return SparseOperator.of(sparse.csr_array(matrix), self.send)

    def system(self, structure: Structure) -> System:
        if structure.pattern is not None and structure.size:
            band = Band(structure.pattern)
            if band.operations < dense_operations(structure.size) / 2:
                return BandSystem(structure, band, self.send)
        return DenseSystem(structure, self, whiten)

    def compile(self, function: Function) -> Function:
        return cast(Function, _Compiled(function, self._device))

    def repeat(self, going: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry) -> Carry:
        return jax.lax.while_loop(lambda at: going(at).any(), step, carry)

    def reserve(self) -> AbstractContextManager[Any]:
        return _TURN

    def capacity(self, member_bytes: int) -> int:
        if self._device.platform == "cpu":
            # A CPU gains nothing from a wide batch, and a single fit would pay for all of its padding.
            return members_in(_HOST_BYTES, member_bytes, _HOST_BATCH)
        memory = self._device.memory_stats() or {}
        free = (
            memory["bytes_limit"] - memory["bytes_in_use"] if "bytes_limit" in memory else _UNKNOWN_CARD_BYTES
        )
        return members_in(free, member_bytes, _LARGEST_BATCH)
