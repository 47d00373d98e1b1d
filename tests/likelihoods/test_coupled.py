"""Families with coupled predictors, against densities and Laplace approximations written out in full."""

from dataclasses import dataclass
from itertools import chain
from typing import ClassVar

import numpy as np
import pytest
from scipy import optimize, special, stats

import densurf
from densurf import DeltaGamma, DeltaLogNormal, ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from densurf.engine.cells import HurdleLink
from densurf.engine.cpu.backend import CpuBackend
from densurf.extend import check_family
from densurf.likelihoods import parts
from densurf.likelihoods.coupled import CoupledDensity, CoupledLink, directions
from densurf.model.problem import Problem
from tests.surveys import cells, plots, survey_of


def poisson_link_gamma(y, first, second, theta):
    present, shape = -np.expm1(-np.exp(first)), np.exp(theta[0])
    amount = stats.gamma.logpdf(np.where(y > 0, y, 1), shape, scale=np.exp(first + second) / present / shape)
    return np.where(y > 0, np.log(present) + amount, -np.exp(first))


def poisson_link_lognormal(y, first, second, theta):
    present, sd = -np.expm1(-np.exp(first)), np.exp(theta[0])
    amount = stats.lognorm.logpdf(
        np.where(y > 0, y, 1), sd, scale=np.exp(first + second - sd**2 / 2) / present
    )
    return np.where(y > 0, np.log(present) + amount, -np.exp(first))


def inflated_poisson(y, first, second, theta):
    return np.log(
        special.expit(-first) * (y == 0) + special.expit(first) * stats.poisson.pmf(y, np.exp(second))
    )


def inflated_negative_binomial(y, first, second, theta):
    count = stats.nbinom.pmf(y, np.exp(theta[0]), special.expit(theta[0] - second))
    return np.log(special.expit(-first) * (y == 0) + special.expit(first) * count)


FAMILIES = {
    DeltaGamma(link="poisson"): poisson_link_gamma,
    DeltaLogNormal(link="poisson"): poisson_link_lognormal,
    ZeroInflatedPoisson(): inflated_poisson,
    ZeroInflatedNegativeBinomial(): inflated_negative_binomial,
}
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)


def derivatives(function, step=2e-2):
    """The first three at zero, from a polynomial through nine points."""
    places = step * np.arange(-4, 5)
    values = np.array([function(place) for place in places])
    return np.polynomial.polynomial.polyfit(places, values, 8)[1:4] * np.array([1, 2, 6])[:, None]


@each_family
def test_it_conforms_and_has_its_density(family):
    check_family(family)
    y, eta = np.array([0.0, 3, 0, 1, 12]), np.random.default_rng(0).normal(0, 2, (2, 5))
    theta = np.full(len(family.parameters(y)), 0.3)
    found = parts.log_density(family, y, eta.reshape(1, -1), theta[None])[0]
    np.testing.assert_allclose(found, FAMILIES[family](y, *eta, theta), rtol=1e-10)


@dataclass(frozen=True)
class ThreeWay:
    predictors: ClassVar = ("a", "b", "c")

    def joint_loss(self, y, etas, theta):
        a, b, c = etas
        return (a * b * theta[0] - c).softplus() + y * (2 + (b - c).exp()).log() / (1 + a * a) - 1 / (3 + c)


def test_the_rows_of_three_predictors_give_every_derivative_along_any_line():
    rng = np.random.default_rng(1)
    y, eta, line = rng.uniform(1, 2, 4), rng.normal(0, 0.5, (3, 4)), rng.normal(size=3)

    def loss(moved, theta=0.7):
        a, b, c = eta + moved * line[:, None]
        return np.logaddexp(0, a * b * theta - c) + y * np.log(2 + np.exp(b - c)) / (1 + a * a) - 1 / (3 + c)

    def along(rows, order):
        return (directions(3) @ line) ** order @ rows.reshape(10, 4)

    arguments = CpuBackend(), np.tile(y, 10)[None], (directions(3) @ eta).reshape(1, -1), np.array([[0.7]])
    density = CoupledDensity(ThreeWay())
    found = [along(rows, order) for order, rows in enumerate(density.loss(*arguments))]
    np.testing.assert_allclose(found, [loss(0), *derivatives(loss)], rtol=1e-6, atol=1e-8)

    def slope(moved):
        return (loss(moved, 0.7001) - loss(moved, 0.6999)) / 2e-4

    found = [along(rows, order) for order, rows in enumerate(density.sensitivities(*arguments)[0])]
    np.testing.assert_allclose(found, [slope(0), *derivatives(slope)[:2]], rtol=1e-5, atol=1e-7)


