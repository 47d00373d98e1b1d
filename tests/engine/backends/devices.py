"""The backends under test. "jax" runs on a GPU if JAX has one.

"cupy" runs on the emulated device, and "cupy_reversed" there with its threads in the opposite order. With
DENSURF_REAL_GPU=1, "cupy" runs on the machine's GPU, and the tests that need the emulator are skipped.
"""

import pytest

from densurf.engine.backends import get_backend
from tests.emulator.device import can_emulate, emulator, on_real_gpu
from tests.engine.backends.strict import StrictBackend
from tests.requirements import absent, needs


def slow(name):
    """For tests of many models, each of which takes seconds to compile."""
    return pytest.param(name, marks=pytest.mark.study)


def emulated(**options):
    """The emulated device, which stays plugged in until the test ends."""
    if on_real_gpu():
        pytest.skip("this test is of the emulated device")
    if not can_emulate():
        absent("the emulated GPU needs the `dev` extra and gcc, on Linux")
    return emulator().plug_in(**options)


def make(name):
    if name == "strict":
        return StrictBackend()
    if name == "jax":
        needs(name)
    elif name == "cupy_reversed" or not on_real_gpu():
        emulated(reverse=name == "cupy_reversed")
    return get_backend(name.removesuffix("_reversed"))


def named(name, monkeypatch):
    """The name that the public functions should be given."""
    backend = make(name)
    if name == "jax":
        return name
    monkeypatch.setattr("densurf.engine.backends._cupy", lambda: backend)
    return "cupy"
