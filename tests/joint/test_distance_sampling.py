"""A distance-sampling survey as a part of a joint model, against the design-based estimator's arithmetic."""

import numpy as np
import pytest
from scipy import optimize, special

import densurf
from densurf import joint
from densurf._support.errors import InputError
from densurf.distance.trackline import Trackline
from densurf.tables.formula import Formula
from tests.distance.distance_surveys import simulated


def log_density(survey, detection, **options):
    fit = joint.fit(joint.distance_sampling("ship", survey, joint.Effects("whales"), detection, **options))
    assert fit.path == "tuned"
    return fit, fit.coefficients.loc["whales Intercept"]


@pytest.mark.parametrize(("transect", "key"), [("line", "half_normal"), ("point", "hazard_rate")])
def test_the_error_of_detection_and_multipliers_is_carried(transect, key):
    survey = simulated(1, 4.0, transect=transect, transects=40)
    detection = densurf.fit_detection(survey, key=key, truncation=1.0)
    fit, found = log_density(survey, detection, multipliers={"surfacing": densurf.Multiplier(0.5, cv=0.08)})
    covered = survey.segments["Effort"].sum() * (2 if transect == "line" else np.pi)
    assert np.exp(found["estimate"]) == pytest.approx(
        detection.n / detection.average_p / covered / 0.5, rel=1e-4
    )
    se = np.sqrt(1 / detection.n + detection.average_p_cv**2 + 0.08**2)
    assert found["se"] == pytest.approx(se, rel=1e-3)
    assert fit.bootstrap(400).coefficients["whales Intercept"].std() == pytest.approx(se, rel=0.1)


def test_a_covariate_of_detection_gives_the_fully_joint_fit():
    options = {"key": "half_normal", "truncation": 1.0, "formula": "beaufort"}
    survey = simulated(
        2, 8.0, lambda at: np.exp(-0.5 * (at["distance"] / (0.5 * 0.7 ** at["beaufort"])) ** 2)
    )
    found = log_density(survey, densurf.fit_detection(survey, **options))[1]
    segments, seen = survey.segments, survey.observations
    distance, state = seen["distance"].to_numpy(), segments["beaufort"].to_numpy()

    def loss(b):
        scale = np.exp(b[1] + b[2] * state)
        expected = np.exp(b[0]) * segments["Effort"].to_numpy() * np.sqrt(2 * np.pi) * scale
        exponent = b[0] - 0.5 * (distance / scale[seen["segment"].to_numpy(int)]) ** 2
        return expected @ special.erf(1 / (scale * np.sqrt(2))) - exponent.sum()

    best = optimize.minimize(loss, [2.0, -0.7, -0.3]).x
    hessian = optimize.approx_fprime(best, lambda b: optimize.approx_fprime(b, loss, 1e-4), 1e-4)
    se = np.sqrt(np.linalg.inv(hessian)[0, 0])
    assert found["estimate"] == pytest.approx(best[0], abs=0.1 * se)
    assert found["se"] == pytest.approx(se, rel=0.05)


def test_a_strip_with_a_multiplier_for_each_level():
    survey = simulated(3, chance=lambda at: 1.0)
    detection = densurf.fit_detection(survey, key="uniform", truncation=1.0)
    assert log_density(survey, detection)[1]["se"] == pytest.approx(detection.n**-0.5, rel=1e-3)
    cvs = {0: 0.1, 1: 0.2, 2: 0.3}
    by_state = densurf.Multiplier(dict.fromkeys(cvs, 1.0), cv=cvs, by="beaufort")
    counts = survey.observations.groupby("beaufort").size()
    se = np.sum(1 / (1 / counts + np.square(list(cvs.values())))) ** -0.5
    assert log_density(survey, detection, multipliers={"g0": by_state})[1]["se"] == pytest.approx(
        se, rel=0.01
    )


def test_a_trackline_model_errs_apart_at_each_level():
    survey = simulated(3, chance=lambda at: 1.0)
    strip, formula = (
        densurf.fit_detection(survey, key="uniform", truncation=1.0),
        Formula.learn("0 + factor(beaufort)", survey.segments),
    )
    # At a chance of a half, the log chance has half the error of its logit.
    cvs = np.array([0.02, 0.1, 0.4])
    model = Trackline("trial", formula, np.zeros(3), np.diag(2 * cvs) ** 2, 0.0, 0, 0)
    options = {"multipliers": {"g0": densurf.Multiplier(0.5, model=model)}}
    levels = joint.Effects("whales", "0 + factor(beaufort)")
    fit = joint.fit(joint.distance_sampling("ship", survey, levels, strip, **options))
    counts = survey.observations.groupby("beaufort").size().to_numpy()
    assert list(fit.coefficients["se"][:3]) == pytest.approx(np.sqrt(1 / counts + cvs**2), rel=0.01)


def test_bad_input_is_refused():
    survey = simulated(1)
    detection = densurf.fit_detection(survey, key="half_normal", truncation=1.0)
    with pytest.raises(InputError, match="from fit_detection"):
        log_density(survey, "half_normal")
    with pytest.raises(InputError, match='"individuals" or "groups"'):
        log_density(survey, detection, response="horvitz_thompson")
    with pytest.raises(InputError, match="fitted to a line survey"):
        log_density(simulated(1, transect="point"), detection)
