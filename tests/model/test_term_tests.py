"""Tests of terms, concurvity and the conditional AIC."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import densurf
from densurf.model import concurvity, term_tests
from densurf.model.term_tests import chi_squared_tail
from tests.surveys import fit

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")


def survey(seed, effect=0.0, count=300, family="poisson"):
    """Density varies with x, and by `effect` with depth, which is correlated with x."""
    rng = np.random.default_rng(seed)
    x, y, noise = np.random.default_rng(0).uniform(0, 1, (3, count))
    plots = pd.DataFrame({"x": 10 * x, "y": 10 * y, "depth": 0.4 * x + 0.6 * noise, "area": 1.0})
    mean = np.exp(0.5 + 0.7 * np.sin(5 * x) + effect * np.cos(5 * plots["depth"]))
    counts = rng.poisson(mean) if family == "poisson" else rng.gamma(2 * rng.poisson(mean / 2), 1.0)
    return densurf.read_survey(plots.assign(n=counts), transect="plot", response="n", units="km")


@pytest.mark.parametrize("count", [1, 3, 20])
@pytest.mark.parametrize("chance", [0.9, 0.5, 0.05, 1e-6])
def test_tails_are_those_of_chi_squared_and_f(count, chance):
    ones = np.ones(count)
    assert chi_squared_tail(stats.chi2.isf(chance, count), ones) == pytest.approx(chance, rel=0.1)
    assert chi_squared_tail(count * stats.f.isf(chance, count, 30), ones, 30) == pytest.approx(
        chance, rel=0.15
    )


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_smooth_that_is_a_line_has_the_test_of_its_slope(method):
    data = survey(1, effect=0.1)
    name = "thin_plate(depth)"
    smooth = fit(
        data, densurf.ThinPlate(on=["depth"], k=5), formula="x", method=method, priors={"log_lambda": 18}
    )
    slope = fit(data, formula="x + depth").coefficients.loc["depth"]
    expected = 2 * stats.norm.sf(abs(slope["estimate"] / slope["se"]))
    assert smooth.term_tests["p_value"][name] == pytest.approx(expected, rel=0.06)
    correlation = data.segments["x"].corr(data.segments["depth"])
    assert correlation**2 <= smooth.term_tests["concurvity"][name] < correlation**2 + 0.05


@pytest.mark.parametrize("family", ["tweedie", "delta_gamma", "zero_inflated_poisson"])
def test_a_real_term_is_found_in_any_family(family):
    data = survey(2, effect=0.8, family="poisson" if "poisson" in family else "tweedie")
    terms = densurf.ThinPlate(on=["x"], k=6), densurf.ThinPlate(on=["depth"], k=6, shrink=True)
    tests = fit(data, *terms, family=family).term_tests
    assert tests["p_value"].between(0, 1).all()
    assert tests["p_value"].filter(like="depth").min() < 0.01


def test_a_large_term_has_about_its_exact_figures(monkeypatch):
    terms = densurf.SPDE(max_edge=1.5), densurf.ThinPlate(on=["depth"], k=5)
    fitted = fit(survey(3, count=600), *terms)
    exact = fitted.term_tests
    monkeypatch.setattr(term_tests, "_MOST_EXACT", 20)
    monkeypatch.setattr(concurvity, "_MOST_EXACT", 2)
    sketched = fit(fitted.survey, *terms).term_tests
    assert list(np.log(sketched["p_value"])) == pytest.approx(list(np.log(exact["p_value"])), rel=0.1)
    assert list(sketched["concurvity"]) == pytest.approx(list(exact["concurvity"]), abs=1e-3)


def test_concurvity_is_the_least_angle_between_the_columns():
    rng = np.random.default_rng(1)
    own, others = rng.normal(size=(50, 3)), rng.normal(size=(50, 6))
    angle = linalg.subspace_angles(own - own.mean(axis=0), others - others.mean(axis=0)).min()
    assert concurvity.worst_concurvity(own, others) == pytest.approx(np.cos(angle) ** 2)


def test_without_terms_the_conditional_aic_is_the_aic():
    for family in ("tweedie", "delta_gamma"):
        plain = fit(survey(1, family="tweedie"), family=family, formula="x")
        assert plain.conditional_aic == pytest.approx(plain.aic)


@pytest.mark.parametrize(("effect", "best"), [(0.0, "place"), (0.4, "both")])
def test_the_conditional_aic_ranks_reml_fits(effect, best):
    place, depth = densurf.ThinPlate(k=20), densurf.ThinPlate(on=["depth"], k=6)
    data = survey(4, effect)
    fits = {"place": fit(data, place, method="reml"), "both": fit(data, place, depth, method="reml")}
    with pytest.raises(densurf.InputError, match='criterion="conditional"'):
        densurf.rank_fits(fits)
    assert densurf.rank_fits(fits, criterion="conditional").index[0] == best


@pytest.mark.study
@pytest.mark.parametrize(
    ("family", "shrink", "method"),
    [("poisson", False, "reml"), ("tweedie", True, "reml"), ("poisson", True, "ml")],
)
def test_null_terms_are_rejected_at_the_stated_rate(family, shrink, method, measured_figure):
    terms = [densurf.ThinPlate(on=[name], k=6, shrink=shrink) for name in ("x", "depth", "y")]
    fits = (fit(survey(seed, family=family), *terms, family=family, method=method) for seed in range(500))
    chances = np.array([each.term_tests["p_value"].to_numpy()[1:] for each in fits])
    print(family, method, shrink, {level: np.mean(chances < level) for level in (0.05, 0.01)})
    if not shrink:
        measured_figure("null-smooths", f"{np.mean(chances < 0.05):.1%}")
    assert 0.02 <= np.mean(chances < 0.05) <= 0.08
