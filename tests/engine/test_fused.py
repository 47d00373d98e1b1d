"""Fused loops give what NumPy gives, and what cannot be traced still runs."""

from functools import partial

import numpy as np
import pytest

import densurf
from densurf.engine.cpu.backend import CpuBackend
from densurf.engine.cpu.fused import Fused
from densurf.engine.observations import _weighted_loss, _weighted_slopes

FAMILIES = {
    densurf.Tweedie(): 2,
    densurf.NegativeBinomial(): 1,
    densurf.Poisson(): 0,
    densurf.Gamma(): 1,
    densurf.LogNormal(): 1,
    densurf.Gaussian(): 1,
    densurf.Bernoulli(): 0,
}
NUMPY = type("Ops", (), {"xp": np})()


def everything(ops, theta, x, y):
    xp, first, second = ops.xp, theta[:, :1], theta[:, 1:][:, :1]
    between = (x > -1) & (x <= first) | (y == 0) | (x != x)
    return [
        np.float64(2) * xp.exp(x) - 1 / y + (3 - x) / second,
        xp.where(between, -x, xp.log(y)) + (x >= 0) * xp.sqrt(y) + (y < 1),
        xp.clip(x, min=-0.5, max=2) ** 2 + y**first + xp.abs(x) * xp.ones_like(x) + xp.zeros_like(y),
        xp.log1p(y) + xp.expm1(x),
    ]


@pytest.mark.parametrize("rows", [3, 8, 29])
@pytest.mark.parametrize("members", [(5, 5, 5), (1, 5, 1), (5, 1, 1)])
def test_each_operation_is_numpys_on_any_strides(rows, members):
    rng = np.random.default_rng(1)
    theta = rng.uniform(0.5, 2, (members[0], 6))[:, 1:3]
    x = rng.normal(0, 3, (members[1], rows + 4))[::-1, 2:-2]
    y = rng.poisson(1, (rows, members[2])).T
    x[0, :3] = np.nan, 800, -800
    fused = Fused(everything, NUMPY)
    with np.errstate(all="ignore"):
        for found, wanted in zip(fused(theta, x, y), everything(NUMPY, theta, x, y), strict=True):
            np.testing.assert_allclose(*np.broadcast_arrays(found, wanted), rtol=1e-13)
    assert fused.loop(2, 2).results == 4


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_every_plain_family_is_fused(family):
    rng = np.random.default_rng(2)
    theta = rng.normal(0, 0.5, (3, FAMILIES[family]))
    eta, leverage, shift = rng.normal(size=(3, 3, 21))
    y = family.sample(rng, eta, theta[0])
    weights = rng.poisson(1, eta.shape).astype(float)
    for function, more in (_weighted_loss, ()), (_weighted_slopes, (leverage, shift)):
        stated, arrays = partial(function, family), (y, weights, eta, *more)
        fused = Fused(stated, CpuBackend())
        assert fused.loop(theta.shape[1], len(arrays)) is not None
        for found, wanted in zip(fused(theta, *arrays), stated(NUMPY, theta, *arrays), strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda ops, theta, x: [x[:, ::-1]],
        lambda ops, theta, x: [np.exp(x)],
        lambda ops, theta, x: [(x > 0) + (x > -1)],
        lambda ops, theta, x: [x * np.arange(10)],
        lambda ops, theta, x: [x if (x > 0).all() else -x],
        lambda ops, theta, x: [x - ops.xp.sum(x, axis=1)[:, None]],
        lambda ops, theta, x: [x * theta[:, 0][:, None]],
    ],
)
def test_other_arithmetic_runs_as_it_is_written(function):
    theta, x = np.ones((2, 1)), np.linspace(-1, 1, 20).reshape(2, 10)
    fused = Fused(function, NUMPY)
    np.testing.assert_array_equal(fused(theta, x), function(NUMPY, theta, x))
    assert fused.loop(1, 1) is None
