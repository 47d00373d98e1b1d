"""Helper processes for a long job whose threads would wait on the interpreter lock.

Threads run every batch until a helper has started and has matched this process's answer for one replicate.
A helper that cannot do that, or that fails later, is reported, and the threads take over its work. So
helpers change the time and nothing else.

The usual pools do not serve. Those of `multiprocessing` and `concurrent.futures` run the user's script again
in each process, or fork one that has threads. Loky's processes live on when their parent is killed.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from densurf._support.errors import announce
from densurf._support.memory import available_bytes
from densurf._support.storage import fingerprint
from densurf.jobs.job import Job, Outcome

WORTH_SECONDS = 10.0
"""A helper takes a few seconds to start, so none is started for less work than this."""

_HELPER_BYTES = 2**30
"""Room for the interpreter, the libraries and one small model, with a margin."""
_EXIT_SECONDS = 10.0
"""How long a helper that has stopped answering is given to write its error and end."""
_PROGRAM = (
    f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from {__name__} import serve; serve()"
)


class _HelperError(Exception):
    """Why a helper gave no answer, as the end of a sentence."""


class ProcessPool:
    """A job of `count` replicates that hands its batches to up to `helpers` processes.

    It is a context manager. When the block ends, so do the helpers, and any `failures` become a warning.
    """

    def __init__(self, job: Job, count: int, helpers: int) -> None:
        self.job = job
        self.count = count
        self.failures: list[str] = []
        self._unstarted = helpers
        self._began = time.monotonic()
        self._done_here = 0
        self._lock = threading.Lock()
        self._idle = SimpleQueue[_Helper]()
        self._trials: dict[_Helper, threading.Thread] = {}

    def __enter__(self) -> "ProcessPool":
        return self

    def __exit__(self, kind: object, raised: BaseException | None, traceback: object) -> None:
        reasons = list(dict.fromkeys(self.failures))  # A helper that is ended below has not failed.
        for helper, trial in self._trials.items():
            helper.process.kill()
            trial.join()
            helper.close()
        if raised is None:
            announce(
                f"A helper process {reason}. Threads did its work, so the results are whole, but they took "
                "longer. Give `threads = 1` to use no helpers."
                for reason in reasons
            )

    def __call__(self, batch: range) -> Outcome:
        try:
            helper = self._idle.get_nowait()
            outcome: Outcome = helper.ask(batch)
        except Empty:
            return self._run_here(batch)
        except _HelperError as error:
            self.failures.append(str(error))
            return self._run_here(batch)
        self._idle.put(helper)
        return outcome

    def _run_here(self, batch: range) -> Outcome:
        outcome = self.job(batch)
        with self._lock:
            self._done_here += len(batch)
            seconds_left = (time.monotonic() - self._began) * (self.count / self._done_here - 1)
            if self._unstarted and seconds_left > WORTH_SECONDS:
                self._start(batch[:1])
        return outcome

    def _start(self, trial: range) -> None:
        count = int(min(self._unstarted, available_bytes() / _HELPER_BYTES - 1))
        self._unstarted = 0
        expected = fingerprint(self.job(trial)._asdict())
        try:
            pickled = cloudpickle.dumps(self.job)
            for _ in range(count):
                helper = _Helper()
                self._trials[helper] = threading.Thread(
                    target=self._try, args=(helper, pickled, trial, expected)
                )
                self._trials[helper].start()
        except (OSError, pickle.PicklingError, AttributeError, TypeError) as error:
            self.failures.append(f"could not be started ({type(error).__name__}: {error})")

    def _try(self, helper: "_Helper", pickled: bytes, trial: range, expected: str) -> None:
        try:
            if fingerprint(helper.ask(sys.path, pickled, trial)._asdict()) != expected:
                raise _HelperError(f"gave another answer than this process for replicate {trial.start:,}")
            self._idle.put(helper)
        except _HelperError as error:
            self.failures.append(str(error))
            helper.process.kill()


class _Helper:
    def __init__(self) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 - `close` closes it.
        # Ctrl-C does not reach a helper. It ends when its input does, even if this process is killed.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            start_new_session=True,
        )

    def ask(self, *messages: object) -> Any:
        requests: Any = self.process.stdin
        answers: Any = self.process.stdout
        try:
            for message in messages:
                pickle.dump(message, requests)
            requests.flush()
            return pickle.load(answers)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise _HelperError(self._last_words()) from error

    def close(self) -> None:
        with suppress(OSError):  # Its input may hold a request that it never read.
            self.process.__exit__(None, None, None)
        self.process.wait()
        self._log.close()

    def _last_words(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_EXIT_SECONDS)
        self.process.kill()
        if (status := self.process.wait()) < 0:
            return f"was ended by signal {-status}, as happens when memory runs out"
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines()
        return f"stopped with exit status {status}" + (f" ({lines[-1]})" if lines else "")


def serve() -> None:
    """A helper's life. Whatever a plugin prints is kept out of the answers, and out of the log of errors."""
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        job = pickle.loads(pickle.load(sys.stdin.buffer))
        with threadpool_limits(1, "blas"), suppress(EOFError):
            while True:
                pickle.dump(job(pickle.load(sys.stdin.buffer)), answers)
                answers.flush()
