"""Replace a file in one step, so that a crash, a full disk or a second writer cannot leave half of it."""

import errno
import glob
import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from densurf._support.errors import InputError

_ABANDONED_SECONDS = 3600
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
"""Seconds between attempts. A virus scanner or an indexer holds a new file for a moment."""
_ANOTHER_FOLDER = "Choose a folder that you can write to."
_REMEDIES = {
    errno.ENOSPC: "The disk is full. Free some space, or choose a folder on another disk.",
    errno.EDQUOT: "Your disk quota is used up. Free some space, or choose a folder on another disk.",
    errno.EFBIG: "The file is larger than this disk or account allows. Choose a folder on another disk.",
    errno.EISDIR: "It is a folder. Give the name of a file.",
    errno.EACCES: f"If another program has it open, close that. {_ANOTHER_FOLDER}",
}


@contextmanager
def atomic_write(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix; when the block ends, sync it and rename it to `path`.

    Missing folders are made. If the block fails, `path` is as it was; an OSError becomes an InputError.
    """
    target = Path(os.path.realpath(path))
    prefix = f".{target.name[:40]}.partial-"
    temporary = target.with_name(f"{prefix}{secrets.token_hex(6)}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
        yield temporary
        patiently(_sync, temporary, os.O_RDWR)
        patiently(temporary.replace, target)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. "
            f"{_REMEDIES.get(error.errno or 0, _ANOTHER_FOLDER)} Any earlier file of that name is unchanged."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder.
        _sync(target.parent, os.O_RDONLY)
    _sweep(target.parent, prefix)


def patiently(change: Callable[..., object], *arguments: object) -> None:
    """Rename or remove a file, which Windows refuses for as long as another program has it open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            change(*arguments)
            return
        time.sleep(pause)
    change(*arguments)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _sweep(folder: Path, prefix: str) -> None:
    """Remove what killed writers left. A recent file may be a live writer's."""
    for leftover in folder.glob(f"{glob.escape(prefix)}*"):
        with suppress(OSError):
            if time.time() - leftover.stat().st_mtime > _ABANDONED_SECONDS:
                leftover.unlink()
