"""Where and how a long job runs. None of it changes the draws."""

import os
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, TypedDict

from densurf._support.arguments import require_kind, takes_r_values
from densurf._support.errors import InputError

_DEVICE_THREADS = 2
"""One prepares a batch while another has the device. More would only hold their batches in memory."""


class ComputeOptions(TypedDict, total=False):
    """The keywords of `Compute`, as the public functions take them."""

    backend: str
    threads: int | None
    client: Any
    checkpoint: str | Path | None
    progress: bool


@takes_r_values
@dataclass(frozen=True)
class Compute:
    """backend: "cpu", "jax" or "cupy".
    threads: batches run at once on this machine. The default is every core, and a GPU takes two at most.
    client: a Dask client or a scheduler's address, to run the batches on its workers.
    checkpoint: a file that keeps finished replicates, from which the same call resumes.
    progress: show a progress bar on the terminal.
    """

    backend: str = "cpu"
    threads: int | None = None
    client: Any = None
    checkpoint: str | Path | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        require_kind("checkpoint", self.checkpoint, str | os.PathLike | None)
        whole = isinstance(self.threads, Integral) and not isinstance(self.threads, bool)
        if self.threads is not None and not (whole and self.threads >= 1):
            raise InputError(
                f"threads is {self.threads!r}. Give a whole number from 1, or leave it out to use every core."
            )

    @property
    def thread_count(self) -> int:
        available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        count = self.threads or available or 1
        return count if self.backend == "cpu" else min(count, _DEVICE_THREADS)
