"""Run a job's batches on the workers of a Dask cluster. Importing this needs the extra `cluster`."""

import asyncio
import logging
import math
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from functools import partial
from importlib.metadata import version
from typing import Any

import cloudpickle
import dask.config
from dask.utils import parse_timedelta
from distributed import Client, KilledWorker
from distributed.comm import CommClosedError

from densurf._support.errors import BackendError, InputError
from densurf.jobs.job import Job, Outcome, Outcomes, as_finished
from densurf.jobs.worker import PREFIX, JobPlugin, abandoned, mismatch, run_batch

_TIMEOUT = "distributed.comm.timeouts.connect"
_TASKS_A_THREAD = 3
"""One running, one waiting at the worker and one on its way, so that no thread waits on the network."""
_ATTEMPTS = 3
"""A batch whose workers all die this often is taken to be the cause."""
_LONGER_FOR_REPLACEMENTS = 10
"""Workers that were there and left may be back in a queue, so they get this many of Dask's timeouts."""
_LOSSES = (CommClosedError, CancelledError, asyncio.CancelledError)
_LOGS = ("distributed.client", "tornado.application")
"""Where a client's own thread prints the tracebacks of a lost connection, which `Cluster` reports itself."""


class Cluster:
    """A context manager on a client, or on an address to connect to. A client that was given stays open."""

    def __init__(self, client: Any) -> None:
        self._owned = not isinstance(client, Client)
        self.client = _connect(client) if self._owned else client
        if self.client.status != "running":
            raise BackendError("The Dask client is closed, or has lost its scheduler. Connect a new one.")
        self.address = self.client.scheduler.address
        self._threads = 0
        self._counted_at = -math.inf
        self._had_workers_at = time.monotonic()
        self._patience = 0.0

    def __enter__(self) -> "Cluster":
        for name in _LOGS:
            logging.getLogger(name).addFilter(_is_not_a_loss)
        return self

    def __exit__(self, *raised: object) -> None:
        try:
            if self._owned:
                with suppress(*_LOSSES):
                    self.client.close()
        finally:
            for name in _LOGS:
                logging.getLogger(name).removeFilter(_is_not_a_loss)

    def run(self, job: Job, batches: Sequence[range]) -> Outcomes:
        """Each batch as it ends. Dask runs a dead worker's batches again on another."""
        self._had_workers_at = time.monotonic()
        self._patience = _timeout()
        with self._connected():
            self._check_versions()
        with self._delivered(job) as name:
            executor = self.client.get_executor(pure=False)
            try:
                yield from self._gather(partial(self._submit, executor, name), deque(batches))
            finally:
                if self.client.status == "running":
                    executor.shutdown(wait=False)

    def _submit(self, executor: Any, name: str, batch: range) -> Future[Outcome]:
        with self._connected():
            future: Future[Outcome] = executor.submit(run_batch, name, batch)
        return future

    def _gather(self, submit: Callable[[range], Future[Outcome]], waiting: deque[range]) -> Outcomes:
        deaths = Counter[range]()
        for batch, future in as_finished(submit, waiting, self._room):
            if future.cancelled() or isinstance(future.exception(), _LOSSES):
                raise self._lost("it cancelled the work")
            if not isinstance(future.exception(), KilledWorker):
                yield batch, future.result()
                continue
            # Dask blames a task that was on a few dying workers, but a queue's time limit ends many at once.
            deaths[batch] += 1
            waiting.appendleft(batch)
            if deaths[batch] == _ATTEMPTS:
                raise BackendError(
                    f"Every Dask worker that ran replicates {batch[0]:,} to {batch[-1]:,} died. The usual "
                    "cause is too little memory: give each worker more, or fewer threads, and see its log."
                ) from future.exception()

    def _check_versions(self) -> None:
        versions: Any = self.client.get_versions(packages=["densurf"])
        ours = version("densurf")
        places = {f"The Dask worker at {address}": worker for address, worker in versions["workers"].items()}
        places[f"The Dask scheduler at {self.address}"] = versions["scheduler"]
        for where, installed in places.items():
            if (theirs := installed["packages"]["densurf"]) != ours:
                raise mismatch(where, theirs, ours)

    @contextmanager
    def _delivered(self, job: Job) -> Iterator[str]:
        name = f"{PREFIX}{self.client.id}/{uuid.uuid4().hex}"
        plugin = JobPlugin(cloudpickle.dumps(job))
        try:
            with self._connected():
                for stale in self.client.run_on_scheduler(abandoned):
                    self._withdraw(stale)
                try:
                    self.client.register_plugin(plugin, name)
                except OSError:  # A worker died as it was being handed the job.
                    self.client.register_plugin(plugin, name)
            yield name
        finally:
            self._withdraw(name)

    def _withdraw(self, name: str) -> None:
        if self.client.status == "running":
            with suppress(OSError, ValueError):  # A worker is gone, or another client has withdrawn it.
                self.client.unregister_worker_plugin(name)

    def _room(self) -> int:
        """Enough tasks to keep today's workers busy, and a few to make an adaptive cluster start."""
        if time.monotonic() - self._counted_at > 1.0:
            with self._connected():
                self._threads = sum(self.client.nthreads().values())
            self._counted_at = time.monotonic()
            if self._threads:
                self._had_workers_at = self._counted_at
                self._patience = _LONGER_FOR_REPLACEMENTS * _timeout()
            elif self._counted_at - self._had_workers_at > self._patience:
                raise BackendError(
                    f"The Dask scheduler at {self.address} has had no workers for {self._patience:g} s. "
                    f"Start some with `dask worker {self.address}`. If they are in a queue, wait for them "
                    f"first, or raise Dask's setting {_TIMEOUT}."
                )
        return _TASKS_A_THREAD * max(self._threads, 1)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        if self.client.status != "running":
            raise self._lost("the connection closed")
        try:
            yield
        except (OSError, *_LOSSES) as error:
            raise self._lost(str(error)) from error

    def _lost(self, reason: str) -> BackendError:
        return BackendError(
            f"The Dask scheduler at {self.address} was lost: {reason}. Start it again and repeat the run, "
            "which resumes if it has a checkpoint."
        )


def _is_not_a_loss(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], _LOSSES))


def _timeout() -> float:
    return float(parse_timedelta(dask.config.get(_TIMEOUT)))


def _connect(address: Any) -> Client:
    example = "such as tcp://head-node:8786"
    if not (address.strip() if isinstance(address, str) else hasattr(address, "scheduler_address")):
        raise InputError(f"The scheduler is {address!r}. Give a Dask client, or an address {example}.")
    try:
        return Client(address, set_as_default=False)
    except ValueError as error:
        raise InputError(f"'{address}' is not a scheduler's address: {error}. Give one {example}.") from error
    except OSError as error:
        raise BackendError(
            f"No Dask scheduler answered at {address}: {error}. Check that `dask scheduler` is running, and "
            "that this machine can reach the address that it printed."
        ) from error
