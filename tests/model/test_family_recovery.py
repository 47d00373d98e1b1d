"""Each family recovers a simulated total and its own parameter, within Monte Carlo error."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import densurf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")]

SURVEYS = 24
CENTRES = np.arange(2.5, 100, 5)
GRID = pd.DataFrame({"x": np.repeat(CENTRES, 20), "y": np.tile(CENTRES, 20), "area": 25.0})


def amount(table):
    return np.exp(0.5 + np.sin(table["x"] / 25) + 0.005 * table["y"]).to_numpy()


def encounter(table):
    return special.expit(0.3 + 1.2 * np.cos(table["y"] / 30)).to_numpy()


def gamma(rng, mean):
    return rng.gamma(2.0, mean / 2.0)


def lognormal(rng, mean):
    return rng.lognormal(np.log(mean) - 0.18, 0.6)


def negative_binomial(rng, mean):
    return rng.negative_binomial(2.0, 2.0 / (2.0 + mean))


@pytest.mark.parametrize(
    ("family", "draw", "parameter", "value", "method"),
    [
        ("delta_gamma", gamma, "shape", 2.0, "ml"),
        ("delta_lognormal", lognormal, "sd", 0.6, "reml"),
        ("gamma", gamma, "shape", 2.0, "reml"),
        ("negative_binomial", negative_binomial, "theta", 2.0, "reml"),
    ],
)
def test_hauls(family, draw, parameter, value, method):
    rng, delta = np.random.default_rng(1), family.startswith("delta")
    truth = np.sum(GRID["area"] * amount(GRID) * (encounter(GRID) if delta else 1))
    errors, scores, parameters = [], [], []
    for _ in range(SURVEYS):
        hauls = pd.DataFrame(rng.uniform(0, 100, (400, 2)), columns=["x", "y"])
        swept, caught = rng.uniform(0.5, 2, 400), rng.random(400) < (encounter(hauls) if delta else 1)
        hauls = hauls.assign(area=swept, catch=caught * draw(rng, swept * amount(hauls)))
        survey = densurf.read_survey(hauls, grid=GRID, transect="plot", response="catch", units="km")
        fit = densurf.fit(survey, densurf.ThinPlate(k=16), family=family, method=method)
        errors.append(fit.abundance().abundance / truth - 1)
        scores.append((fit.abundance().abundance - truth) / fit.abundance().se)
        parameters.append(fit.family_parameters[parameter])
    assert abs(np.mean(errors)) < 3 * stats.sem(errors)
    assert abs(np.mean(parameters) - value) < 3 * stats.sem(parameters)
    assert np.std(scores) == pytest.approx(1, abs=3 / np.sqrt(2 * SURVEYS))
