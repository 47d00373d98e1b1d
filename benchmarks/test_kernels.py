"""Each CPU kernel's useful floating-point rate, as a share of BLAS's on a large matrix product."""

import time

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from tests.beluga import beluga_fit


def quickest(work, prepare=tuple):
    seconds = []
    for _ in range(20):
        arguments, began = prepare(), time.perf_counter()
        work(*arguments)
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def shares(fit):
    solver, model, square = fit.problem.solver(), fit.problem.model, np.ones((1000, 1000))
    laplace, system, batch = solver.laplace, solver.laplace.system, solver.capacity
    mode = solver.evaluate(fit.problem.batch, np.tile(fit.optimum.theta, (batch, 1)), fit.optimum.latent).mode
    loss, size = laplace.loss(mode.inputs, mode.latent), model.latent

    def factorise():
        return quickest(system.factorise, lambda: (laplace.hessian(mode.inputs, loss), batch))

    if hasattr(system, "symbolic"):
        operations, entries = system.symbolic.operations, system.symbolic.entries
        kernels = {
            "assemble and factorise": (operations, factorise()),
            "selected inverse": (2 * operations, quickest(lambda: system.invert(mode.factor))),
            "solve": (4 * entries, quickest(lambda: system.solve(mode.factor, mode.latent))),
        }
    else:
        preconditioner = solver.preconditioner(fit.problem.batch, fit.optimum.theta, fit.optimum.latent)
        kernels = {
            "A'WA": (model.rows * size**2, quickest(lambda: laplace.hessian(mode.inputs, loss))),
            "factorise": (size**3 / 3, factorise()),
            "leverages": (
                model.rows * size**2,
                quickest(lambda: system.leverages(mode.inverse, laplace.rows, batch)),
            ),
            "solve": (2 * size**2, quickest(lambda: system.solve(preconditioner, mode.latent))),
        }
    rate = 2e9 / quickest(lambda: square @ square)
    found = {"BLAS Gflop/s": rate / 1e9}
    for name, (work, seconds) in kernels.items():
        found[name] = f"{1e6 * seconds / batch:.1f} us, {work * batch / seconds / rate:.0%}"
    return found


@pytest.mark.parametrize(("year", "name"), [(2022, "spde"), (2017, "thin_plate")])
def test_kernels(benchmark, figures, reference_data, year, name):
    with threadpool_limits(1, "blas"):
        figures.update(benchmark.pedantic(shares, (beluga_fit(reference_data, year, name),)))
