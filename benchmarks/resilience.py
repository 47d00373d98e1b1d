"""Kill `densurf run`, or one of its workers, and compare what comes out with an undisturbed run.

From the repository's root:

    python -m benchmarks.resilience RUN_FILE --kills 20 --models spde --replicates 60000

Options other than `--kills` go to `densurf run`. Choose enough replicates to last 10 seconds or more.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import densurf
from densurf._support.storage import fingerprint, read_state
from tests.jobs.jobs import wait_until
from tests.jobs.loopback import Loopback


@contextmanager
def started(command, out):
    with out.with_suffix(".log").open("w") as log:
        process = subprocess.Popen([*command, "--out", str(out)], stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def finished(process, out):
    """A digest of the summary but for its times, the cells and every replicate, and how many were resumed."""
    assert process.wait() == 0, out.with_suffix(".log").read_text()
    summary, resumed = json.loads((out / "summary.json").read_text()), 0
    del summary["provenance"]["created"]
    for model in summary["models"].values():
        resumed += model["bootstrap"].pop("resumed")
        del model["bootstrap"]["seconds"]
    replicates = {name: each.arrays for name, each in densurf.load(out).bootstraps.items()}
    found = {"summary": summary, "cells": (out / "cells.csv").read_text(), "replicates": replicates}
    return fingerprint(found), resumed


def run(command, out):
    with started(command, out) as process:
        return finished(process, out)


def saved(out):
    """How many replicates the checkpoints under a folder hold."""
    files = [path for path in out.glob("*/*.h5") if not path.name.startswith(".")]
    return sum(int(read_state(path, kind="checkpoint")["done"].sum()) for path in files)


def kill_and_resume(command, folder, kills, expected, seconds):
    """Whether each of `kills` runs, killed at a random moment and resumed, gave the expected result."""
    rng, same = random.Random(1), []
    while len(same) < kills:
        out, moment = Path(tempfile.mkdtemp(dir=folder)) / "out", rng.uniform(0, seconds)
        with started(command, out) as process:
            time.sleep(moment)
            if process.poll() is not None:
                continue
        found, resumed = run(command, out)
        same.append(found == expected)
        print(
            f"killed at {moment:5.1f} s, kept {resumed:>7,}: {'same' if same[-1] else 'DIFFERENT'}",
            flush=True,
        )
    return same


def kill_a_worker(command, folder):
    """The result of a run on two workers, one of which is killed while it holds batches."""
    from distributed import Client

    with Loopback(folder) as cluster, Client(cluster.address, set_as_default=False) as client:
        victim, out = cluster.worker(), folder / "cluster"
        client.wait_for_workers(1)
        (address,) = client.nthreads()
        cluster.worker()
        client.wait_for_workers(2)

        def busy():
            ran = client.run(lambda dask_worker: dask_worker.state.executed_count, workers=[address])[address]
            return ran >= 5 and client.processing()[address]

        with started([*command, "--scheduler", cluster.address], out) as process:
            wait_until(busy)
            victim.kill()
            return finished(process, out)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run_file")
    parser.add_argument("--kills", type=int, default=20)
    options, rest = parser.parse_known_args()
    command = [str(Path(sys.executable).with_name("densurf")), "run", options.run_file, *rest]
    with tempfile.TemporaryDirectory() as name:
        folder, began = Path(name), time.monotonic()
        expected = run(command, folder / "undisturbed")[0]
        seconds = time.monotonic() - began
        print(f"undisturbed: {seconds:.1f} s", flush=True)
        clustered = kill_a_worker(command, folder) == expected
        print(f"two workers, one killed: {'same' if clustered else 'DIFFERENT'}", flush=True)
        same = kill_and_resume(command, folder, options.kills, expected, seconds)
    print(f"{sum(same)} of {len(same)} killed runs gave the undisturbed result, bit for bit")
    return 0 if clustered and all(same) else 1


if __name__ == "__main__":
    sys.exit(main())
