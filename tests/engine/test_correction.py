from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse, special

import densurf
from densurf.engine.cells import Cells, HurdleLink
from densurf.engine.solver import Solver
from densurf.engine.uncertainty import latent_covariances
from tests.engine.models import line_model


def plain_laplace(solver, batch, theta, total, tilt):
    """The Poisson model's tilted Laplace objective, by dense algebra and differences of `total`."""
    model = solver.model
    design = sparse.csr_array(model.design).toarray()
    precision, y = model.precisions[0].combination.at(theta[-2:]).toarray(), batch.response[0]
    offset, steps = batch.offset[0] + model.fixed @ theta[:2], np.eye(model.latent)

    def slope(u):
        return np.array([total(u + 1e-30j * step).imag / 1e-30 for step in steps])

    def gradient(u):
        return design.T @ (np.exp(offset + design @ u) - y) + precision @ u + tilt * slope(u)

    def hessian(u):
        bend = np.array([slope(u + 1e-4 * step) - slope(u - 1e-4 * step) for step in steps]) / 2e-4
        return design.T * np.exp(offset + design @ u) @ design + precision + tilt * bend

    u = optimize.root(gradient, np.zeros(model.latent), jac=hessian, tol=1e-14).x
    eta = offset + design @ u
    return (
        np.sum(np.exp(eta) - y * eta)
        + u @ precision @ u / 2
        + tilt * total(u)
        + np.linalg.slogdet(hessian(u))[1] / 2
    )


def hurdle(solver):
    """The same model, with cells of logistic(a'u) exp(b'u)."""
    ((fixed, first),) = solver.cells.predictors(slice(None))
    second = 0.7 * first[::-1]
    predictors = [(fixed, first), (0 * fixed, second), (fixed, first + second)]
    return Solver(
        solver.model, Cells(solver.cells.area, lambda span: predictors, HurdleLink()), solver.backend
    )


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("link", ["log", "hurdle"])
def test_the_total_and_its_variance_are_differences_in_the_tilt(dense, link):
    solver, batch = line_model(densurf.Poisson(), size=10, rows=25, dense=dense)
    solver, theta = hurdle(solver) if link == "hurdle" else solver, solver.model.start + 0.1
    predictors = solver.cells.predictors(slice(None))

    def total(u):
        etas = [fixed @ theta[:2] + design @ u for fixed, design in predictors]
        return 2 * np.sum(np.exp(etas[0]) if link == "log" else np.exp(etas[1]) / (1 + np.exp(-etas[0])))

    step = 2e-4
    down, middle, up = (plain_laplace(solver, batch, theta, total, tilt) for tilt in (-step, 0, step))
    mode = solver.evaluate(batch, theta[None], np.zeros(10)).mode
    surface, latent = solver.correction(mode, 1), solver.backend.fetch(mode.latent)[:1]
    whole = sparse.csr_array(np.ones((1, 30)))
    variance = latent_covariances(solver, batch, theta[None], latent, whole)[1, 0, 0, 0]
    assert surface.plug_in.sum() == pytest.approx(total(latent[0]), rel=1e-12)
    assert surface.corrected.sum() == pytest.approx((up - down) / (2 * step), rel=1e-5)
    assert variance == pytest.approx(-(up - 2 * middle + down) / step**2, rel=1e-3)


def test_the_correction_removes_nearly_all_the_bias_that_quadrature_finds():
    solver, batch = line_model(densurf.Poisson(), size=3, rows=12, dense=True)
    seen = np.arange(12) < 6
    batch, theta = replace(batch, weights=seen[None] * 1.0), np.array([0.0, 0.0, 1.0, 0.0])
    model, ((_, cells),) = solver.model, solver.cells.predictors(slice(None))
    u = np.stack(np.meshgrid(*[np.linspace(-3.5, 3.5, 61)] * 3), axis=-1).reshape(-1, 3)
    eta = (batch.offset + u @ model.design.T)[:, seen]
    prior = np.sum(u @ model.precisions[0].combination.at(theta[2:]).toarray() * u, axis=1) / 2
    posterior = special.softmax(np.sum(batch.response[:, seen] * eta - np.exp(eta), axis=1) - prior)
    truth = posterior @ (2 * np.exp(u @ cells.T).sum(axis=1))

    surface = solver.correction(solver.evaluate(batch, theta[None], np.zeros(3)).mode, 1)
    assert abs(surface.plug_in.sum() / truth - 1) > 0.02
    assert surface.corrected.sum() == pytest.approx(truth, rel=0.005)


@pytest.mark.parametrize("dense", [False, True])
def test_a_streamed_grid_gives_the_kept_grids_cells(monkeypatch, dense):
    solver, batch = line_model(densurf.Poisson(), dense=dense)
    monkeypatch.setattr("densurf.engine.cells._BLOCK", 7)
    monkeypatch.setattr("densurf.engine.correction._CACHE_BYTES", 1)
    streamed = Solver(solver.model, solver.cells, solver.backend).solve(batch).surface
    monkeypatch.undo()
    assert np.array(streamed) == pytest.approx(np.array(solver.solve(batch).surface), rel=1e-12)
