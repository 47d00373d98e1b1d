"""Every family on the emulated device: its refits in both orders of threads, and their memory."""

from importlib.metadata import entry_points

import numpy as np
import pytest

import densurf
from densurf.engine.solver import Solver
from densurf.engine.totals import TotalsSolver
from densurf.inference.bootstrap.schemes import NewCounts
from densurf.likelihoods.parts import stacked
from tests.engine.backends.devices import emulated, make
from tests.engine.backends.surveys import plots

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")]
SLOTS, MEMBERS = 2, 8
PLUGINS = [plugin for plugin in entry_points(group="densurf.families") if plugin.name != "gaussian"]
"""The Gaussian gives no density, so it is the engine's suite that runs it."""


@pytest.mark.parametrize("plugin", PLUGINS, ids=lambda plugin: plugin.name)
def test_a_familys_refits_are_the_cpus_and_take_the_memory_that_was_estimated(plugin, monkeypatch):
    monkeypatch.setattr("densurf.engine.mode.FEW_FOR_A_GPU", 0)
    family = plugin.load()()
    fit = densurf.fit(plots(family), densurf.SPDE(max_edge=0.2), family=family)
    problem = fit.problem
    batch = stacked(family, NewCounts(fit, 1, False)(range(MEMBERS)).batch)
    start = fit.approximation().warm_start(MEMBERS)
    start = type(start)(start.theta, start.latent, start.hessian)

    def prepared(whole):
        return TotalsSolver(whole, problem.grid.shares, fit.prediction.corrected)

    truth, answers = prepared(problem.solver()).solve(batch, start), []
    solver = prepared(Solver(problem.model, problem.cells(problem.grid.table), make("cupy")))
    solver.capacity = solver.whole.capacity = SLOTS
    for reverse in (False, True):
        device = emulated(reverse=reverse)
        before = device.state.used
        answers.append(solver.solve(batch, start))
    ratio = SLOTS * solver.member_bytes / (device.state.peak - before)
    print(f"\n{plugin.name}: the estimate is {ratio:.2f} times the peak")
    np.testing.assert_array_equal(answers[0].surface.corrected, answers[1].surface.corrected)
    np.testing.assert_allclose(answers[0].surface.corrected, truth.surface.corrected, rtol=1e-4)
    np.testing.assert_allclose(answers[0].value, truth.value, atol=1e-6)
    assert truth.converged.all() and 1 <= ratio <= 2
