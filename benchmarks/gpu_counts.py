"""What can be counted of the cupy backend without a GPU: python -m benchmarks.gpu_counts ../shared/data

It runs the 2022 beluga SPDE bootstraps on the emulated device. The last line is JSON, and
docs/explanations/gpus.md says what its keys mean. No figure is the time of a GPU.
"""

import argparse
import json
import time
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import densurf
from benchmarks.instant_device import Recorder, Replayer
from benchmarks.release import script
from densurf.engine.backends import get_backend
from densurf.engine.laplace import Laplace
from densurf.engine.totals import TotalsSolver
from densurf.inference.bootstrap.run import PILOTED
from densurf.jobs.runner import JobRunner
from densurf.workflow.plan import Plan
from tests.beluga import beluga_fit
from tests.emulator.device import emulator

COMPARED = {"detection": PILOTED + 24, "parametric": 16, "nonparametric": 16}
"""The replicates that the emulator really computes. The last of the first kind start from a forecast."""

CARD_BYTES = 40 * 2**30

RELEASE_REFIT = """
import sys, time, tomllib, densurf
from pathlib import Path
folder, kind, count = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
run = tomllib.loads((folder / "2022.toml").read_text())
files = {key: folder / run["survey"][key] for key in ("segments", "observations", "grid")}
survey = densurf.read_survey(**run["survey"] | files)
detection = densurf.fit_detection(survey, **run["detection"])
mesh = {key: folder / run["models"]["spde"]["terms"][0][key] for key in ("nodes", "triangles")}
multipliers = {"availability": 0.5, "trackline": 0.753235}
fit = densurf.fit(survey, densurf.SPDE(**mesh), detection=detection, multipliers=multipliers)
def seconds(count):
    began = time.process_time()
    densurf.bootstrap(fit, count, kind=kind, threads=1)
    return time.process_time() - began
seconds(64)
print(min(seconds(count) for _ in range(2)) / count)
"""
RELEASE_REPLICATES = {"detection": 8192, "parametric": 1024, "nonparametric": 1024}


@contextmanager
def as_cupy(fit, backend):
    """`backend="cupy"` gives this backend, for a model prepared anew."""
    fit.problem._solvers.pop("cupy", None)
    with patch("densurf.engine.backends._cupy", lambda: backend):
        yield
    fit.problem._solvers.pop("cupy", None)


def difference(fit, kind):
    with as_cupy(fit, get_backend("cupy")):
        runs = [densurf.bootstrap(fit, COMPARED[kind], kind=kind, backend=name) for name in ("cpu", "cupy")]
    truth, found = (run.replicates["abundance"].to_numpy() for run in runs)
    return float(np.abs(found / truth - 1).max())


def longest_thread(fit):
    device = emulator()
    with as_cupy(fit, get_backend("cupy")):
        mode = fit.approximation("cupy").mode
        laplace = fit.problem.solver("cupy").laplace
    system, compiled = laplace.system, laplace.backend.compile
    matrix = compiled(lambda: laplace.hessian(mode.inputs, laplace.loss(mode.inputs, mode.latent)))()

    def kernels():
        factor = system.factorise(matrix, 1)
        return system.solve(factor, mode.latent), system.invert(factor)

    before = device.counts
    compiled(kernels)()
    return (device.counts - before)["serial"]


