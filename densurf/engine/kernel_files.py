"""The files of a cached kernel, in place of Numba's numbered files and their shared index.

Numba dates a kernel by its own source file alone, though it compiles in the kernels and constants that it
imports. And it numbers a kernel's versions with no lock, so two machines that compile at once can leave one's
entry in the index pointing at the other's code. Here a file's name says all that its code depends on.
"""

import hashlib
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import IndexDataCacheFile

_PACKAGES = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (densurf[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class KernelFiles(IndexDataCacheFile):
    """One file for each signature and processor of a kernel, which is written in one step."""

    def __init__(self, folder: str, kernel: str, source: Path) -> None:
        super().__init__(folder, kernel, None)
        self._folder = Path(folder)
        self._kernel = kernel
        self._edition = _edition(source)

    def load(self, key: Any) -> Any:
        try:
            return self._load_data(self._name(key))
        except OSError:
            return None

    def save(self, key: Any, data: Any) -> None:
        """A kernel that cannot be kept, as on a full disk, is compiled again by the next run."""
        with suppress(OSError):
            self._save_data(self._name(key), data)
            for file in self._folder.iterdir():
                if file.name.startswith(f"{self._kernel}.") and f".{self._edition}." not in file.name:
                    file.unlink()

    def _name(self, key: Any) -> str:
        return f"{self._kernel}.{self._edition}.{_digest(repr(key).encode())}.nbc"


@cache
def _edition(source: Path) -> str:
    """A digest of Numba's version, a source file, and each of densurf's that it imports, at any remove."""
    texts: dict[Path, bytes] = {}
    waiting = [source]
    while waiting:
        path = waiting.pop()
        if path in texts or not path.is_file():
            continue
        texts[path] = path.read_bytes()
        for module, names in _IMPORT.findall(texts[path]):
            stem = _PACKAGES.joinpath(*module.decode().split("."))
            waiting += [stem.with_suffix(".py"), stem / "__init__.py"]
            waiting += [stem / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
    return _digest(b"".join([numba.__version__.encode(), *sorted(texts.values())]))


def _digest(content: bytes) -> str:
    """Short, since Windows limits a path to 260 characters."""
    return hashlib.sha256(content).hexdigest()[:12]
