import numpy as np
import pytest
from scipy import optimize, sparse, stats

import densurf
from densurf.engine.model import Batch
from densurf.engine.optimiser import Status
from densurf.engine.solver import Start
from tests.engine.models import line_model

FAMILIES = [
    densurf.Tweedie(),
    densurf.Poisson(),
    densurf.NegativeBinomial(),
    densurf.Gamma(),
    densurf.LogNormal(),
    densurf.Bernoulli(),
]


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("reml", [False, True])
def test_the_gradient_is_the_finite_difference(family, dense, reml):
    solver, batch = line_model(family, dense=dense, reml=reml)
    batch = Batch(
        batch.response, batch.offset, np.random.default_rng(1).poisson(1, batch.weights.shape) * 1.0
    )
    theta = solver.model.start + 0.1
    steps = 1e-4 * np.eye(len(theta))
    found = solver.evaluate(
        batch, np.vstack([theta, theta + steps, theta - steps]), np.zeros(solver.model.latent)
    )
    up, down = found.value[1:].reshape(2, -1)
    assert found.gradient[0] == pytest.approx((up - down) / 2e-4, rel=1e-5, abs=2e-6)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("reml", [False, True])
def test_a_gaussian_model_is_exact(dense, reml):
    solver, batch = line_model(densurf.Gaussian(), dense=dense, reml=reml)
    model, theta = solver.model, solver.model.start + 0.2
    design = sparse.csr_array(model.design).toarray()
    field, flat = design[:, :20], design[:, 20:]
    prior = np.linalg.inv(model.precisions[0].combination.at(theta[-2:]).toarray())
    covariance = field @ prior @ field.T + np.exp(2 * theta[-3]) * np.eye(model.rows)
    residual = batch.response[0] - batch.offset[0] - model.fixed @ theta[:-3]
    information = flat.T @ np.linalg.solve(covariance, flat)
    residual -= flat @ np.linalg.solve(information, flat.T @ np.linalg.solve(covariance, residual))
    truth = stats.multivariate_normal.logpdf(residual, cov=covariance)
    truth -= np.linalg.slogdet(information / (2 * np.pi))[1] / 2

    found = solver.evaluate(batch, theta[None], np.zeros(model.latent))
    assert -found.value[0] == pytest.approx(truth, abs=1e-9)
    mode = prior @ field.T @ np.linalg.solve(covariance, residual)
    assert solver.backend.fetch(found.mode.latent)[0, :20] == pytest.approx(mode, abs=1e-8)


def test_short_of_a_gaussian_mode_the_value_is_exact_and_the_gradient_errs_to_second_order():
    solver, batch = line_model(densurf.Gaussian(), dense=False, reml=False)
    laplace, theta = solver.laplace, solver.model.start[None]
    exact = solver.evaluate(batch, theta, np.zeros(solver.model.latent))
    mode = solver.backend.fetch(exact.mode.latent)
    away, errors = np.random.default_rng(1).normal(size=solver.model.latent), []
    for size in (1e-2, 1e-3):
        start = solver.backend.send(mode + size * away)
        rough = laplace.evaluate(laplace.load(batch), np.arange(1), theta, start, tolerance=1e9)
        np.testing.assert_allclose(solver.backend.fetch(rough.mode.latent), mode, atol=1e-10)
        assert rough.value == pytest.approx(exact.value, abs=1e-9)
        errors.append(np.abs(rough.gradient - exact.gradient).max())
    assert errors[0] / errors[1] == pytest.approx(100, rel=0.01)


def test_the_optimum_is_the_one_that_scipy_finds_without_gradients():
    solver, batch = line_model(densurf.Poisson(), reml=True)
    solution = solver.solve(batch)

    def objective(theta):
        return solver.evaluate(batch, theta[None], solution.latent[0]).value[0]

    truth = optimize.minimize(
        objective, [0, 0], method="Nelder-Mead", bounds=[(-8, 8)] * 2, options={"xatol": 1e-5, "fatol": 1e-10}
    )
    assert solution.value[0] == pytest.approx(truth.fun, abs=1e-6)


def test_a_weight_repeats_an_observation_or_holds_it_out():
    solver, batch = line_model(densurf.Tweedie())
    weights = np.random.default_rng(2).poisson(1, 150)
    rows, model = np.repeat(np.arange(150), weights), solver.model
    copied = type(model)(
        (type(model.blocks[0])(model.blocks[0].density, len(rows), model.blocks[0].parameters),),
        model.fixed[rows],
        model.effects,
        model.design[rows],
        model.precisions,
    )
    truth = type(solver)(copied, solver.cells, solver.backend).solve(
        Batch(batch.response[:, rows], batch.offset[:, rows], np.ones((1, len(rows))))
    )
    found = solver.solve(
        Batch(np.where(weights > 0, batch.response, 999.0), batch.offset, weights[None] * 1.0)
    )
    assert found.value == pytest.approx(truth.value, abs=1e-7)
    assert found.surface.corrected == pytest.approx(truth.surface.corrected, rel=1e-4)


@pytest.mark.parametrize("dense", [False, True])
def test_members_of_a_batch_are_their_own_cold_fits_and_a_bad_one_harms_no_other(dense):
    solver, batch = line_model(densurf.NegativeBinomial(), dense=dense)
    base, rng = solver.solve(batch), np.random.default_rng(3)
    offsets = batch.offset + rng.normal(0, 0.3, (11, 150))
    offsets[4, 7] = np.nan
    many = Batch(batch.response, offsets, batch.weights)
    preconditioner = solver.preconditioner(batch, base.theta[0], base.latent[0])
    found = solver.solve(many, Start(base.theta, base.latent, preconditioner=preconditioner))
    assert found.status[4] == Status.NOT_FINITE
    assert np.isnan(found.surface.corrected[4]).all()
    for member in (0, 3, 5, 10):
        alone = solver.solve(many[member : member + 1])
        assert found.surface.corrected[member].sum() == pytest.approx(alone.surface.corrected.sum(), rel=2e-5)
