import os
import sys
from pathlib import Path

import pytest

from tests.emulator.device import BeforeCupy, emulator
from tests.requirements import absent

SHARED = Path(__file__).resolve().parents[2] / "shared"

sys.meta_path.insert(0, BeforeCupy)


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
