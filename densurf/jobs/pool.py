"""Helper processes for a long job whose threads would wait on the interpreter lock.

Threads run every batch until a helper has started and has matched this process's answer for one replicate.
A helper that cannot do that, or that fails later, is dropped. So helpers change the time and nothing else.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from densurf._support.memory import available_bytes
from densurf._support.storage import fingerprint
from densurf.jobs.job import Job, Outcome

WORTH_SECONDS = 10.0
"""A helper takes a few seconds to start, so none is started for less work than this."""

_HELPER_BYTES = 2**30
# Not `multiprocessing`, which would run the user's script again in each helper.
_PROGRAM = (
    f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from {__name__} import serve; serve()"
)


class ProcessPool:
    """A job of `count` replicates that hands its batches to up to `helpers` processes, until closed."""

    def __init__(self, job: Job, count: int, helpers: int) -> None:
        self.job, self.count, self.helpers = job, count, helpers
        self.began, self.done = time.monotonic(), 0
        self._lock, self._idle = threading.Lock(), SimpleQueue[_Helper]()
        self._started: dict[_Helper, threading.Thread] = {}

    def __call__(self, batch: range) -> Outcome:
        with suppress(Empty, OSError, EOFError, pickle.UnpicklingError):
            helper = self._idle.get_nowait()
            outcome: Outcome = helper.ask(batch)
            self._idle.put(helper)
            return outcome
        outcome = self.job(batch)
        with self._lock:
            self.done += len(batch)
            if (
                self.helpers
                and (time.monotonic() - self.began) * (self.count / self.done - 1) > WORTH_SECONDS
            ):
                self._start(batch[:1])
        return outcome

    def close(self) -> None:
        for helper, greeting in self._started.items():
            helper.process.kill()
            greeting.join()
            helper.close()

    def _start(self, trial: range) -> None:
        count, self.helpers = int(min(self.helpers, available_bytes() / _HELPER_BYTES - 1)), 0
        with suppress(OSError, pickle.PicklingError, AttributeError, TypeError):
            sent, expected = cloudpickle.dumps(self.job), fingerprint(self.job(trial)._asdict())
            for _ in range(count):
                helper = _Helper()
                self._started[helper] = threading.Thread(
                    target=self._greet, args=(helper, sent, trial, expected)
                )
                self._started[helper].start()

    def _greet(self, helper: "_Helper", job: bytes, trial: range, expected: str) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            if fingerprint(helper.ask(sys.path, job, trial)._asdict()) == expected:
                self._idle.put(helper)
                return
        helper.process.kill()


class _Helper:
    def __init__(self) -> None:
        # Ctrl-C does not reach a helper. It ends when its input does, even if this process is killed.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def ask(self, *messages: object) -> Any:
        requests: Any = self.process.stdin
        answers: Any = self.process.stdout
        for message in messages:
            pickle.dump(message, requests)
        requests.flush()
        return pickle.load(answers)

    def close(self) -> None:
        with suppress(OSError):
            self.process.__exit__(None, None, None)
        self.process.wait()


def serve() -> None:
    """A helper's life. Whatever a plugin prints is kept out of the answers."""
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)
        job = pickle.loads(pickle.load(sys.stdin.buffer))
        with threadpool_limits(1, "blas"), suppress(EOFError):
            while True:
                pickle.dump(job(pickle.load(sys.stdin.buffer)), answers)
                answers.flush()