def test_the_general_link_is_the_hurdles_closed_form():
    rng = np.random.default_rng(2)
    etas, leverages = list(directions(2, 2) @ rng.normal(0, 3, (2, 6))), list(rng.uniform(size=(3, 6)))
    links = CoupledLink(ZeroInflatedPoisson()), HurdleLink()
    general, closed = (link(np, etas) for link in links)
    for ours, theirs in zip(
        *([each.density, *each.first, *each.second, *chain(*each.third)] for each in (general, closed)),
        strict=True,
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)
    np.testing.assert_allclose(*(link.log_variance(closed, leverages) for link in links))


@each_family
def test_the_likelihood_and_the_corrected_total_are_those_of_a_dense_laplace_approximation(family):
    rng = np.random.default_rng(3)
    segments = plots(90).assign(area=rng.uniform(0.5, 2, 90), group=np.arange(90) % 3)
    group, log_area = segments["group"].to_numpy(), np.log(segments["area"].to_numpy())
    offsets = np.outer([0, 1] if family.support == "counts" else [1, 0], log_area)
    own = np.full(len(family.parameters(np.arange(3.0))), 0.2)
    y = family.sample(rng, (np.array([[0.3, -0.5, 0.8], [1.0, 0.2, 1.5]])[:, group] + offsets).ravel(), own)
    survey = survey_of(segments, y, cells(2).iloc[:3].assign(group=[0, 1, 2], area=[1.0, 2, 3]))
    problem = Problem.build(survey, densurf.Model(densurf.RandomIntercept(on="group"), family))
    theta = np.array([0.1, 0.9, *own, np.log(0.7), np.log(0.5)])

    def laplace(theta, tilt=0.0):
        sds = np.exp(theta[-2:]).repeat(3)

        def joint(latent):
            eta = theta[:2, None] + latent.reshape(2, 3)
            total = family.moments(eta.ravel(), theta[2:-2])[0] @ [1.0, 2, 3]
            data = FAMILIES[family](y, *(eta[:, group] + offsets), theta[2:-2]).sum()
            return tilt * total - data - stats.norm.logpdf(latent, 0, sds).sum()

        mode, steps = optimize.minimize(joint, np.zeros(6)).x, 2e-3 * np.eye(6)
        for _ in range(2):
            hessian = (
                np.array(
                    [
                        [
                            joint(mode + a + b)
                            - joint(mode + a - b)
                            - joint(mode - a + b)
                            + joint(mode - a - b)
                            for a in steps
                        ]
                        for b in steps
                    ]
                )
                / 4e-3**2
            )
            mode = mode - np.linalg.solve(
                hessian, [(joint(mode + a / 10) - joint(mode - a / 10)) / 4e-4 for a in steps]
            )
        return joint(mode) + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2

    solver = problem.solver()
    found = solver.evaluate(problem.batch, theta[None], np.zeros(6))
    assert found.value[0] == pytest.approx(laplace(theta), abs=1e-4)
    corrected = solver.correction(found.mode, 1).corrected.sum()
    assert corrected == pytest.approx((laplace(theta, 1e-3) - laplace(theta, -1e-3)) / 2e-3, rel=2e-5)
    steps = 1e-4 * np.eye(len(theta))
    up, down = (solver.evaluate(problem.batch, theta + sign * steps, np.zeros(6)).value for sign in (1, -1))
    np.testing.assert_allclose(found.gradient[0], (up - down) / 2e-4, rtol=1e-5, atol=1e-6)


def test_the_mode_is_found_from_where_the_hessian_is_not_positive_definite():
    segments = plots(90).assign(group=np.arange(90) % 3)
    y = np.where(np.arange(90) % 10 < 8, 0, 2)
    model = densurf.Model(densurf.RandomIntercept(on="group"), ZeroInflatedPoisson())
    problem = Problem.build(survey_of(segments, y, cells(2).assign(group=0)), model)
    theta, far = np.array([[0.0, 0.0, 1.0, 1.0]]), np.array([3.0, 3, 3, 1.8, 1.8, 1.8])
    solver = problem.solver()
    near = solver.evaluate(problem.batch, theta, np.zeros(6))
    weights, design = (
        solver.laplace.loss(near.mode.inputs, far[None]).second[0],
        problem.model.design.toarray(),
    )
    assert np.linalg.eigvalsh(design.T @ (weights[:, None] * design) + np.exp(-2) * np.eye(6))[0] < 0
    assert solver.evaluate(problem.batch, theta, far).value[0] == pytest.approx(near.value[0], abs=1e-8)


def test_an_unknown_link_is_refused():
    with pytest.raises(densurf.InputError, match=r"no link 'cloglog'.*logit"):
        DeltaGamma(link="cloglog")
