"""The arguments and options that subcommands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

File = Annotated[Path, Argument(metavar="FILE", help="The run file.", show_default=False)]
Out = Annotated[Path, Option("--out", metavar="DIR", help="The folder for the results.", show_default=False)]
Models = Annotated[str | None, Option("--models", metavar="A,B", help="Only these of the file's models.")]
Threads = Annotated[
    int | None, Option("--threads", metavar="N", min=1, help="Cores to use. The default is all.")
]
Backend = Annotated[str, Option("--backend", metavar="NAME", help="cpu, jax or cupy.")]
Scheduler = Annotated[
    str | None,
    Option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, whose workers fit the replicates."),
]


def names_in(option: str | None) -> list[str] | None:
    """The names in an option such as `--models a,b`."""
    return None if option is None else [name.strip() for name in option.split(",")]
