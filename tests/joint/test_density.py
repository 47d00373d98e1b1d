"""The sparse Laplace approximation against a dense one, stated separately and differentiated by JAX."""

import numpy as np
import pandas as pd
import pytest

from densurf import Exponential, Gaussian, OverTime, joint
from densurf.engine.cpu import backend
from densurf.engine.joint import pieces
from densurf.engine.joint.gaussian import ModeWhitening
from densurf.joint.fitting import build_problem
from tests.joint.small import plot
from tests.requirements import needs

jax = needs("jax")
jnp, stats = jax.numpy, needs("jax.scipy.stats")


def dense_laplace(loss, size):
    """theta, near the mode -> the Laplace objective, with Newton steps that carry the mode's derivative."""

    def objective(theta, latent):
        latent = latent - jnp.linalg.solve(jax.hessian(loss)(latent, theta), jax.grad(loss)(latent, theta))
        hessian = jax.hessian(loss)(latent, theta)
        value = loss(latent, theta) + (jnp.linalg.slogdet(hessian)[1] - size * np.log(2 * np.pi)) / 2
        return value, hessian

    return jax.jit(jax.value_and_grad(objective, has_aux=True))


def agree(problem, reference, theta):
    """For a batch of two, from a cold start."""
    solver = problem.solver()
    batch, thetas = problem.batch(solver), np.array([theta, np.add(theta, 0.05)])
    found = solver.evaluate(batch, thetas, problem.layout.initial)
    for member in (1, 0):
        with jax.enable_x64(True):
            (value, hessian), gradient = reference(thetas[member], found.mode.latent[member])
        assert found.value[member] == pytest.approx(float(value), abs=1e-7)
        np.testing.assert_allclose(found.gradient[member], gradient, rtol=1e-5, atol=1e-5)
    mode = solver.evaluate(batch, thetas[:1], found.mode.latent[0]).mode
    root = ModeWhitening(solver.laplace, mode).apply(np.eye(problem.layout.size))
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(hessian), atol=1e-6)
    return solver


CELLS, GAPS = plot(side=6)
REACH = np.exp(-GAPS[::9] / 3)
STATIONS = pd.DataFrame({"calls": [70.0, 61, 83, 52], "x": CELLS["x"][::9], "y": CELLS["y"][::9]})


def integrated_loss(latent, theta):
    field, (intercept, slope) = latent[:-2], latent[-2:]
    offset, scale, rate, log_sd, log_range, log_field_sd = theta
    density = jnp.exp(intercept + slope * CELLS["depth"].to_numpy() + field)
    calls = jnp.exp(rate + 0.1 * field[::9]) * (REACH @ density)
    covariance = jnp.exp(2 * log_field_sd - GAPS / jnp.exp(log_range))
    return -(
        stats.norm.logpdf(CELLS["reading"].to_numpy(), offset + scale * field, jnp.exp(log_sd)).sum()
        + stats.poisson.logpmf(STATIONS["calls"].to_numpy(), calls).sum()
        + stats.multivariate_normal.logpdf(field, jnp.zeros(len(field)), covariance)
        + stats.norm.logpdf(latent[-2:], 0, 2).sum()
    )


INTEGRATED = dense_laplace(integrated_loss, len(CELLS) + 2)


@pytest.mark.parametrize(
    ("pairs_a_solve", "rank"),
    [(np.inf, 0), pytest.param(0, 8, marks=pytest.mark.slow)],
    ids=["sparse", "low rank"],
)
def test_a_scaled_field_and_its_integrals(monkeypatch, pairs_a_solve, rank):
    monkeypatch.setattr(pieces, "_PAIRS_A_SOLVE", pairs_a_solve)
    field = joint.Latent("field", Exponential())
    density = joint.exp(joint.Effects("density", "depth", sd=2) + field)
    reading = joint.Scalar("offset") + joint.Scalar("scale") * field
    calls = joint.Scalar("rate") + 0.1 * field + joint.log(joint.Integral(density, CELLS, REACH))
    problem = build_problem(
        [
            joint.Likelihood("readings", CELLS, "reading", reading, Gaussian()),
            joint.Likelihood("calls", STATIONS, "calls", calls),
        ]
    )
    theta = [2.0, 0.6, 0.3, -1.0, 1.0, 0.1]
    assert agree(problem, INTEGRATED, theta).laplace.density.rank == rank
    if rank:
        monkeypatch.setattr(backend, "_MOST_ENTRIES_FOR_LANES", 0)
        assert type(agree(problem, INTEGRATED, theta).laplace.base).__name__ == "PanelSystem"


def test_a_ricker_process_from_a_start_where_its_hessian_is_indefinite():
    rng, sites, years = np.random.default_rng(2), 4, 4
    places = rng.uniform(size=(sites, 2))
    table = pd.DataFrame([(t, *at) for t in range(years) for at in places], columns=["year", "x", "y"])
    table["count"] = rng.poisson(3, len(table))
    gaps = np.linalg.norm(places[:, None] - places, axis=-1)

    def loss(latent, theta):
        x, covariance = latent.reshape(years, sites), jnp.exp(2 * theta[3] - gaps / jnp.exp(theta[2]))
        expected = x[:-1] + theta[0] + 0.1 * theta[1] * jnp.exp(x[:-1])
        process = stats.multivariate_normal.logpdf(x[1:], expected, covariance).sum()
        return -process - stats.poisson.logpmf(table["count"].to_numpy(), jnp.exp(latent)).sum()

    now = joint.States("state", table, ["x", "year"], start=0.0)
    before = now.at(year="before")
    residual = now - before - joint.Scalar("a") - joint.Scalar("b", scale=0.1) * joint.exp(before)
    later = table[table["year"] > 0].eval("before = year - 1").sample(frac=1, random_state=1)
    process = joint.Process("noise", later, residual, OverTime(term=Exponential(), time="year"))
    problem = build_problem([joint.Likelihood("counts", table, "count", now), process])
    theta = np.array([1.0, -3.0, -0.5, -2.0])
    with jax.enable_x64(True):
        assert np.linalg.eigvalsh(jax.jit(jax.hessian(loss))(problem.layout.initial, theta))[0] < 0
    agree(problem, dense_laplace(loss, len(table)), theta)
