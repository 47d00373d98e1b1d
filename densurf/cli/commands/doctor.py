"""`densurf doctor`."""

from typing import Annotated

from typer import Option

from densurf._support.errors import BackendError
from densurf._support.terminal import say, working

Only = Annotated[str | None, Option("--backend", metavar="NAME", help="Only this one: cpu, jax or cupy.")]

_HEADER = ("backend", "device", "model", "status", "difference", "fit (s)", "refits/s")


def command(backend: Only = None) -> None:
    """List the backends and devices, check each against the CPU, and time it.

    The exit status is 2 if a backend fails or gives other answers, or if the one asked for cannot run.
    """
    import sys

    from densurf._support.reporting import text_table
    from densurf.cli.doctor import doctor

    with working("Fitting two small models on each backend", shown=sys.stderr.isatty()):
        found = doctor(backend)
    rows = found.drop(columns="problem").astype(object).where(found.notna(), "").itertuples(index=False)
    say(*(line.rstrip() for line in text_table(_HEADER, rows)))
    fatal = found["status"].isin(["failed", "wrong", *(["unavailable"] if backend else [])])
    say(*(f"\n{problem}" for problem in found["problem"][~fatal] if problem))
    if fatal.any():
        raise BackendError("\n".join(found["problem"][fatal]))
