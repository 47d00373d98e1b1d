"""A compiled function's launches are recorded once, and repeated on other arrays."""

import numpy as np
import pytest

import densurf
from densurf.engine.laplace import Laplace
from densurf.engine.solver import Solver
from tests.engine.backends.devices import emulated, make
from tests.engine.models import line_model


def halvings(backend, calls):
    """A loop in a loop: the halvings that bring each value below 1, done `times` over."""
    xp = backend.xp

    def function(values, times):
        calls.append(values.shape)
        doubled = 2 * values  # It waits, and is first needed in a loop that may not run.

        def halve(carry):
            left, count = carry
            return xp.where(left >= 1, left / 2, left), count + (left >= 1)

        def again(carry):
            turns, total = carry
            _, count = backend.repeat(lambda inner: inner[0] >= 1, halve, (doubled / 2, 0 * values))
            return turns - 1, total + count

        _, total = backend.repeat(lambda outer: outer[0] > 0, again, (times, 0 * values))
        return total, doubled[::-1], values

    return backend.compile(function)


@pytest.mark.parametrize("name", ["cupy", "cupy_reversed"])
def test_loops_follow_each_calls_values_and_earlier_results_stay(name):
    backend, calls = make(name), []
    function = halvings(backend, calls)
    cases = [([0.5, 5.0, 100.0], 0), ([9.0, 1.0, 0.1], 2), ([0.5, 5.0, 100.0], 3)]
    results = [function(backend.send(np.array(x)), backend.send(np.full(3, float(n)))) for x, n in cases]
    for (x, times), (total, doubled, same) in zip(cases, results, strict=True):
        np.testing.assert_array_equal(backend.fetch(total), times * np.maximum(np.floor(np.log2(x)) + 1, 0))
        np.testing.assert_array_equal(backend.fetch(doubled), 2 * np.array(x)[::-1])
        np.testing.assert_array_equal(backend.fetch(same), x)
    assert len(calls) == 1


def test_arguments_may_be_views_or_one_array_twice():
    backend = make("cupy")
    function = backend.compile(lambda left, right: left[1:] - 3 * right[:-1])
    host = np.random.default_rng(1).random((4, 4))
    device = backend.send(host)
    views = [lambda x: x, lambda x: x.T, lambda x: x[::-1], lambda x: x[:, ::-1]]
    for view in views:
        found = backend.fetch(function(view(device), device))
        np.testing.assert_allclose(found, view(host)[1:] - 3 * host[:-1], rtol=1e-14)


def test_a_function_that_reads_the_device_runs_as_it_is_written():
    backend = make("cupy")
    function = backend.compile(lambda x: backend.xp.take(2 * x, backend.xp.nonzero(x > 0)[0]))
    for x in (np.array([1.0, -1.0, 3.0]), np.array([-1.0, 2.0, -3.0])):
        np.testing.assert_array_equal(backend.fetch(function(backend.send(x))), 2 * x[x > 0])


def test_a_schedule_holds_no_memory_between_runs():
    device, backend = emulated(), make("cupy")
    function, ones = halvings(backend, []), backend.send(np.ones(3))
    before = device.state.used
    function(ones, ones)
    assert device.state.used == before


def test_an_evaluation_is_recorded_once_and_gives_the_cpus_answers(monkeypatch):
    calls, evaluate = [], Laplace._evaluate
    monkeypatch.setattr(Laplace, "_evaluate", lambda *given: calls.append(1) or evaluate(*given))
    cpu, batch = line_model(densurf.Tweedie(), size=60)
    solver = Solver(cpu.model, cpu.cells, make("cupy"))
    for shift in (0.0, 0.3, -0.2):
        theta, latent = cpu.model.start[None] + shift, np.zeros((1, 60))
        truth = cpu.evaluate(batch, theta, latent)
        calls.clear()
        found = solver.evaluate(batch, theta, latent)
        assert len(calls) == (shift == 0)
        assert found.value == pytest.approx(truth.value, abs=1e-9)
        assert found.gradient == pytest.approx(truth.gradient, abs=1e-8)
