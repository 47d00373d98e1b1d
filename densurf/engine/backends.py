"""Backends by name. The optional ones are imported only when asked for."""

from collections.abc import Callable

from densurf._support.errors import BackendError, InputError
from densurf.engine.backend import Backend
from densurf.engine.cpu.backend import CpuBackend

NAMES = ("cpu", "jax", "cupy")

_REMEDIES = {
    "jax": (
        'Install it with `pip install "densurf[jax]"`, and for an NVIDIA GPU on Linux or WSL 2 '
        '`pip install "jax[cuda12]"`. On Windows itself, only the cupy backend can use a GPU.'
    ),
    "cupy": (
        "It needs an NVIDIA GPU, its driver for CUDA 12, and CuPy: install that with "
        '`pip install "densurf[cuda]"`.'
    ),
}


def get_backend(backend: str | Backend) -> Backend:
    """Raises BackendError if it cannot run here. No backend ever stands in for another."""
    if not isinstance(backend, str) and hasattr(backend, "compile"):
        return backend
    if backend not in NAMES:
        # The nearest name to "gpu" is "cpu", so a suggestion would mislead.
        raise InputError(f"There is no backend {backend!r}. Use 'cpu', or on a GPU 'cupy' or 'jax'.")
    if backend == "cpu":
        return CpuBackend()
    return _opened(backend, _jax if backend == "jax" else _cupy)


def jax_on_host() -> Backend:
    """JAX on the CPU, whatever else it has, for the derivatives of a model that the CPU's kernels fit."""
    return _opened("jax", lambda: _jax(on_host=True))


def _opened(backend: str, make: Callable[[], Backend]) -> Backend:
    try:
        return make()
    except Exception as error:  # A missing driver, library or header each fails in its own way.
        cause = " ".join(str(error).split()).rstrip(".")
        raise BackendError(f"The {backend} backend cannot run here: {cause}. {_REMEDIES[backend]}") from error


def _jax(*, on_host: bool = False) -> Backend:
    from densurf.engine.jax.backend import JaxBackend

    return JaxBackend(on_host=on_host)


def _cupy() -> Backend:
    from densurf.engine.cuda.backend import CupyBackend

    return CupyBackend()
