"""Refuse work that the memory cannot hold, before it starts.

Linux grants an allocation that it cannot honour, and kills the process when the pages are touched.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from densurf._support.errors import InputError

_ALWAYS_FREE = 2**24
"""The system is not asked about less, since a study would ask for every replicate."""
_CONTROL_GROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", ""),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
"""By controller, for versions 2 and 1: the mount, the files of limit and use, and the keys' prefix."""


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` if it would take more bytes than are available."""
    if needed > _ALWAYS_FREE and needed > (available := available_bytes()):
        raise InputError(
            f"{what} would need about {_shown(needed)} of memory, and {_shown(available)} is available. "
            + remedy
        )


def available_bytes(root: Path = Path("/")) -> float:
    """The least that the machine, and any container or cluster job around this process, has left."""
    return max(min([_machine(root), *_control_groups(root)]), 0)


def _machine(root: Path) -> float:
    with suppress(OSError, KeyError, ValueError):
        kilobytes = _counters(root / "proc/meminfo")
        return 1024 * (kilobytes["MemAvailable"] + kilobytes.get("SwapFree", 0))
    with suppress(AttributeError, OSError, ValueError):  # macOS pages out whatever else is running.
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return float("inf")  # Windows refuses an allocation itself.


def _control_groups(root: Path) -> Iterator[int]:
    """What is left in each group that has a limit. Cached files count as used, but are given up on demand."""
    lines = []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        for controller in _CONTROL_GROUPS.keys() & controllers.split(","):
            mount, limit, used, prefix = _CONTROL_GROUPS[controller]
            own = PurePosixPath(path.lstrip("/"))
            for folder in (root / mount / group for group in (own, *own.parents)):
                with suppress(OSError, ValueError):  # No limit is written "max".
                    left = int((folder / limit).read_text()) - int((folder / used).read_text())
                    counters = _counters(folder / "memory.stat")
                    yield left + sum(counters.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))


def _counters(file: Path) -> dict[str, int]:
    return {name.rstrip(":"): int(value) for name, value, *_ in map(str.split, file.read_text().splitlines())}


def _shown(size: float) -> str:
    return f"{size / 2**30:,.1f} GB" if size >= 2**30 else f"{size / 2**20:,.0f} MB"
