"""Whole fits with shared ranges, with a model for each part, and with coupled predictors."""

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf import SPDE, By, DeltaGamma, InPart, InputError, Model, OverTime, RandomIntercept, ThinPlate
from densurf.model.problem import Problem
from tests.engine.backends.devices import named, slow
from tests.surveys import cells, fit, plots, quietly, survey_of, waves

FIELD = SPDE(max_edge=25)
POISSON_LINK = DeltaGamma(link="poisson")


def sampled(family, count=300, level=0.0, seed=0):
    rng = np.random.default_rng(seed)
    segments = plots(count).assign(area=rng.uniform(0.5, 2, count), year=2001 + np.arange(count) % 3)
    segments["depth"] = segments["y"] / 100
    effort = np.outer([0, 1] if family.support == "counts" else [1, 0], np.log(segments["area"]))
    yearly = 0.7 * np.sin(segments["y"] / 15 + 2 * segments["year"])
    eta = np.array([level + np.log(waves(segments)), 1 + segments["depth"] + yearly]) + effort
    y = family.sample(rng, eta.ravel(), np.ones(len(family.parameters(np.arange(3.0)))))
    return survey_of(segments, y, cells(8).assign(depth=lambda grid: grid["y"] / 100))


@pytest.fixture(scope="module")
def survey():
    return sampled(POISSON_LINK)


def test_a_shared_range_is_the_best_of_the_ranges_held_equal(survey):
    def terms(**options):
        field = SPDE(max_edge=25, **options)
        return field, OverTime(term=field, time="year")

    shared = fit(survey, *terms(), family="tweedie", share_range=True)
    (best,) = {term["range"] for term in shared.terms.values()}
    held = [fit(survey, *terms(range=best * factor), family="tweedie") for factor in (0.9, 1, 1.1)]
    assert held[1].log_likelihood == pytest.approx(shared.log_likelihood, abs=1e-6)
    assert max(held[0].log_likelihood, held[2].log_likelihood) < shared.log_likelihood - 1e-3
    assert shared.aic == pytest.approx(held[1].aic + 2, abs=1e-5)


def test_the_gradient_is_exact_where_one_term_reads_a_shared_parameter_several_times(survey):
    field = SPDE(max_edge=40, anisotropy=True)
    model = Model((field, By(term=field, by="factor(year)")), POISSON_LINK, time="year", share_range=True)
    problem = Problem.build(survey, model)
    assert [name for name in problem.parameter_names if "range" in name] == [
        "encounter: spde(x, y) log_range",
        "amount: spde(x, y) log_range",
    ]
    theta = problem.model.start + 0.1
    step = 1e-4 * np.random.default_rng(0).normal(size=len(theta))
    found = problem.solver().evaluate(
        problem.batch, np.array([theta, theta + step, theta - step]), problem.model.initial
    )
    assert found.gradient[0] @ step == pytest.approx((found.value[1] - found.value[2]) / 2, rel=1e-5)


