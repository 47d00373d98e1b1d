"""Terms with their bands."""

import numpy as np
import pytest

import densurf
from tests.surveys import (
    cells,
    fit,
    plots,
    poisson_survey,
    sided,
    survey_of,
)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_smooth_has_the_band_of_its_gaussian_approximation(method):
    survey = poisson_survey(lambda table: 4 * np.exp(np.sin(table["x"] / 15)))
    fitted = fit(survey, densurf.ThinPlate(on="x"), method=method, priors={"log_lambda": 0.0})
    term, curve = fitted.problem.predictor.terms[0], fitted.smooth("thin_plate(x)")
    design, at = np.column_stack([term.design(survey.segments), np.ones(300)]), term.design(curve)
    hessian = design.T @ (fitted.fitted[:, None] * design)
    hessian[:8, :8] += term.precision.combination.at(np.zeros(1)).toarray()
    se = np.sqrt(np.diag(at @ np.linalg.inv(hessian)[:-1, :-1] @ at.T))
    assert curve["se"].to_numpy() == pytest.approx(se, rel=0.01)
    truth = np.sin(curve["x"] / 15) - np.sin(survey.segments["x"] / 15).mean()
    assert truth.between(curve["lower"], curve["upper"]).mean() > 0.85
    effect = fitted.smooth("thin_plate(x)", survey.segments)["effect"]
    assert np.ptp(np.log(fitted.fitted) - effect) < 1e-9


def test_every_kind_of_term_has_a_smooth_and_together_they_make_the_predictor():
    segments = sided(plots()).assign(crew=np.tile(["a", "b", "c"], 100), depth=np.linspace(0, 1, 300))
    rng = np.random.default_rng(0)
    amounts = rng.gamma(3, np.exp(np.sin(6 * segments["depth"]))) * (
        rng.random(300) < 0.3 + segments["y"] / 200
    )
    survey = survey_of(segments, amounts, sided(cells()).assign(crew="a", depth=0.5))
    by_side = densurf.By(term=densurf.ThinPlate(on="depth", k=6), by="side")
    fitted = fit(
        survey, by_side, densurf.RandomIntercept(on="crew"), densurf.ThinPlate(k=8), family="delta_gamma"
    )
    assert [len(fitted.smooth(label)) for label in fitted.terms] == [200, 3, 300] * 2
    effects = np.array([fitted.smooth(label, survey.segments)["effect"] for label in fitted.terms])
    rest = fitted.optimum.eta(fitted.problem).reshape(2, 300) - effects.reshape(2, 3, 300).sum(axis=1)
    assert np.ptp(rest, axis=1).max() < 1e-9
    with pytest.raises(densurf.InputError, match="no term 'depth'"):
        fitted.smooth("depth")
