"""`densurf example`."""

from pathlib import Path
from typing import Annotated

import typer

from densurf._support.terminal import command_line, say


def command(folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write.")]) -> None:
    """Write a simulated coastal survey to try densurf on.

    DIR gets the survey's tables, run.toml with a model for each spatial basis, truth.json with the true
    abundance, and in raw/ the GPS fixes and sightings that the tables could be made from.
    """
    from densurf.cli.example.files import example_files
    from densurf.workflow.new_files import write_new

    write_new({folder / name: text for name, text in example_files().items()})
    say(
        f"Wrote a simulated survey to {folder}. Its true abundance is in truth.json. To estimate it:",
        command_line("run", folder / "run.toml", "--out", folder / "results"),
    )
