"""The gamma key, against the incomplete gamma function and a direct search of its likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import densurf
from densurf.likelihoods.detection.adjustments import Adjustments
from densurf.likelihoods.detection.curve import Curve, Settings


def gamma_of(log_shape, log_scale):
    """The gamma distribution that g is proportional to. g's integral is exp(log_scale)."""
    b = np.exp(log_shape)
    return stats.gamma(b + 1, scale=np.exp(log_scale + b * np.log(b) - b - special.gammaln(b + 1)))


def survey_of(distances):
    segments = pd.DataFrame({"Sample.Label": ["a", "b"], "Effort": 10.0})
    seen = pd.DataFrame({"Sample.Label": np.resize(["a", "b"], len(distances)), "distance": distances})
    return densurf.read_survey(segments, seen, units="km")


@pytest.mark.parametrize("shape", [0.02, 0.4, 2.0, 12.0, 50.0])
@pytest.mark.parametrize("scale", [0.05, 0.4, 1.5])
@pytest.mark.parametrize("left", [0.0, 0.04])
def test_the_integral_is_the_incomplete_gamma_function(shape, scale, left):
    curve = Curve("gamma", Adjustments(), left, 1.0, point=False)
    settings = Settings(np.log([[scale]]), np.array([[shape]]), np.empty((1, 0)))
    exact = scale * np.diff(gamma_of(np.log(shape), np.log(scale)).cdf([left, 1.0]))[0]
    assert curve.integral(left, 1.0, settings)[0, 0] == pytest.approx(exact, rel=1e-6, abs=1e-12)


def test_the_fit_is_the_maximum_of_the_likelihood():
    distances = gamma_of(np.log(1.5), np.log(0.4)).rvs(400, random_state=np.random.default_rng(1))
    distances = distances[distances < 1]
    detection = densurf.fit_detection(survey_of(distances), key="gamma", truncation=1.0)

    def loss(parameters):
        law = gamma_of(*parameters)
        return -np.sum(law.logpdf(distances) - law.logcdf(1.0))

    direct = optimize.minimize(loss, [0.0, -1.0], method="Nelder-Mead", options={"xatol": 1e-7})
    assert detection.estimates == pytest.approx(direct.x, abs=1e-3)
    assert detection.log_likelihood == pytest.approx(-direct.fun, abs=1e-5)
    assert detection.average_p == pytest.approx(np.exp(direct.x[1]) * gamma_of(*direct.x).cdf(1), rel=1e-3)
    assert detection.curve(np.linspace(0, 1, 2001)).max() == pytest.approx(1, abs=1e-5)


def test_a_distance_of_zero_and_adjustments_are_refused():
    survey = survey_of(np.linspace(0, 1, 50) ** 1.5)
    with pytest.raises(densurf.InputError, match="distance is 0 in row 1"):
        densurf.fit_detection(survey, key="gamma")
    with pytest.raises(densurf.InputError, match="no adjustments"):
        densurf.fit_detection(survey, key="gamma", left_truncation=0.001, adjustments={"orders": [2]})
