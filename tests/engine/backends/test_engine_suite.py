"""The engine's own tests, on each backend. A hidden transfer to the host fails on all but JAX."""

import pytest

from tests.engine.backends.devices import make, slow
from tests.engine.test_correction import *  # noqa: F403
from tests.engine.test_laplace import *  # noqa: F403


@pytest.fixture(autouse=True, params=["strict", slow("cupy"), slow("cupy_reversed"), slow("jax")])
def backend(request, monkeypatch):
    backend = make(request.param)
    monkeypatch.setattr("tests.engine.models.CpuBackend", lambda: backend)
