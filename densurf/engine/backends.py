"""Backends by name."""

from densurf.engine.backend import Backend
from densurf.engine.cpu.backend import CpuBackend
from densurf.errors import InputError, suggest

NAMES = ("cpu",)


def get_backend(backend: str | Backend) -> Backend:
    if not isinstance(backend, str):
        return backend
    if backend not in NAMES:
        raise InputError(f"There is no backend '{backend}'. {suggest(backend, NAMES)}")
    return CpuBackend()