def full_batch(fit, kind, slots):
    """The counts and the host's time for each replicate of one full batch, after any pilot."""
    device, spent = emulator(), Counter()
    run, answer = JobRunner.run, Laplace.answer

    def counted_answer(laplace, data, request, *others):
        spent.update(rounds=1, evaluated=request.shape[0])
        return answer(laplace, data, request, *others)

    def timed_run(runner, job, batches, **options):
        (batch,) = batches
        spent.clear()
        before, began = device.counts, time.process_time()
        run(runner, job, batches, **options)
        spent.update(device.counts - before, seconds=time.process_time() - began)
        spent["peak"] = device.state.peak
        spent["needed"] = int(runner.rows["evaluations"][batch.start :].sum())

    def bootstrap(backend):
        timed = patch.object(JobRunner, "run", timed_run)
        with as_cupy(fit, backend), timed, patch.object(Laplace, "answer", counted_answer):
            densurf.bootstrap(fit, count + skipped, kind=kind, generator="blocks", backend="cupy", threads=1)
        return dict(spent)

    device.plug_in(instant=True, pooled=True, free_bytes=CARD_BYTES)
    recorder = Recorder(slots)
    replayer = Replayer(recorder)
    with as_cupy(fit, replayer):
        solver = TotalsSolver(fit.problem.solver("cupy"), fit.problem.grid.shares, fit.prediction.corrected)
    recorder.slots, count = solver.capacity, solver.pool
    skipped = PILOTED if kind == "detection" else 0
    bootstrap(recorder)
    replays = []
    for pooled in (False, True, True):  # The first compiles the kernels, and shows the memory in use.
        device.plug_in(instant=True, pooled=pooled, free_bytes=CARD_BYTES)
        replayer.rewind()
        replays.append(bootstrap(replayer))
        assert replayer.is_at_end(), "the replay has left the recording"
    device.plug_in()
    found = min(replays[1:], key=lambda replay: replay["seconds"])
    return {
        "download_bytes": found["download_bytes"] / count,
        "wasted_work": found["evaluated"] / found["needed"],
        "host_seconds": found["seconds"] / count,
        "memory_estimate_over_peak": solver.capacity * solver.member_bytes / replays[0]["peak"],
        "replicates": count,
        "slots": solver.capacity,
        "evaluations": found["needed"] / count,
        **{name: found[name] for name in ("rounds", "launches", "downloads")},
    }


def large_model(data):
    """One evaluation of the large trawl survey at its start, beside the CPU's."""
    device = emulator().plug_in(pooled=True, free_bytes=CARD_BYTES)
    problem = next(iter(Plan.of(data / "trawl" / "large" / "run.toml").problems.values()))
    theta = problem.model.start[None]
    truth = problem.solver("cpu").evaluate(problem.batch, theta, problem.model.initial[None])
    solver = problem.solver("cupy")
    before = device.counts
    found = solver.evaluate(problem.batch, theta, truth.mode.latent)
    solver.correction(found.mode, 1)
    counts = device.counts - before
    return {
        "difference": float(np.abs(found.gradient - truth.gradient).max() / np.abs(truth.gradient).max()),
        "library_share": counts["library_operations"] / (counts["library_operations"] + counts["operations"]),
        "longest_launch": device.state.longest,
        "operations": counts["library_operations"] + counts["operations"],
        "launches": counts["launches"] + counts["library_calls"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of reference surveys")
    parser.add_argument("--slots", type=int, default=2**30, help="fewer than a card has, for a quick trial")
    parser.add_argument("--only", nargs="+", choices=[*COMPARED, "large"], default=[*COMPARED, "large"])
    options = parser.parse_args()
    data, results = options.data.resolve(), {}
    emulator().plug_in()
    fit = beluga_fit(data, 2022, "spde")
    for kind in (kind for kind in COMPARED if kind in options.only):
        found = {"difference": difference(fit, kind), "longest_thread": longest_thread(fit)}
        found |= full_batch(fit, kind, options.slots)
        refit = script(RELEASE_REFIT, data / "beluga", kind, RELEASE_REPLICATES[kind], release=True).last
        results[kind] = found | {"release_seconds": refit, "host_share": found["host_seconds"] / refit}
        print(kind, *(f"{name} {value:.3g}" for name, value in results[kind].items()), sep="\n  ", flush=True)
    if "large" in options.only:
        results["large"] = large_model(data)
    print(json.dumps(results))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=densurf.DensurfWarning), threadpool_limits(1):
        main()
