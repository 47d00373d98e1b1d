"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn


@contextmanager
def progress_bar(label: str, count: int, resumed: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. A log file gets its last state alone."""
    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    label = "".join(letter if letter.isprintable() else "?" for letter in label)
    if resumed:
        console.print(
            f"{label}: kept {resumed:,} of {count:,} replicates from the checkpoint.", soft_wrap=True
        )
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
    )
    with Progress(*columns, console=console, refresh_per_second=2, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=count, completed=resumed)
        yield lambda finished: bar.advance(task, finished)
