"""`densurf example`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from densurf._support.terminal import command_line, say


class Kind(StrEnum):
    survey = "survey"
    point_process = "point_process"
    prey = "prey"
    dynamics = "dynamics"


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write.")],
    kind: Annotated[Kind, typer.Option("--kind", help="The others are joint models.")] = Kind.survey,
) -> None:
    """Write a simulated coastal survey to try densurf on.

    DIR gets the survey's tables, run.toml with a model for each spatial basis, truth.json with the true
    abundance, and in raw/ the GPS fixes and sightings that the tables could be made from.
    """
    from densurf.cli.example.files import example_files
    from densurf.cli.example.joint_files import joint_files
    from densurf.workflow.new_files import write_new

    files = example_files() if kind == Kind.survey else joint_files(kind.value)
    write_new({folder / name: text for name, text in files.items()})
    say(
        f"Wrote a simulated survey to {folder}. Its true abundance is in truth.json. To estimate it:",
        command_line("run", folder / "run.toml", "--out", folder / "results"),
    )
