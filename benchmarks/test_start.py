"""The command's start-up, and whole runs beside release 0.1.0's."""

import pytest

from benchmarks.release import command


def beside_the_release(ours, theirs):
    return f"{ours.seconds:.0f} s", f"0.1.0, {theirs.seconds:.0f} s", f"{theirs.seconds / ours.seconds:.2f}"


def test_help(benchmark, figures):
    benchmark.pedantic(command, ("--help",), rounds=10)
    figures["seconds"] = benchmark.stats["median"]


@pytest.mark.parametrize("threads", [1, 2])
def test_the_example_first_and_again(benchmark, figures, row, tmp_path, threads):
    def run(release):
        folder = tmp_path / ("release" if release else "now")
        if not folder.exists():
            command("example", folder, release=release)
        cache = {"NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_DEBUG_CACHE": "1"}
        arguments = ("run", folder / "run.toml", "--out", folder / "out", "--threads", threads)
        return command(*arguments, release=release, **cache)

    first, second = benchmark.pedantic(run, (False,)), run(False)
    theirs = run(True)
    figures["first seconds"], figures["second seconds"] = first.seconds, second.seconds
    figures["share of the release's first"] = first.seconds / theirs.seconds
    figures["of its CPU time"] = first.cpu_seconds / theirs.cpu_seconds
    assert first.printed.count("data saved to") > second.printed.count("data saved to") == 0
    if threads == 1:
        row("runs", "The example's first run, which compiles the kernels", *beside_the_release(first, theirs))


@pytest.mark.parametrize("replicates", [500, 5000])
@pytest.mark.parametrize("year", [2017, 2022])
def test_a_beluga_run(benchmark, figures, row, reference_data, tmp_path, year, replicates):
    def run(replicates, release=False):
        file, out = reference_data / "beluga" / f"{year}.toml", tmp_path / str(release)
        return command("run", file, "--out", out, "--replicates", replicates, "--threads", 1, release=release)

    run(20)  # So that compilation is not timed.
    timed = benchmark.pedantic(run, (replicates,))
    figures["seconds"], figures["peak MB"] = timed.seconds, timed.last
    if replicates == 500:
        run(20, release=True)
        theirs = run(replicates, release=True)
        figures["times the release's"] = timed.seconds / theirs.seconds
        figures["times its CPU time"] = timed.cpu_seconds / theirs.cpu_seconds
        row("runs", f"The {year} beluga run", *beside_the_release(timed, theirs))
