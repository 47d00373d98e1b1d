"""Keep a job's finished replicates in a file, from a thread that no slow batch can hold up."""

import threading
import time
from collections.abc import Callable
from pathlib import Path

import densurf
from densurf._support.errors import InputError, announce
from densurf._support.state import State
from densurf._support.storage import read_state, write_state
from densurf.jobs.first_release import VERSION_ENTRY, as_first_released
from densurf.jobs.outline import ESTIMATES, differences, outline, without_defaults
from densurf.jobs.tally import Tally

SAVE_SECONDS = 4.0
"""With the time that a save takes, a kill then loses under five seconds of work."""
_MOST_REFUSALS = 30
"""Saves in a row that may find the file held, as by a backup on Windows. That is about two minutes."""
_KIND = "checkpoint"


class Checkpoint:
    """A context manager. Its `tally` begins with what the file holds, and is saved until the block ends."""

    def __init__(
        self, path: str | Path, count: int, identity: State, upgrade: Callable[[State], State] | None = None
    ) -> None:
        self.path = Path(path).absolute()
        self._upgrade = upgrade
        identity = {"replicates": count, **identity}
        self._outline = outline(without_defaults(identity))
        self.tally = self._resume(identity) if self.path.exists() else Tally(count)
        self._saved: int | None = None
        self._failure: Exception | None = None
        self._stop = threading.Event()
        self._saver = threading.Thread(target=self._keep_saving, name="densurf-checkpoint", daemon=True)

    def __enter__(self) -> "Checkpoint":
        self._save()  # A folder that cannot be written is found before any work is done.
        self._saver.start()
        return self

    def __exit__(self, kind: object, raised: BaseException | None, traceback: object) -> None:
        self._stop.set()
        self._saver.join()
        try:
            self._save()
        except InputError as error:
            # Neither a finished result nor the first error is given up for the sake of a checkpoint.
            if raised is None:
                announce([f"The run finished, but its last checkpoint was not saved. {error}"])
        if raised is not None and self._saved:
            raised.add_note(
                f"{self._saved:,} of {len(self.tally.done):,} replicates are kept in {self.path}. "
                "Run the same again to resume."
            )

    def check(self) -> None:
        """Stop a run whose work is no longer being saved."""
        if self._failure is not None:
            raise self._failure

    def _resume(self, identity: State) -> Tally:
        stored = read_state(self.path, kind=_KIND)
        if not stored["done"].any():
            return Tally(identity["replicates"])  # There is no work to lose.
        theirs = stored["identity"]
        ours = self._outline
        from_first_release = theirs.pop(VERSION_ENTRY, None) is not None
        if from_first_release:
            ours = outline(as_first_released(identity, list(theirs)))
        if changed := list(differences(theirs, ours)):
            causes = [entry for entry in changed if entry != ESTIMATES] or ["fitted model"]
            raise InputError(
                f"{self.path} is the checkpoint of another run, which differs in its {', '.join(causes)}. "
                f"To go on from its {stored['done'].sum():,} finished replicates, run what was run before. "
                "To start afresh, delete that file, or choose another output folder or checkpoint."
            )
        return Tally.from_state(self._upgrade(stored) if from_first_release and self._upgrade else stored)

    def _keep_saving(self) -> None:
        pause = SAVE_SECONDS
        refusals = 0
        try:
            while not self._stop.wait(pause):
                began = time.monotonic()
                try:
                    self._save()
                    refusals = 0
                except InputError as error:
                    refusals += 1
                    if not isinstance(error.__cause__, PermissionError) or refusals > _MOST_REFUSALS:
                        raise
                pause = max(SAVE_SECONDS - (time.monotonic() - began), SAVE_SECONDS / 4)
        except Exception as error:
            self._failure = error

    def _save(self) -> None:
        state = self.tally.to_state()
        if (finished := int(state["done"].sum())) != self._saved:
            heading = {"identity": self._outline, "version": densurf.__version__}
            write_state(self.path, heading | state, kind=_KIND, compress=False)
            self._saved = finished
