"""The command's start-up, and whole runs."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

COMMAND = str(Path(sys.executable).with_name("densurf"))


def command(*arguments, **environment):
    """What the command prints, and its peak memory in MB."""
    process = subprocess.Popen(
        [COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, env=os.environ | environment, text=True
    )
    with process:
        printed, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    assert status == 0
    return printed, usage.ru_maxrss / 2**10


def test_help(benchmark, figures):
    benchmark.pedantic(command, ("--help",), rounds=10)
    figures["seconds"] = benchmark.stats["median"]


def test_the_example_first_and_again(benchmark, figures, tmp_path):
    command("example", tmp_path)
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    arguments = ("run", tmp_path / "run.toml", "--out", tmp_path / "out")
    runs = []
    benchmark.pedantic(lambda: runs.append(command(*arguments, **cache)[0]), rounds=2)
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
    figures["peak MB"] = benchmark.pedantic(command, arguments)[1]
    figures["seconds"] = benchmark.stats["min"]
