import os
from pathlib import Path

import pytest

from tests.requirements import absent


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public surveys and reference values, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DENSURF_REFERENCE_DATA", default))
    if not folder.is_dir():
        absent(f"no reference data at {folder}; set DENSURF_REFERENCE_DATA")
    return folder
