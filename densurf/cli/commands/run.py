"""`densurf run`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from densurf._support.errors import ConvergenceError, DensurfWarning
from densurf._support.terminal import say, tell
from densurf.cli.options import Backend, File, Models, Out, Scheduler, Threads, names_in

Replicates = Annotated[
    int | None,
    typer.Option("--replicates", metavar="N", min=0, help="In place of the file's. 0 skips the bootstrap."),
]
Start = Annotated[
    Path | None,
    typer.Option("--start", metavar="DIR", help="Earlier results, from whose fits the searches begin."),
]


def command(
    file: File,
    out: Out,
    models: Models = None,
    replicates: Replicates = None,
    threads: Threads = None,
    backend: Backend = "cpu",
    scheduler: Scheduler = None,
    start: Start = None,
) -> None:
    """Do the analysis that a run file describes.

    DIR gets summary.json, results.h5, cells.csv and report.html. If a run is stopped, the same command
    resumes it, and earlier results stay whole until the new ones are ready.
    """
    from densurf.workflow.run import run

    compute: dict[str, Any] = {"backend": backend, "threads": threads, "client": scheduler, "progress": True}
    with warnings.catch_warnings(action="ignore", category=DensurfWarning):
        results = run(file, out, models=names_in(models), replicates=replicates, start=start, **compute)
    say("", results.text, "")
    tell(*(f"Warning: {warning}" for warning in results.warnings))
    if results.failures:
        raise ConvergenceError(f"{', '.join(results.failures)} did not converge.")
    say(f"The report is {out / 'report.html'}")
