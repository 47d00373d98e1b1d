"""Backends by name. The optional ones are imported only when asked for."""

from densurf._support.errors import BackendError, InputError
from densurf.engine.backend import Backend
from densurf.engine.cpu.backend import CpuBackend

NAMES = ("cpu", "jax", "cupy")

_REMEDIES = {
    "jax": 'Install it with `pip install "densurf[jax]"`, and for an NVIDIA GPU `pip install "jax[cuda12]"`.',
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
    try:
        return _jax() if backend == "jax" else _cupy()
    except Exception as error:  # A missing driver, library or header each fails in its own way.
        cause = " ".join(str(error).split()).rstrip(".")
        raise BackendError(f"The {backend} backend cannot run here: {cause}. {_REMEDIES[backend]}") from error


def _jax() -> Backend:
    from densurf.engine.jax.backend import JaxBackend

    return JaxBackend()


def _cupy() -> Backend:
    from densurf.engine.cuda.backend import CupyBackend

    return CupyBackend()
