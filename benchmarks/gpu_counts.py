"""What can be counted of the cupy backend without a GPU: python -m benchmarks.gpu_counts ../shared/data

It runs the 2022 beluga SPDE bootstraps on the emulated device. The last line is JSON, and
docs/explanations/gpus.md says what its keys mean. No figure is the time of a GPU. It needs Linux, gcc, the
`dev` extra, this repository's git history and 4 GB of memory, and takes about seven minutes.
"""

import argparse
import ctypes
import json
import multiprocessing
import subprocess
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import densurf
from benchmarks.instant_device import Recorder, Replayer
from benchmarks.manual import write_table
from benchmarks.release import RELEASE, script
from densurf.engine.backends import get_backend
from densurf.engine.laplace import Laplace
from densurf.engine.totals import TotalsSolver
from densurf.inference.bootstrap.run import PILOTED
from densurf.jobs.runner import JobRunner
from densurf.workflow.plan import Plan
from tests.beluga import beluga_fit
from tests.emulator.device import can_emulate, emulator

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
first = 256  # The set-up and the pilot are taken off, as they are from the host's time.
before = min(seconds(first) for _ in range(2))
print((min(seconds(first + count) for _ in range(2)) - before) / count)
"""
RELEASE_REPLICATES = {"detection": 8192, "parametric": 1024, "nonparametric": 1024}
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4
"""Options of glibc's `mallopt`."""

ROWS = {
    "difference": ("The largest from the CPU, relative, in a replicate", "{:.0e}"),
    "longest_thread": ("Instructions in series for a factorisation, a solve and an inverse", "{:,}"),
    "download_bytes": ("For each replicate", "{:,.0f}"),
    "wasted_work": ("Evaluations run, over those needed", "{:.2f}"),
    "host_share": ("The host's time for a replicate, over a refit's on one core in release 0.1.0", "{:.3f}"),
}
LARGE_ROWS = {
    "library_share": ("Arithmetic in library calls", "{:.0%}"),
    "longest_launch": ("Instructions in series in the longest launch", "{:,}"),
}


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


def bootstrap_on(backend, fit, kind, count):
    """`count` replicates, after any pilot."""
    count += PILOTED if kind == "detection" else 0
    with as_cupy(fit, backend):
        densurf.bootstrap(fit, count, kind=kind, generator="blocks", backend="cupy", threads=1)


def recorded(data, kind, slots, count):
    """What the host reads in a bootstrap. It is for a process of its own, whose allocator it changes."""
    # Fresh pages for each large array would take a third of the time.
    ctypes.CDLL(None).mallopt(M_MMAP_MAX, 0)
    ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, -1)
    recorder = Recorder(slots)
    bootstrap_on(recorder, beluga_fit(data, 2022, "spde"), kind, count)
    return recorder.reads


def replayed(replayer, fit, kind, count):
    """The counts, and the host's seconds from the start of the batch to the finished result."""
    device, spent = emulator(), Counter()
    run, answer = JobRunner.run, Laplace.answer

    def counted_answer(laplace, data, request, *others):
        spent.update(rounds=1, evaluated=request.shape[0])
        return answer(laplace, data, request, *others)

    def counted_run(runner, job, batches, **options):
        (batch,) = batches
        spent.clear()
        before = device.counts
        spent["began"] = time.process_time()
        run(runner, job, batches, **options)
        spent.update(device.counts - before)
        spent["needed"] = int(runner.rows["evaluations"][batch.start :].sum())

    replayer.rewind()
    with patch.object(JobRunner, "run", counted_run), patch.object(Laplace, "answer", counted_answer):
        bootstrap_on(replayer, fit, kind, count)
    assert replayer.is_at_end(), "the replay has left the recording"
    return dict(spent, seconds=time.process_time() - spent["began"], peak=device.state.peak)


def full_batch(data, kind, slots):
    """The counts and the host's time for each replicate of one full batch, after any pilot."""
    fit = beluga_fit(data, 2022, "spde")
    device = emulator().plug_in(instant=True, pooled=True, free_bytes=CARD_BYTES)
    replayer = Replayer(slots)
    with as_cupy(fit, replayer):
        solver = TotalsSolver(fit.problem.solver("cupy"), fit.problem.grid.shares, fit.prediction.corrected)
    replayer.slots, count = solver.capacity, solver.pool
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as process:
        replayer.reads = process.submit(recorded, data, kind, solver.capacity, count).result()
    replays = []
    for pooled in (False, True, True):  # The first compiles the kernels, and shows the memory in use.
        device.plug_in(instant=True, pooled=pooled, free_bytes=CARD_BYTES)
        replays.append(replayed(replayer, fit, kind, count))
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


def bootstrap_counts(data, kind, slots):
    fit = beluga_fit(data, 2022, "spde")
    found = {"difference": difference(fit, kind), "longest_thread": longest_thread(fit)}
    found |= full_batch(data, kind, slots)
    arguments = (data / "beluga", kind, RELEASE_REPLICATES[kind])
    refit = script(RELEASE_REFIT, *arguments, release=True, **ONE_THREAD).last
    return found | {"release_seconds": refit, "host_share": found["host_seconds"] / refit}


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


def require_all(data, parts):
    """Say what is absent now, and not after minutes of work."""
    files = {data / ("trawl/large/run.toml" if part == "large" else "beluga/2022.toml") for part in parts}
    if missing := sorted(str(file) for file in files if not file.is_file()):
        sys.exit(f"There is no {' or '.join(missing)}. Give the folder of reference surveys.")
    if not can_emulate():
        sys.exit('The emulated GPU needs Linux, gcc and `pip install ".[dev]"`, with DENSURF_REAL_GPU unset.')
    if set(parts) & set(COMPARED):
        try:
            script("import densurf", release=True)
        except subprocess.CalledProcessError:
            sys.exit(
                f"host_share needs release 0.1.0, which pip could not install from commit {RELEASE}. Run "
                "this in a git clone with its whole history: `git fetch --unshallow` completes a shallow one."
            )


def write_tables(results):
    rows = [
        (f"`{key}`", meaning, *(style.format(results[kind][key]) for kind in COMPARED))
        for key, (meaning, style) in ROWS.items()
    ]
    write_table("gpu_counts", ("Key", "Meaning", "Detection", "Parametric", "Transects"), rows)
    rows = [(meaning, style.format(results["large"][key])) for key, (meaning, style) in LARGE_ROWS.items()]
    write_table("gpu_large", ("An evaluation of `trawl/large`", "Count"), rows)


def main():
    # The large model is first, as it must not be lent memory that an instant device left in CuPy's pool.
    every_part = ["large", *COMPARED]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of reference surveys")
    parser.add_argument("--slots", type=int, help="fewer than a card has, for a quick trial")
    parser.add_argument("--only", nargs="+", choices=every_part, default=every_part)
    options = parser.parse_args()
    if options.slots is not None and options.slots < 1:
        parser.error("--slots must be 1 or more")
    data, results = options.data.resolve(), {}
    require_all(data, options.only)
    emulator().plug_in()
    for part in filter(options.only.__contains__, every_part):
        print(part, flush=True)
        began = time.perf_counter()
        found = (
            large_model(data)
            if part == "large"
            else bootstrap_counts(data, part, options.slots or sys.maxsize)
        )
        print(*(f"  {name} {value:.3g}" for name, value in found.items()), sep="\n")
        print(f"  (counted in {time.perf_counter() - began:.0f} s)", flush=True)
        results[part] = found
    if options.slots is None and len(results) == len(every_part):
        write_tables(results)
    print(json.dumps(results))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=densurf.DensurfWarning), threadpool_limits(1):
        main()