def test_a_range_that_one_field_states_holds_for_all(survey):
    terms = FIELD, OverTime(term=SPDE(max_edge=25, range=40), time="year")
    ranges = [
        term["range"] for term in fit(survey, *terms, family="tweedie", share_range=True).terms.values()
    ]
    assert ranges == pytest.approx([40, 40])


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ([ThinPlate(k=6)], {"share_range": True}, "no term of the model has a range.*leave out"),
        ([FIELD, SPDE(max_edge=30, anisotropy=True)], {"share_range": True}, "every field `anisotropy"),
        ([SPDE(max_edge=30, range=9), SPDE(max_edge=30, range=20)], {"share_range": True}, "one field alone"),
        ([FIELD, SPDE(on=("x", "depth"), max_edge=30)], {"share_range": True}, "do not mean the same"),
        ([InPart(term=FIELD, part="amount")], {}, "one predictor.*delta_gamma"),
        ([InPart(term=FIELD, part="amonut")], {"family": "delta_gamma"}, "no part 'amonut'.*amount"),
        ([], {"family": "delta_gamma", "formula": {"amount": "depth"}}, "none for 'encounter'"),
    ],
)
def test_what_cannot_be_shared_or_split_is_refused(survey, terms, options, message):
    with pytest.raises(InputError, match=message):
        densurf.fit(survey, *terms, **options)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_delta_models_amount_is_a_gamma_fit_of_its_own_formula_and_terms(survey, method):
    spline = ThinPlate(on="x", k=5, shrink=True)
    terms = InPart(term=spline, part="encounter"), InPart(term=RandomIntercept(on="year"), part="amount")
    formula = {"encounter": "1", "amount": "depth"}
    both = fit(survey, *terms, family="delta_gamma", formula=formula, method=method, time="year")
    caught = survey.segments[survey.segments["count"] > 0]
    alone = fit(
        survey_of(caught, caught["count"], survey.grid),
        terms[1].term,
        family="gamma",
        formula="depth",
        method=method,
        time="year",
    )
    assert list(both.terms) == ["encounter: thin_plate(x)", "amount: random_intercept(year)"]
    np.testing.assert_allclose(both.coefficients.iloc[1:], alone.coefficients, rtol=2e-3)
    assert both.terms["amount: random_intercept(year)"] == pytest.approx(
        alone.terms["random_intercept(year)"], rel=2e-3
    )
    pd.testing.assert_frame_equal(
        both.smooth("amount: random_intercept(year)"), alone.smooth("random_intercept(year)"), rtol=3e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [POISSON_LINK, densurf.ZeroInflatedPoisson()], ids=lambda family: family.name
)
def test_a_coupled_family_works_in_every_analysis(family, tmp_path):
    first, second = family.predictors
    survey, terms = (
        sampled(family),
        (InPart(term=FIELD, part=first), InPart(term=ThinPlate(on="x", k=4), part=second)),
    )
    formula = {first: "1", second: "depth"}
    fitted = fit(survey, *terms, family=family, formula=formula, priors={f"{second}: depth": 1.0})
    assert fitted.coefficients.loc[f"{second}: depth", "estimate"] == pytest.approx(1)
    estimate = fitted.abundance()
    boot = quietly(densurf.bootstrap, fitted, 16, threads=1)
    assert boot.converged.all()
    assert boot.replicates["abundance"].mean() == pytest.approx(estimate.abundance, rel=0.1)
    assert quietly(densurf.predictive, fitted, draws=200).abundance().mean == pytest.approx(
        estimate.abundance, rel=0.05
    )
    diagnostics = quietly(densurf.diagnose, fitted, simulations=99)
    assert abs(diagnostics.residuals["quantile"].mean()) < 0.2
    densurf.Results(survey, {"model": boot}, diagnostics={"model": diagnostics}).save(tmp_path)
    loaded = densurf.load(tmp_path).fits["model"]
    assert loaded.problem.specification.model.terms == terms
    assert quietly(loaded.predict, survey.grid).abundance().se == pytest.approx(estimate.se, rel=1e-4)
    models = {"field": Model(terms, family, formula), "flat": Model((), family)}
    scores = quietly(densurf.compare, survey, models, folds=2, draws=200, threads=1).scores
    assert scores.loc["field", "log_score"] < scores.loc["flat", "log_score"]


@pytest.mark.parametrize("name", ["strict", slow("jax")])
@pytest.mark.parametrize(
    "family", [POISSON_LINK, densurf.ZeroInflatedNegativeBinomial()], ids=lambda family: family.name
)
def test_a_coupled_fit_with_anisotropy_is_the_same_on_other_backends(name, family, monkeypatch):
    survey, term = (
        sampled(family, 200),
        InPart(term=SPDE(max_edge=35, anisotropy=True), part=family.predictors[0]),
    )
    truth, found = (
        fit(survey, term, family=family, backend=each) for each in ("cpu", named(name, monkeypatch))
    )
    assert found.log_likelihood == pytest.approx(truth.log_likelihood, abs=1e-6)
    assert found.abundance().abundance == pytest.approx(truth.abundance().abundance, rel=1e-5)
    assert found.abundance().se == pytest.approx(truth.abundance().se, rel=1e-3)
