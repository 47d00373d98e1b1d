import pytest

from tests.conftest import reference_data

__all__ = ["reference_data"]

_FIGURES = pytest.StashKey[list]()


@pytest.fixture
def figures(benchmark, request):
    """Named results, which go into the benchmark's JSON and are printed at the end."""
    yield benchmark.extra_info
    request.config.stash.setdefault(_FIGURES, []).append((request.node.name, benchmark.extra_info))


def pytest_terminal_summary(terminalreporter, config):
    terminalreporter.section("figures")
    for name, found in config.stash.get(_FIGURES, []):
        shown = (
            f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in found.items()
        )
        terminalreporter.write_line(f"{name}: {', '.join(shown)}")
