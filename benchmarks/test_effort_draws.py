"""1,000 draws of effort as one batch of refits, beside cold fits to the same draws, in CPU time."""

import time

import numpy as np

from examples.point_process import fit_model, fleet_effort, intensities, simulate

DRAWS, COLD = 1000, 16


def timed(work, *arguments, **options):
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start


def test_draws_of_effort(benchmark, figures, row):
    data = simulate()
    intensity = intensities(data.mesh)["a shared field, and one for pod L"]
    efforts = fleet_effort(data.cells, np.random.default_rng(2), DRAWS)
    fit_model(data, intensity).refit({"fleet": {"fleet": efforts[:COLD]}})  # Loads the compiled kernels.
    fit, base = timed(fit_model, data, intensity)
    refits, warm = benchmark.pedantic(timed, (fit.refit, {"fleet": {"fleet": efforts}}), {"threads": 1})
    drawn = [data._replace(cells=data.cells.assign(fleet=each)) for each in efforts[:COLD]]
    cold, seconds = zip(*(timed(fit_model, each, intensity) for each in drawn), strict=True)

    # The least that a cold start could cost: no set-up and no standard errors, singly and as a batch.
    problem, quantities, _ = fit.live()
    solver = problem.solver(quantities.each)
    batch = problem.batch(solver, {"fleet": {"fleet": efforts[:COLD]}})
    singly = np.mean([timed(solver.solve, batch[at : at + 1])[1] for at in range(COLD)])
    batched = timed(solver.solve, batch)[1] / COLD

    each = (base + warm) / DRAWS
    figures["ms"], figures["cold ms"] = 1e3 * each, 1e3 * float(np.mean(seconds))
    figures["evaluations"] = float(refits.evaluations.mean())
    figures["ratio"] = float(np.mean(seconds)) / each
    figures["ratio to the search alone"], figures["to a cold batch"] = singly / each, batched / each
    assert refits.converged.all()
    for at, other in enumerate(cold):
        shifts = (refits.coefficients.iloc[at] - other.coefficients["estimate"]) / other.coefficients["se"]
        assert shifts.abs().max() < 1e-3
    assert figures["ratio"] >= 10
    cells = f"{figures['ms']:.0f} ms", f"A cold fit, {figures['cold ms']:,.0f} ms", f"{figures['ratio']:.0f}"
    row("runs", "One of 1,000 draws of a point process's effort", *cells)
