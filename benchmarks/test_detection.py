"""The detection function's share of a bootstrap."""

import numpy as np
import pytest

from densurf.distance.detection import fit_detection
from tests.distance.distance_surveys import simulated

OPTIONS = {"key": "hazard_rate", "formula": "beaufort", "truncation": 1}


@pytest.fixture(scope="module")
def survey():
    return simulated(1, density=4)


@pytest.fixture(scope="module")
def detection(survey):
    return fit_detection(survey, **OPTIONS)


def test_fit(benchmark, survey):
    benchmark(fit_detection, survey, **OPTIONS)


def test_probability_under_10_000_draws(benchmark, survey, detection):
    benchmark(detection.probability, survey.segments, detection.draws(np.random.default_rng(0).spawn(10_000)))


def test_500_refits(benchmark, survey, detection):
    weights = np.random.default_rng(0).poisson(1.0, (500, len(survey.observations)))
    assert benchmark(detection.refit, weights)[1].all()
