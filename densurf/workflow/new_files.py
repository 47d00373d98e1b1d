"""Write files that a user will go on to edit, and so never replace one."""

from collections.abc import Mapping
from pathlib import Path

from densurf._support.errors import InputError, listed
from densurf._support.storage.atomic import atomic_write


def write_new(texts: Mapping[Path, str]) -> None:
    """Write each text to its path. If any path already holds something else, nothing is written."""
    contents = {path: text.encode() for path, text in texts.items()}
    if taken := [path for path, content in contents.items() if _holds_other(path, content)]:
        raise InputError(
            f"{listed(taken)} would be replaced, so nothing is written. Move that, or write elsewhere."
        )
    for path, content in contents.items():
        with atomic_write(path) as temporary:
            temporary.write_bytes(content)


def _holds_other(path: Path, content: bytes) -> bool:
    try:
        return path.stat().st_size != len(content) or path.read_bytes() != content
    except OSError:  # Where it cannot be read, writing it gives the better message.
        return False
