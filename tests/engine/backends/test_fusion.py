"""The cupy backend's array namespace, against NumPy's."""

import numpy as np
import pytest
from scipy import special

from densurf.engine.cuda import plan
from tests.engine.backends.devices import emulated, make, slow

UNARY = "exp expm1 log log1p log2 log10 sqrt floor ceil sin cos tan sinh cosh tanh abs square isfinite isnan"
ORDERS = ["cupy", "cupy_reversed"]


def assert_as_numpy(backend, function, *arrays, rtol=1e-14):
    found = backend.compile(function)(backend.xp, *map(backend.send, arrays))
    with np.errstate(all="ignore"):
        truths = function(np, *arrays)
    for index, (values, truth) in enumerate(zip(map(backend.fetch, found), truths, strict=True)):
        assert values.shape == truth.shape and (values.dtype == bool) == (truth.dtype == bool), index
        np.testing.assert_allclose(values, truth, rtol=rtol, err_msg=str(index))


def test_arithmetic():
    def arithmetic(xp, x, y):
        bounded = xp.clip(x, min=-9, max=9)
        return [
            *(getattr(xp, name)(x) for name in UNARY.split()),
            *(xp.maximum(x, y), xp.minimum(x, y), xp.logaddexp(x, y), xp.pow(x, y)),
            *(x - y, 1 - x, -x, x / y, 2 / x, x**2, x**3, 2**x, abs(x), bounded // 2, bounded % 2),
            *((x < y) | (x >= 1), ~(x > y) & (x <= 2), x == y, x != y, (x > 0) / (y > 0) * 1.0),
            *(xp.where(x > 0, x, 1.0), xp.where(x > 0, y > 0, x < y), xp.zeros_like(x) + xp.ones_like(y)),
            *(x[:, 1:6:2] * y[::2, :].T[:, :3], xp.astype(xp.where(xp.isfinite(x), x, 0.0), xp.int64)),
        ]

    x = np.array([[-np.inf, -2.5, 0.0, 0.5, 3.0, 800.0, np.inf, np.nan]])
    assert_as_numpy(make("cupy"), arithmetic, x, x.T)


def test_the_gamma_functions():
    backend, x = make("cupy"), np.geomspace(1e-9, 1e9, 200)
    found = backend.compile(lambda x: (backend.gammaln(x), backend.digamma(x)))(backend.send(x))
    assert backend.fetch(found[0]) == pytest.approx(special.gammaln(x), rel=1e-13)
    assert backend.fetch(found[1]) == pytest.approx(special.digamma(x), rel=1e-13)


@pytest.mark.parametrize("name", ORDERS)
@pytest.mark.parametrize("length", [1, 100, 9001], ids=["thread", "warp", "block"])
def test_sums_along_any_axis_and_of_each_other(name, length):
    def sums(xp, x):
        held = xp.exp(x)
        share = held / xp.sum(held, axis=2, keepdims=True)
        centred = x[0, ...] - xp.sum(x, axis=0) / 3
        totals = xp.sum(x), xp.sum(x, axis=1), xp.vecdot(share, x), xp.sum(centred * centred, axis=0)
        flags = xp.any(x > 0.999), xp.all(x > 0.001, axis=2), xp.any(x > 1)
        return held, *totals, *flags, xp.sum(x[:, :0, :], axis=1), xp.cumulative_sum(x, axis=2)

    assert_as_numpy(make(name), sums, np.random.default_rng(length).random((3, 2, length)), rtol=1e-11)


def test_products_of_matrices_in_any_layout():
    def products(xp, a, b):
        return [
            *(a @ b, b.mT @ a.mT, a[0, ...] @ b, a @ b[0, ...], a[:1, ...] @ b, a[:, :1, :] @ b),
            *(a[:, ::2, ::2] @ b[:, ::2, 1:], a[..., :3] @ b[:, :3, :], a[..., :1] @ b[:, :1, :]),
            *(a[..., :0] @ b[:, :0, :], a @ b[0, :, 0], a[0, 0, :] @ b, (a > 0.5) @ b),
        ]

    rng = np.random.default_rng(0)
    assert_as_numpy(make("cupy"), products, rng.random((3, 5, 20)), rng.random((3, 20, 4)))


def test_joining_and_taking():
    def moves(xp, x, rows):
        return [
            *(xp.take(x, rows, axis=0), xp.take(x.T, rows, axis=1), xp.take(x[:, 0] > 0.5, rows)),
            *(xp.concat([x, 2 * x[:, :1], x[:, :0]], axis=1), xp.stack([x, x + 1], axis=2)),
            *(xp.reshape(x.T, (-1,)), *xp.nonzero(x[:, 0] > 0.5), xp.arange(3) + x, xp.arange(2, 3) + x),
        ]

    assert_as_numpy(make("cupy"), moves, np.random.default_rng(0).random((6, 3)), np.array([4, 4, 0, 5]))


@pytest.mark.parametrize("name", [slow("cupy")])
def test_a_function_that_is_not_fused_is_cupys_own(name):
    x = np.random.default_rng(0).random((5, 70))
    assert_as_numpy(make(name), lambda xp, x: [xp.atan(x + 1), xp.max(2 * x, axis=1)], x)


@pytest.mark.parametrize("name", [slow("cupy")])
def test_more_arrays_than_a_kernel_takes(name):
    x = np.random.default_rng(0).random((2, 200))
    assert_as_numpy(make(name), lambda xp, x: [sum(x[:, at : at + 1] * at for at in range(200))], x)


def test_a_run_of_arithmetic_is_one_launch_and_is_planned_once(monkeypatch):
    device, backend, written = emulated(), make("cupy"), []
    source = plan.source
    monkeypatch.setattr(plan, "source", lambda planned: written.append(planned) or source(planned))

    def moments(x, scale):
        weights = backend.xp.exp(scale * x)
        return backend.xp.sum(weights, axis=1), backend.xp.vecdot(weights, x)

    for batch, scale in ((3, 1.0), (40, -2.0)):
        x = backend.send(np.ones((batch, 9)))
        before, device.state.peak = device.counts, device.state.used
        held = device.state.used
        total, _ = backend.compile(moments)(x, scale)
        assert (device.counts - before)["launches"] == 1
        assert device.state.peak - held == 2 * 8 * batch, "the terms were stored"
        assert backend.fetch(total) == pytest.approx(np.full(batch, 9 * np.exp(scale)), rel=1e-14)
    assert len(written) == 1


def test_a_hidden_transfer_is_refused():
    x = make("cupy").send(np.ones((2, 2)))
    for misuse in (
        lambda: bool(x > 0),
        lambda: x + np.ones(2),
        lambda: np.ones(2) * x,
        lambda: np.exp(x),
        lambda: x & x,
    ):
        with pytest.raises(TypeError):
            misuse()
