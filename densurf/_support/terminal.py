"""Text for the terminal. What came from a user's file stays text: no markup, and no escape sequences."""

import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

_LOG_SECONDS = 10.0
"""A log file cannot redraw a line, so it gets a new one at most this often."""


def say(*lines: str) -> None:
    """Print results, on standard output."""
    _write(lines, sys.stdout)


def tell(*lines: str) -> None:
    """Print progress, warnings and errors, on standard error."""
    _write(lines, sys.stderr)


def command_line(*arguments: object) -> str:
    """A densurf command for the user to copy, quoted for a shell."""
    return "  " + shlex.join(["densurf", *map(str, arguments)])


@contextmanager
def working(label: str, shown: bool = True) -> Iterator[Callable[[object], None]]:
    """A spinner and a clock beside `label`, for work whose length is not known.

    It yields a function that shows where the work stands, after the label.
    """
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    if not shown:
        yield lambda state: None
        return
    columns = TextColumn("{task.description}", markup=False), TimeElapsedColumn(), SpinnerColumn("line")
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task(_plain(label, sys.stderr), total=1)
        logged = time.monotonic()

        def show(state: object) -> None:
            nonlocal logged
            bar.update(task, description=_plain(f"{label}, {state}", sys.stderr))
            if not bar.console.is_terminal and time.monotonic() - logged > _LOG_SECONDS:
                logged = time.monotonic()
                tell(f"{label}, {state}")

        yield show
        bar.advance(task)


def _write(lines: tuple[str, ...], stream: TextIO) -> None:
    for line in lines:
        print(_plain(line, stream), file=stream, flush=True)


def _plain(text: str, stream: TextIO) -> str:
    printable = "".join(each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return printable.encode(encoding, "backslashreplace").decode(encoding)
