"""The backends under test. "jax" runs on a GPU if JAX has one, and "cupy" only on a GPU."""

import pytest

from densurf._support.errors import BackendError
from densurf.engine.backends import get_backend
from tests.engine.backends.stand_in import StandIn
from tests.engine.backends.strict import StrictBackend
from tests.requirements import needs


def slow(name):
    """For tests of many models, each of which takes seconds to compile."""
    return pytest.param(name, marks=pytest.mark.study)


def make(name):
    if name == "strict":
        return StrictBackend()
    if name == "cupy_stand_in":
        return StandIn().backend
    needs(name)
    try:
        return get_backend(name)
    except BackendError as error:
        if name == "cupy":
            pytest.skip(f"there is no GPU: {error}")
        raise


def named(name, monkeypatch):
    """The name that the public functions should be given."""
    backend = make(name)
    if name == "jax":
        return name
    monkeypatch.setattr("densurf.engine.backends._cupy", lambda: backend)
    return "cupy"
