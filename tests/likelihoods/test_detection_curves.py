import numpy as np
import pytest
from scipy import integrate, optimize, special

from densurf.likelihoods.detection import fitting
from densurf.likelihoods.detection.adjustments import Adjustments
from densurf.likelihoods.detection.curve import Curve
from densurf.likelihoods.detection.likelihood import DistanceLikelihood

RIGHT = 3.0
FORMS = [
    ("half_normal", "cosine", ()),
    ("hazard_rate", "cosine", ()),
    ("uniform", "cosine", (1, 2)),
    ("half_normal", "cosine", (2, 5)),
    ("half_normal", "hermite", (4, 6)),
    ("hazard_rate", "polynomial", (4,)),
]


def textbook(x, key, series, terms, scale, shape):
    functions = {
        "cosine": lambda j, u: np.cos(j * np.pi * u),
        "hermite": special.eval_hermitenorm,
        "polynomial": lambda j, u: u**j,
    }[series]
    keys = {
        "uniform": 1.0,
        "half_normal": np.exp(-(x**2) / (2 * scale**2)),
        "hazard_rate": -np.expm1(-np.exp(min(shape * np.log(scale / x), 50))),
    }
    at_x, at_zero = (1 + sum(a * functions(j, u) for j, a in terms) for u in (x / RIGHT, 0.0))
    return keys[key] * at_x / at_zero


@pytest.mark.parametrize(("key", "series", "orders"), FORMS)
@pytest.mark.parametrize(("left", "point"), [(0.0, False), (0.0, True), (0.3, False), (0.3, True)])
def test_probability_matches_adaptive_quadrature(key, series, orders, left, point):
    curve = Curve(key, Adjustments(series, orders), left, RIGHT, point)
    terms = [(order, 0.02 / order) for order in orders]
    shapes = (1.0, 1.02, 2.0, 2.4, 7.0, 50.0) if key == "hazard_rate" else (1.0,)
    for scale in (0.01 if left == 0 else 0.2, 0.5, 1.5, 3.1, 8.0, 1e4):
        for shape in shapes:
            parameters = [np.log(shape)] * (key == "hazard_rate") + [np.log(scale), *(a for _, a in terms)]
            settings = curve.settings(np.array([parameters]), np.ones((1, 1)))
            truth = integrate.quad(
                lambda x, scale=scale, shape=shape: x**point * textbook(x, key, series, terms, scale, shape),
                left,
                RIGHT,
                points=[x for x in scale * np.array([0.9, 1, 1.1, 2, 6, 30]) if left < x < RIGHT] or None,
                epsabs=0,
                epsrel=1e-10,
            )[0]
            area = (RIGHT**2 - left**2) / 2 if point else RIGHT - left
            assert curve.probability(settings)[0, 0] == pytest.approx(truth / area, rel=1e-7, abs=1e-15)
            assert curve.integral(left, RIGHT, settings)[0, 0] == pytest.approx(truth, rel=1e-7, abs=1e-15)


def sample(key, series, orders, *, point=False, mixed=False):
    rng = np.random.default_rng(1)
    lower = 0.2 + (RIGHT - 0.3) * rng.beta(1.2, 2.5, 60)
    design = np.column_stack([np.ones(60), rng.integers(0, 3, 60)])[:, : 0 if key == "uniform" else 2]
    upper = lower + 0.1 * (rng.random(60) < 0.5) * mixed
    return DistanceLikelihood(
        Curve(key, Adjustments(series, orders), 0.2, RIGHT, point), lower, upper, design
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("point", [False, True])
def test_gradient_matches_finite_differences(form, point):
    likelihood = sample(*form, point=point, mixed=True)
    at = np.linspace(0.3, -0.05, likelihood.count) * (0.2 if form[0] == "uniform" else 1)
    at[likelihood.scale_columns.stop :] *= 0.3
    steps = 1e-5 * np.eye(len(at))
    weights = np.tile(np.linspace(0.5, 2, len(likelihood.row)), (2 * len(at) + 1, 1))
    values, gradients = likelihood.objective(np.vstack([at, at + steps, at - steps]), weights)
    differences = (values[1 : len(at) + 1] - values[len(at) + 1 :]) / 2e-5
    np.testing.assert_allclose(gradients[0], differences, rtol=1e-6, atol=1e-6, equal_nan=False)


@pytest.mark.parametrize(
    "form",
    [("uniform", "cosine", (1, 2, 3)), ("half_normal", "cosine", (2, 3)), ("uniform", "polynomial", (2, 4))],
)
def test_constrained_optimum_matches_slsqp_on_the_textbook_curve(form):
    key, series, orders = form
    x = RIGHT * np.random.default_rng(2).beta(2, 5, 150)
    curve = Curve(key, Adjustments(series, orders), 0.0, RIGHT, False)
    fits = fitting.fit(DistanceLikelihood(curve, x, x, np.ones((150, int(key != "uniform")))))
    grid = np.linspace(0, RIGHT, 201)
    checked = np.insert(grid, -1, RIGHT - 1e-4)

    def g(distances, p):
        adjusting = list(zip(orders, p[1:], strict=True))
        return np.array([textbook(max(d, 1e-9), key, series, adjusting, np.exp(p[0]), 1) for d in distances])

    peer = optimize.minimize(
        lambda p: -np.sum(np.log(np.maximum(g(x, p), 1e-9) / integrate.simpson(g(grid, p), x=grid))) / 150,
        np.zeros(len(orders) + 1),
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda p: -np.diff(g(checked, p), append=0),
        },
        options={"ftol": 1e-9},
    )
    assert fits.converged[0]
    assert fits.value[0] == pytest.approx(150 * peer.fun, abs=0.01)


def test_a_hazard_rates_probability_does_not_depend_on_its_batch():
    curve = Curve("hazard_rate", Adjustments("cosine", ()), 0.0, RIGHT, False)
    parameters = np.column_stack([np.full(40, np.log(2.4)), np.linspace(-3, 2, 40), np.full(40, 0.5)])
    design = np.array([[1.0, 0.0], [1.0, 1.0]])
    alone = [curve.probability(curve.settings(row[None], design)) for row in parameters]
    np.testing.assert_array_equal(curve.probability(curve.settings(parameters, design)), np.vstack(alone))
