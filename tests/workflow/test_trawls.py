"""The trawl surveys' run files, against sdmTMB on the same meshes."""

import json

import pytest
from pytest import approx

import densurf
from densurf.simulation import Effort, Study, Truth, simulate
from densurf.simulation.result import percent
from densurf.workflow.run_file import RunFile
from tests.surveys import quietly

MODELS = [
    ("pcod", "independent"),
    pytest.param("pcod", "ar1", marks=pytest.mark.slow),
    pytest.param("pcod", "random_walk", marks=pytest.mark.slow),
    ("yelloweye", "shared_range"),
    ("dogfish", "anisotropic"),
    ("dogfish", "poisson_link"),
]


def trawl_fit(data, name, model):
    file = RunFile.read(data / "trawl" / name / "run.toml")
    survey, stated = quietly(lambda: file.survey), file.model(model)
    options = {key: value for key, value in vars(stated).items() if key != "terms"}
    return quietly(densurf.fit, survey, *stated.terms, **options)


@pytest.mark.parametrize(("name", "model"), MODELS)
def test_each_years_index_is_sdmtmbs(reference_data, name, model):
    expected = json.loads((reference_data / "trawl" / "reference.json").read_text())[name][model]
    fit = trawl_fit(reference_data, name, model)
    assert fit.log_likelihood == approx(expected["log_likelihood"], abs=1e-3)
    times = fit.summary()["times"]
    assert list(times) == list(expected["times"])
    for time, theirs in expected["times"].items():
        ours = times[time]
        assert [ours["abundance"], ours["plug_in"], ours["se_plug_in"] / ours["plug_in"]] == approx(
            [theirs["abundance"], theirs["plug_in"], theirs["cv_plug_in"]], rel=2e-4
        )
        if "centre_of_gravity" in theirs:
            assert ours["area_occupied"] == approx(theirs["area_occupied"], rel=5e-4)
            for axis, centre in theirs["centre_of_gravity"].items():
                assert ours["centre_of_gravity"][axis] == approx(centre, abs=2e-3)
    if "abundance_under_150_m" in theirs:
        grid = fit.survey.grid.assign(shallow=fit.survey.grid["depth"] < 150)
        zoned = quietly(fit.predict, grid, regions="shallow")
        for time, theirs in expected["times"].items():
            assert zoned.abundance(True, time=time).abundance == approx(
                theirs["abundance_under_150_m"], rel=2e-4
            )


@pytest.mark.study
def test_the_cods_index_passes_its_self_test(reference_data, measured):
    fit = trawl_fit(reference_data, "pcod", "independent")
    truths = {"cod": Truth(fit, new_field=True), "fitted": Truth(fit)}
    study = Study(truths, {"hauls": Effort(fit.survey)}, {"same": fit.problem.specification.model})
    result = quietly(simulate, study)
    by_time = result.times.sort_index()
    rows = []
    for truth, label in {"cod": "New fields", "fitted": "The fitted surface"}.items():
        times = by_time.loc[truth, "hauls", "same"]
        biases = times["bias"].drop("all")
        covered = (
            percent(row, "coverage")
            for row in (times.loc["all"], result.measures.loc[truth, "hauls", "same"])
        )
        rows.append([label, f"{100 * biases.min():.1f} to {100 * biases.max():.1f}", *covered])
    header = ["Truth", "Each year's bias", "Coverage over all years", "Coverage of the mean over years"]
    measured("self-test", header, rows)
    times = by_time.loc["cod", "hauls", "same"]
    assert times["bias"].abs().max() < 0.05
    assert 0.92 < times.loc["all", "coverage"] < 0.97
