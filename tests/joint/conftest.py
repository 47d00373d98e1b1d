from importlib.util import find_spec

import pytest

_UNOPTIMISED = "jax_disable_most_optimizations"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    """The quick tests' models are so small that to optimise their programs costs more than it saves."""
    _set(not any(item.get_closest_marker(name) for name in ("slow", "study")))
    return (yield)


def pytest_runtest_teardown():
    _set(False)


def _set(unoptimised):
    if find_spec("jax"):
        import jax

        jax.config.update(_UNOPTIMISED, unoptimised)
