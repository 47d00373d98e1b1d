"""What runs on a Dask worker and its scheduler."""

import pickle
import threading
from importlib.metadata import version
from typing import Any

from distributed import WorkerPlugin, get_worker
from threadpoolctl import threadpool_limits

from densurf._support.errors import BackendError
from densurf.jobs.job import Job, Outcome

PREFIX = "densurf-job/"


class JobPlugin(WorkerPlugin):
    """A pickled job. The scheduler hands a plugin once to each worker, however late it joins."""

    def __init__(self, pickled: bytes) -> None:
        self.pickled = pickled
        self.version = version("densurf")

    def setup(self, worker: Any) -> None:
        self._job: Job | None = None
        self._lock = threading.Lock()

    def run(self, batch: range) -> Outcome:
        with self._lock:
            if self._job is None:
                job = self._unpack()
                # The first call prepares the solver, so the worker's other threads wait for one replicate.
                first = job(batch[:1])
                self._job = job
                self.pickled = b""
                if len(batch) == 1:
                    return first
        return self._job(batch)

    def _unpack(self) -> Job:
        where = f"The Dask worker at {get_worker().address}"
        if version("densurf") != self.version:
            raise mismatch(where, version("densurf"), self.version)
        try:
            job: Job = pickle.loads(self.pickled)
        except (ImportError, AttributeError) as error:
            raise BackendError(
                f"{where} cannot load the model: {error}. "
                "Install the same packages and plugins on every worker."
            ) from error
        threadpool_limits(1, "blas")  # After unpickling, which loads the libraries to be limited.
        return job


def run_batch(name: str, batch: range) -> Outcome:
    plugin: Any = get_worker().plugins[name]
    return plugin.run(batch)


def abandoned(dask_scheduler: Any) -> list[str]:
    """The plugins of clients that were killed before they could take them back."""
    names = [name for name in dask_scheduler.worker_plugins if name.startswith(PREFIX)]
    return [name for name in names if name.split("/")[1] not in dask_scheduler.clients]


def mismatch(where: str, theirs: str | None, ours: str) -> BackendError:
    has = "does not have densurf" if theirs is None else f"has densurf {theirs}"
    return BackendError(
        f"{where} {has}, and this machine has {ours}. Install densurf {ours} there, and restart it."
    )
