from functools import partial

import pytest

from benchmarks.manual import write_row
from tests.conftest import measured_figure, pytest_addoption, reference_data

__all__ = ["measured_figure", "pytest_addoption", "reference_data"]

_FIGURES = pytest.StashKey[list]()


@pytest.fixture
def figures(benchmark, request):
    """Named results, which go into the benchmark's JSON and are printed at the end."""
    yield benchmark.extra_info
    request.config.stash.setdefault(_FIGURES, []).append((request.node.name, benchmark.extra_info))


@pytest.fixture
def row(request):
    """Takes a row of the manual, as `write_row` does. Without --write-tables it is only printed."""
    return partial(write_row, save=request.config.getoption("--write-tables"))


def pytest_terminal_summary(terminalreporter, config):
    terminalreporter.section("figures")
    for name, found in config.stash.get(_FIGURES, []):
        shown = (
            f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in found.items()
        )
        terminalreporter.write_line(f"{name}: {', '.join(shown)}")
