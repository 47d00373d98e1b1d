"""A real Dask scheduler and workers, as processes on this machine's loopback."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from tests.jobs.jobs import wait_until

ROOT = Path(__file__).resolve().parents[2]


class Loopback:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def __enter__(self):
        file = self.folder / "scheduler.json"
        private = ["--port", "0", "--dashboard-address", "127.0.0.1:0"]
        self.scheduler = self._start("scheduler", *private, "--scheduler-file", str(file))

        def announced():
            with suppress(OSError, ValueError):
                self.address = json.loads(file.read_text())["address"]
                return True

        wait_until(announced)
        return self

    def __exit__(self, *raised):
        for process in self.processes:
            process.kill()
            process.wait()

    def worker(self, threads=1, first_on_path=ROOT):
        options = ["--no-nanny", "--nthreads", str(threads), "--dashboard-address", "127.0.0.1:0"]
        return self._start("worker", self.address, *options, first_on_path=first_on_path)

    def _start(self, *arguments, first_on_path=ROOT):
        settings = {
            "PYTHONPATH": os.pathsep.join([str(first_on_path), str(ROOT)]),
            "DASK_TEMPORARY_DIRECTORY": str(self.folder),
            "OPENBLAS_NUM_THREADS": "2",
        }
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        with (self.folder / f"{arguments[0]}-{len(self.processes)}.log").open("w") as log:
            process = subprocess.Popen(
                command, env=os.environ | settings, stdout=log, stderr=log, cwd=self.folder
            )
        self.processes.append(process)
        return process
