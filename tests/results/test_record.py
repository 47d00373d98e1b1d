"""Saved results come back whole, without their inputs."""

import csv
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest

import densurf
from densurf._support.storage import write_state
from densurf.results.cells import write_cells
from tests.cli.harness import FLAT, SMOOTH, SURVEY, summary_in, write_example
from tests.results.report.surveys import plot_survey, squares

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
RUN = f"""{SURVEY}regions = "side"
coast = "water.csv"
[diagnostics]
simulations = 19
[detection]
truncation = 1.0
candidates = [{{ formula = "beaufort" }}, {{}}]
[multipliers]
"a/b" = {{ value = 0.5, cv = 0.1 }}
[bootstrap]
replicates = 8
{SMOOTH}{FLAT}"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    inputs, out = tmp_path_factory.mktemp("inputs"), tmp_path_factory.mktemp("out")
    results = densurf.run(write_example(inputs, RUN), out)
    shutil.rmtree(inputs)
    return results, out


def test_the_folder_holds_the_four_files(saved):
    results, out = saved
    assert {path.name for path in out.iterdir()} == {"summary.json", "results.h5", "cells.csv", "report.html"}
    assert summary_in(out) == results.summary()
    cells = pd.read_csv(out / "cells.csv")
    for column, source in (("abundance", results.ensemble), ("abundance_flat", results.models["flat"])):
        assert cells[column].sum() == pytest.approx(source.abundance().abundance, rel=1e-12)
        assert cells.groupby("side")[column].sum()["west"] == pytest.approx(
            source.abundance("west").abundance
        )


def test_loaded_results_are_the_same(saved):
    results, out = saved
    loaded = densurf.load(out)
    assert loaded.summary() == results.summary()
    assert loaded.coast.equals_exact(results.coast, 0)
    pd.testing.assert_frame_equal(loaded.cells, results.cells)


def test_a_loaded_model_predicts_and_bootstraps(saved):
    results, out = saved
    fit = densurf.load(out / "results.h5").fits["smooth"]
    west = results.survey.grid.query("side == 'west'")[["x", "y", "area"]]
    found = fit.predict(west.assign(area=west["area"] / 2, side="all")).abundance()
    expected = results.fits["smooth"].abundance("west")
    assert (found.abundance, found.se) == pytest.approx((expected.abundance / 2, expected.se / 2), rel=1e-6)
    assert densurf.bootstrap(fit, 8).sd == pytest.approx(results.bootstraps["smooth"].sd, rel=1e-6)


def test_results_made_in_python_take_their_parts_from_the_fits(saved):
    results, _ = saved
    own = densurf.Results(results.survey, {"only": results.fits["smooth"]})
    assert own.summary()["multipliers"] == {"a/b": {"value": 0.5, "cv": 0.1}}
    np.testing.assert_array_equal(own.cells["cv"], results.fits["smooth"].cells["cv"])
    with pytest.raises(densurf.InputError, match="another survey or detection function"):
        replace(own, detection=densurf.fit_detection(results.survey, truncation=0.5))
    with pytest.raises(densurf.InputError, match="The ensemble's 'smooth' is not the model"):
        replace(results, models=results.fits)


def test_a_file_that_is_not_whole_results_is_refused(saved, tmp_path):
    whole, file = (saved[1] / "results.h5").read_bytes(), tmp_path / "results.h5"

    def refused(message):
        with pytest.raises(densurf.InputError, match=message):
            densurf.load(tmp_path)

    refused("cannot be read")
    file.write_bytes(whole[: len(whole) // 2])
    refused("truncated or damaged")
    file.write_text("x,y\n1,2\n3,4\n")
    refused("not an HDF5 file")
    h5py.File(file, "w").close()
    refused("another program wrote it")
    write_state(file, {}, kind="checkpoint")
    refused("it is a checkpoint file")
    write_state(file, {}, kind="results")
    refused("lacks a part")
    file.write_bytes(whole)
    with h5py.File(file, "r+") as stored:
        stored.attrs["format"] = 3
    refused("from a newer densurf")


def test_text_in_cells_stays_text(tmp_path):
    labels = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1", "-3", "007", 'a,"b"\nc', "Baía", None]
    write_cells(pd.DataFrame({"=name": pd.Categorical(labels), "x": -0.1}), tmp_path / "cells.csv")
    with (tmp_path / "cells.csv").open(encoding="utf-8-sig", newline="") as file:
        names, numbers = zip(*csv.reader(file), strict=True)
    assert list(names) == ["'=name", *(f"'{label}" for label in labels[:6]), *labels[6:-1], ""]
    assert set(numbers) == {"x", "-0.1"}


def test_a_covariate_named_like_an_estimate_is_kept_apart(saved):
    results, _ = saved
    survey = replace(results.survey, grid=results.survey.grid.assign(density=7.0))
    cells = densurf.Results(survey, {"flat": densurf.fit(survey, detection=results.detection)}).cells
    assert (cells["grid_density"] == 7).all()
    np.testing.assert_allclose(cells["density"] * cells["area"], cells["abundance"])


def test_a_model_with_other_multipliers_than_those_listed_is_named():
    survey = plot_survey(squares(5))
    fits = {
        "corrected": densurf.fit(survey, family="poisson", multipliers={"availability": 0.5}),
        "raw": densurf.fit(survey, family="poisson"),
    }
    named = [each for each in densurf.Results(survey, fits).warnings if "other multipliers" in each]
    assert [each.partition(":")[0] for each in named] == ["raw"]
