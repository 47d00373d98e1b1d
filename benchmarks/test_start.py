"""The command's start-up, and whole runs."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

COMMAND = str(Path(sys.executable).with_name("densurf"))
MEASURED = """
import atexit
from benchmarks.memory import peak_megabytes
from densurf.cli.main import main
atexit.register(lambda: print(peak_megabytes()))
main()
"""


def command(*arguments, program=(COMMAND,), **environment):
    return subprocess.check_output([*program, *map(str, arguments)], env=os.environ | environment, text=True)


def test_help(benchmark, figures):
    benchmark.pedantic(command, ("--help",), rounds=10)
    figures["seconds"] = benchmark.stats["median"]


def test_the_example_first_and_again(benchmark, figures, tmp_path):
    command("example", tmp_path)
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    arguments = ("run", tmp_path / "run.toml", "--out", tmp_path / "out")
    runs = []
    benchmark.pedantic(lambda: runs.append(command(*arguments, **cache)), rounds=2)
    figures["first seconds"], figures["second seconds"] = benchmark.stats["data"]
    figures["compiled first"], figures["compiled again"] = (run.count("data saved to") for run in runs)
    assert figures["compiled first"] > figures["compiled again"] == 0


@pytest.mark.parametrize("replicates", [500, 5000])
@pytest.mark.parametrize("year", [2017, 2022])
def test_a_beluga_run(benchmark, figures, reference_data, tmp_path, year, replicates):
    arguments = (
        "run",
        reference_data / "beluga" / f"{year}.toml",
        "--out",
        tmp_path,
        "--replicates",
        replicates,
    )
    printed = benchmark.pedantic(command, arguments, {"program": (sys.executable, "-c", MEASURED)})
    figures["peak MB"] = float(printed.split()[-1])
    figures["seconds"] = benchmark.stats["min"]
