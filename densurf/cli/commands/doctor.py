"""`densurf doctor`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from densurf._support.errors import BackendError, InputError
from densurf._support.terminal import say, working

Only = Annotated[str | None, Option("--backend", metavar="NAME", help="Only this one: cpu, jax or cupy.")]
Benchmark = Annotated[
    bool, Option("--benchmark", help="Time small, dense and large models, and write a file to send back.")
]
Out = Annotated[
    Path | None,
    Option("--out", metavar="FILE", help="The benchmark's file. By default densurf-benchmark.json."),
]

_HEADER = ("backend", "device", "model", "status", "difference", "fit (s)", "refits/s")


def command(backend: Only = None, benchmark: Benchmark = False, out: Out = None) -> None:
    """List the backends and devices, check each against the CPU, and time it.

    The exit status is 2 if a backend fails or gives other answers, or if the one asked for cannot run.
    """
    import sys

    from densurf._support.reporting import text_table
    from densurf.cli.doctor import doctor

    if benchmark:
        _benchmark(backend, out or Path("densurf-benchmark.json"))
        return
    if out is not None:
        raise InputError("--out names the file of --benchmark. Give both, or neither.")
    with working("Fitting two small models on each backend", shown=sys.stderr.isatty()):
        found = doctor(backend)
    rows = found.drop(columns="problem").astype(object).where(found.notna(), "").itertuples(index=False)
    say(*(line.rstrip() for line in text_table(_HEADER, rows)))
    fatal = found["status"].isin(["failed", "wrong", *(["unavailable"] if backend else [])])
    say(*(f"\n{problem}" for problem in found["problem"][~fatal] if problem))
    if fatal.any():
        raise BackendError("\n".join(found["problem"][fatal]))


def _benchmark(backend: str | None, file: Path) -> None:
    import sys

    from densurf._support.reporting import text_table
    from densurf.cli.benchmark import write_benchmark

    with working("Timing three models on each backend, which takes minutes", shown=sys.stderr.isatty()):
        rows = write_benchmark(file, backend)
    keys = ("backend", "device", "model", "status", "difference", "refits_per_second")
    table = text_table((*keys[:-1], "refits/s"), [[row.get(key, "") for key in keys] for row in rows])
    say(*(line.rstrip() for line in table), f"\nWrote {file}. It names no person, machine or survey.")
    fatal = ["failed", "wrong", *(["unavailable"] if backend else [])]
    if problems := [row["problem"] for row in rows if row["status"] in fatal]:
        raise BackendError("\n".join(problems))
