"""An output folder: one writer at a time, whose files replace the earlier ones together or not at all."""

import errno
import hashlib
import os
import re
import shutil
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError
from densurf._support.storage.atomic import patiently

_LOCK, _STAGED, _READY, _STALE = ".densurf.lock", ".densurf-staged", ".densurf-ready", ".stale"
_REPORT = "report.html"
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class OutputFolder:
    """A folder that this process alone writes to. `output_folder` gives one."""

    path: Path

    @contextmanager
    def publishing(self, *, stale: Collection[str] = ()) -> Iterator[Path]:
        """Yield an empty folder. When the block ends, its files replace those of the same names.

        `stale` names files of an earlier run that are removed if this one does not write them.
        Renaming the whole folder commits it. If a kill follows, the next writer completes the move.
        """
        staged = self.path / _STAGED
        try:
            with _explained(self.path):
                staged.mkdir()
                yield staged
                for file in list(staged.iterdir()):
                    if (self.path / file.name).is_dir():
                        raise InputError(f"{self.path / file.name} is a folder. Move it, or choose another.")
                    with file.open("rb+") as stream:
                        os.fsync(stream.fileno())
                for name in stale:
                    if not (staged / name).exists() and (self.path / name).is_file():
                        (staged / f"{name}{_STALE}").touch()
                patiently(staged.rename, self.path / _READY)
        finally:
            shutil.rmtree(staged, ignore_errors=True)
        try:
            self.complete()
        except KeyboardInterrupt:  # It is too late to keep the earlier files, and the rest takes an instant.
            self.complete()

    def complete(self) -> None:
        """Move any committed files into place."""
        ready = self.path / _READY
        if not ready.is_dir():
            return
        try:
            for file in sorted(ready.iterdir()):
                if file.suffix == _STALE:
                    patiently(partial((self.path / file.stem).unlink, missing_ok=True))
                    file.unlink()
                else:
                    patiently(file.replace, self.path / file.name)
            ready.rmdir()
        except OSError as error:
            raise InputError(
                f"{error.filename2 or error.filename} cannot be replaced: {error.strerror}. If another "
                f"program has it open, close that. The rest of the new results wait in {ready}."
            ) from error

    def checkpoint(self, name: str) -> Path:
        """The checkpoint of a job with any name, such as a model's."""
        safe = re.sub(r"[^a-z0-9_-]", "_", name.lower())[:40]
        if safe != name:
            safe += "-" + hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:8]
        return self.path / "checkpoints" / f"{safe}.h5"

    def discard_checkpoints(self, names: Collection[str]) -> None:
        """Remove the checkpoints of jobs whose results are published."""
        for path in map(self.checkpoint, names):
            with suppress(OSError):
                path.unlink()
                for leftover in path.parent.glob(f".{path.name[:40]}.partial-*"):
                    leftover.unlink()
                path.parent.rmdir()


@contextmanager
def output_folder(path: str | Path, files: Collection[str] = ()) -> Iterator[OutputFolder]:
    """Make a folder and hold it. One that cannot be written, or that another run holds, is refused.

    So is one with the report of another kind of analysis than that which writes `files`.
    """
    require_kind("folder", path, str | os.PathLike)
    folder = OutputFolder(Path(path))
    is_new = not os.path.lexists(folder.path)
    with _explained(folder.path):
        if not is_new and not folder.path.is_dir():
            raise InputError(f"{path} is a file. Give a folder for the results.")
        folder.path.mkdir(parents=True, exist_ok=True)
        lock = _locked(folder.path / _LOCK)
    try:
        folder.complete()
        shutil.rmtree(folder.path / _STAGED, ignore_errors=True)
        if [name for name in files if (folder.path / name).is_file()] == [_REPORT]:
            raise InputError(
                f"{folder.path} holds the report of another analysis, which this would replace. Choose "
                "another folder: a run, a comparison and a study each need their own."
            )
        yield folder
    finally:
        _release(lock, folder.path / _LOCK)
        if is_new:
            with suppress(OSError):  # It goes only if nothing was written.
                folder.path.rmdir()


def _locked(path: Path) -> int:
    """An open file with the system's lock on it, which ends with the process however that ends."""
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        if not _try_lock(descriptor):
            os.close(descriptor)
            raise InputError(
                f"Another densurf run is writing to {path.parent}. Wait for it, or choose another folder."
            )
        # The last holder may have removed this file between the opening and the lock.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _release(lock: int, path: Path) -> None:
    """The file goes while it is still locked, so that no other run takes a lock on one that is doomed."""
    try:
        path.unlink()
    except OSError:
        # Windows removes no open file. So once this is closed, it also spares one that the next run holds.
        os.close(lock)
        with suppress(OSError):
            path.unlink()
    else:
        os.close(lock)


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some clusters' file systems have no locks, and a run must still be possible there.
        return error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
    return True


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, InputError) as raised:
        # A writer's own message would name the staged file, which the user never sees.
        error = raised if isinstance(raised, OSError) else raised.__cause__
        if not isinstance(error, OSError):
            raise
        full = error.errno in _FULL
        remedy = (
            "Free some space, or choose another disk" if full else "Choose a folder that you can write to"
        )
        raise InputError(
            f"{folder} cannot be written: {error.strerror or error}. {remedy}. "
            "Any earlier results are unchanged."
        ) from error
