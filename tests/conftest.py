import os
import sys
from functools import partial
from pathlib import Path

import pytest

from benchmarks.manual import write_figure, write_table
from tests.emulator.device import BeforeCupy, emulator
from tests.requirements import absent

SHARED = Path(__file__).resolve().parents[2] / "shared"

sys.meta_path.insert(0, BeforeCupy)


def pytest_addoption(parser):
    parser.addoption("--write-tables", action="store_true", help="put studies' tables in the manual")


@pytest.fixture
def measured(request):
    """Takes a table of the manual, as `write_table` does. Without --write-tables it is only printed."""
    return partial(write_table, save=request.config.getoption("--write-tables"))


@pytest.fixture
def measured_figure(request):
    """The same, for a figure within a sentence."""
    return partial(write_figure, save=request.config.getoption("--write-tables"))


@pytest.fixture(autouse=True)
def _no_gpu_afterwards():
    yield
    if emulator.cache_info().currsize:
        emulator().unplug()


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public surveys and reference values, which is not part of the project.

    CI demands it only of a checkout that has `../shared` beside it.
    """
    folder = Path(os.environ.get("DENSURF_REFERENCE_DATA", SHARED / "data"))
    if not folder.is_dir():
        reason = f"no reference data at {folder}; set DENSURF_REFERENCE_DATA"
        if SHARED.exists():
            absent(reason)
        pytest.skip(reason)
    return folder
