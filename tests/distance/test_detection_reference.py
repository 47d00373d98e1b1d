"""Detection functions and design-based estimates against mrds, on public surveys."""

import warnings

import pandas as pd
import pytest

from densurf._support.errors import DensurfWarning
from densurf.distance.design_based import design_based
from densurf.distance.detection import fit_detection
from densurf.distance.multipliers import Multiplier
from densurf.survey.read import read_survey
from tests.beluga import reference

MINKE = {
    "hazard_rate": {"key": "hazard_rate"},
    "half_normal": {},
    "hazard_rate_by_region": {"key": "hazard_rate", "formula": "Region.Label"},
    "half_normal_left_0.1": {"left_truncation": 0.1},
    "half_normal_binned": {"bins": [0, 0.255, 0.505, 0.755, 1.005, 1.5]},
    "uniform_cosine_1": {"key": "uniform", "adjustments": {"series": "cosine", "orders": [1]}},
    "half_normal_cosine_2": {"adjustments": {"series": "cosine", "orders": [2]}},
}


def assert_agrees(detection, expected, p_tolerance=0.005):
    summary = detection.summary()
    assert summary["n"] == expected["n"]
    assert summary["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.01)
    assert summary["aic"] == pytest.approx(expected["aic"], abs=0.02)
    if "average_p" in expected:
        assert summary["average_p"] == pytest.approx(expected["average_p"], rel=p_tolerance)
        assert summary["average_p_cv"] == pytest.approx(expected["average_p_cv"], rel=0.03)


@pytest.mark.parametrize("name", MINKE)
def test_minke(reference_data, name):
    expected = reference(reference_data / "flatfiles")["minke"][name]
    survey = read_survey(flatfile=reference_data / "flatfiles" / "minke.csv", units="km")
    detection = fit_detection(survey, truncation=1.5, **MINKE[name])
    assert_agrees(detection, expected)
    summary = design_based(survey, detection).summary()
    for stratum, abundance in expected.get("abundance", {}).items():
        found = summary if stratum == "Total" else summary["strata"][stratum]
        assert found["abundance"] == pytest.approx(abundance, rel=0.005)
        assert found["cv"] == pytest.approx(expected["cv"][stratum], rel=0.02)


@pytest.mark.parametrize(
    ("name", "formula"), [("hazard_rate", "1"), ("hazard_rate_observer_time", "OBs + MAS")]
)
def test_amakihi(reference_data, name, formula):
    folder = reference_data / "flatfiles"
    survey = read_survey(
        flatfile=folder / "amakihi.csv", transect="point", units={"distance": "m", "area": "ha"}
    )
    detection = fit_detection(survey, key="hazard_rate", formula=formula, truncation=82.5)
    assert_agrees(detection, reference(folder)["amakihi"][name])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("half_normal", {}),
        ("hazard_rate", {"key": "hazard_rate"}),
        ("half_normal_log_size", {"formula": "log(size)"}),
    ],
)
def test_dolphins(reference_data, name, options):
    folder = reference_data / "dolphins"
    survey = read_survey(folder / "segments.csv", folder / "observations.csv", units="m")
    with warnings.catch_warnings(action="ignore", category=DensurfWarning):
        detection = fit_detection(survey, truncation=8000, **options)
    assert_agrees(detection, reference(folder)[name])
    assert ("lower limit of 1" in "".join(detection.warnings)) == (name == "hazard_rate")


def test_beluga_detection(reference_data):
    folder = reference_data / "beluga"
    survey = read_survey(
        folder / "segments_2022.csv",
        folder / "observations.csv",
        grid=folder / "grid_2022.csv",
        select={"year": 2022},
        units="km",
    )
    detection = fit_detection(survey, key="hazard_rate", formula="beaufort + turbid", truncation=0.955127831)
    expected = reference(folder)["detection"]
    assert_agrees(detection, expected, p_tolerance=0.001)
    assert list(detection.names) == list(expected["coefficients"])
    for name, (estimate, se) in expected["coefficients"].items():
        found = detection.summary()["coefficients"][name]
        assert found["estimate"] == pytest.approx(estimate, abs=0.005)
        assert found["se"] == pytest.approx(se, rel=0.01)
    sightings = pd.read_csv(folder / "observations.csv")
    assert design_based(survey, detection).total.seen == sightings.query("year == 2022")["size"].sum()


def test_beluga_design_based(reference_data):
    folder = reference_data / "beluga"
    survey = read_survey(flatfile=folder / "flatfile_2022.csv", units="km")
    detection = fit_detection(survey, key="hazard_rate", formula="beaufort", truncation=1.020963)
    result = design_based(
        survey, detection, multipliers={"availability": 0.5, "trackline": Multiplier(0.753235, 0.015)}
    )
    expected = reference(folder)["design_based_2022"]
    assert detection.aic == pytest.approx(expected["aic"], abs=0.02)
    assert result.abundance == pytest.approx(expected["abundance"], rel=0.005)
    assert result.cv == pytest.approx(expected["cv"], rel=0.02)


@pytest.mark.parametrize("species", ["hooded", "harp"])
def test_kingsley_on_the_seal_photographs(reference_data, species):
    folder = reference_data / "seals"
    survey = read_survey(
        folder / "photos.csv", grid=folder / "grid.csv", transect="plot", response=species, units="km"
    )
    result = design_based(survey)
    assert result.variance == "kingsley"
    assert result.abundance == pytest.approx(reference(folder)[species]["homogeneous"], rel=1e-6)
