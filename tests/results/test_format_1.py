"""A file of format 1 opens whole in every later version, and in R as the manual says."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import densurf
from densurf._support.storage import read_state
from tests.requirements import absent, needs_program

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
FILE = Path(__file__).parent / "format_1" / "results.h5"


@pytest.fixture(scope="module")
def results():
    return densurf.load(FILE)


@pytest.fixture(scope="module")
def stored():
    return read_state(FILE, kind="results")


def leaves(value, path=()):
    if not isinstance(value, dict | list):
        return {path: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {at: leaf for key, part in parts for at, leaf in leaves(part, (*path, key)).items()}


def test_it_gives_the_summary_that_it_was_saved_with(results, stored):
    # Later versions may add keys, and may word their warnings better.
    then, now = leaves(json.loads(stored["summary"]) | {"warnings": []}), leaves(results.summary())
    for path, value in then.items():
        assert now[path] == (
            pytest.approx(value, rel=1e-5, abs=1e-8) if isinstance(value, float) else value
        ), path


def test_every_term_still_predicts_its_cells(results, stored):
    assert list(results.fits) == ["fields", "soap", "splines", "years"]
    for name, fit in results.fits.items():
        cells = fit.predict(results.survey.grid).cells
        np.testing.assert_allclose(
            cells["abundance"], stored["cells"][f"abundance_{name}"].dropna(), rtol=1e-6
        )


def test_the_manual_s_recipe_reads_it_in_r(results, tmp_path):
    rscript = needs_program("Rscript")
    manual = (Path(__file__).parents[2] / "docs" / "reference" / "results.md").read_text(encoding="utf-8")
    recipe = re.search(r"```r\n(.*?)```", manual, re.DOTALL)[1].replace("models/spde", "models/soap")
    figures = (
        'summary$ensemble$abundance, sum(cells$abundance[cells$side == "west"], na.rm = TRUE), sd(replicates)'
    )
    (tmp_path / "read.R").write_text(f"{recipe}\ncat({figures}, sum(segments$Effort))")
    shutil.copy(FILE, tmp_path)
    done = subprocess.run([rscript, "read.R"], cwd=tmp_path, capture_output=True, text=True, check=False)
    if "there is no package called" in done.stderr:
        absent("R's hdf5r and jsonlite are not installed")
    totals = [results.ensemble.abundance(region).abundance for region in (None, "west")]
    expected = [*totals, results.bootstraps["soap"].sd, results.survey.segments["Effort"].sum()]
    assert [float(word) for word in done.stdout.split()] == pytest.approx(expected, rel=1e-6), done.stderr
