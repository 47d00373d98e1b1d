"""A file of each format opens whole in every later version, and in R as the manual says."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

import densurf
from densurf._support.storage import read_state, write_state
from tests.requirements import absent, needs_program

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
FILES = {number: Path(__file__).parent / f"format_{number}" / "results.h5" for number in (1, 2)}
MODELS = {1: ["fields", "soap", "splines", "years"], 2: ["walk", "parts"]}


@pytest.fixture(scope="module", params=FILES)
def number(request):
    return request.param


@pytest.fixture(scope="module")
def results(number):
    return densurf.load(FILES[number])


@pytest.fixture(scope="module")
def stored(number):
    return read_state(FILES[number], kind="results")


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


def test_every_term_still_predicts_its_cells(results, stored, number):
    assert list(results.fits) == MODELS[number]
    for name, fit in results.fits.items():
        cells = fit.predict(results.survey.grid).cells
        np.testing.assert_allclose(
            cells["abundance"], stored["cells"][f"abundance_{name}"].dropna(), rtol=1e-6
        )


def test_saving_it_again_migrates_it_whole(results, tmp_path):
    write_state(tmp_path / "results.h5", results.to_state(), kind="results")
    with h5py.File(tmp_path / "results.h5") as file:
        assert file.attrs["format"] == max(FILES)
    assert densurf.load(tmp_path).summary() == results.summary()


def test_the_manual_s_recipe_reads_it_in_r(tmp_path):
    results = densurf.load(FILES[1])
    rscript = needs_program("Rscript")
    manual = (Path(__file__).parents[2] / "docs" / "reference" / "results.md").read_text(encoding="utf-8")
    recipe = re.search(r"```r\n(.*?)```", manual, re.DOTALL)[1].replace("models/spde", "models/soap")
    figures = (
        'summary$ensemble$abundance, sum(cells$abundance[cells$side == "west"], na.rm = TRUE), sd(replicates)'
    )
    (tmp_path / "read.R").write_text(f"{recipe}\ncat({figures}, sum(segments$Effort))")
    shutil.copy(FILES[1], tmp_path)
    done = subprocess.run([rscript, "read.R"], cwd=tmp_path, capture_output=True, text=True, check=False)
    if "there is no package called" in done.stderr:
        absent("R's hdf5r and jsonlite are not installed")
    totals = [results.ensemble.abundance(region).abundance for region in (None, "west")]
    expected = [*totals, results.bootstraps["soap"].sd, results.survey.segments["Effort"].sum()]
    assert [float(word) for word in done.stdout.split()] == pytest.approx(expected, rel=1e-6), done.stderr
