"""`densurf run` as a process: its exit statuses, and what it leaves when it is stopped."""

import json
import re
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf._support.errors import ConvergenceError
from densurf._support.storage import read_state
from densurf.cli.example.files import example_files
from densurf.model.fitting import fit_problem
from tests.cli.harness import (
    DETECTION,
    FLAT,
    QUICK,
    SURVEY,
    contents,
    invoke,
    refusal,
    run,
    summary_in,
    write_example,
)
from tests.jobs.jobs import wait_until
from tests.requirements import needs

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
LONG = QUICK + "[bootstrap]\nreplicates = 400\n"
# The run waits for ever once it has some replicates, so that a signal lands in mid-run on any machine.
STALLING = """
import signal, time
from densurf.jobs import checkpoint
from densurf.jobs import runner
from densurf.cli.main import main
checkpoint.SAVE_SECONDS, record = 0.05, runner.JobRunner.record
def stalling(self, *batch):
    record(self, *batch)
    while self.done.sum() > 60:
        time.sleep(0.05)
runner.JobRunner.record = stalling
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs inherit it ignored.
main()
"""


def kept(out):
    with suppress(densurf.InputError):
        return int(read_state(out / "checkpoints" / "smooth.h5", kind="checkpoint")["done"].sum())
    return 0


def test_help_imports_no_numerical_library():
    code = "import sys\nfrom densurf.cli.main import application\napplication()\nprint(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"numpy", "pandas", "pydantic", "matplotlib"} & set(modules)
    assert invoke("--version").stdout == f"densurf {densurf.__version__}\n"


@pytest.mark.slow
def test_the_example_covers_its_truth_without_a_warning(tmp_path, brief_report):
    invoke("example", tmp_path)
    result = invoke("run", tmp_path / "run.toml", "--out", tmp_path / "out", "--replicates", 16)
    summary, truth = summary_in(tmp_path / "out"), json.loads((tmp_path / "truth.json").read_text())
    assert list(summary["models"]) == ["spde", "barrier", "thin_plate", "tensor", "soap"]
    assert summary["warnings"] == [] and "Warning" not in result.output
    for section in (*summary["models"].values(), summary["ensemble"], summary["design_based"]):
        assert section["interval"][0] < truth["abundance"] < section["interval"][1]
        assert f"{section['abundance']:,.0f}" in result.stdout


def test_the_raw_files_give_the_example_s_tables(tmp_path):
    write_example(tmp_path)
    segments = densurf.cut_segments(tmp_path / "raw/gps.csv", length=5, units="km")
    sightings = densurf.assign_sightings(tmp_path / "raw/sightings.csv", segments)
    grid = densurf.make_grid(tmp_path / "raw/water.geojson", spacing=10, like=segments)
    for made, name, column in ((segments, "segments.csv", "Effort"), (grid, "grid.csv", "area")):
        assert made[column].sum() == pytest.approx(pd.read_csv(tmp_path / name)[column].sum(), rel=1e-3)
    np.testing.assert_allclose(
        sightings["distance"], pd.read_csv(tmp_path / "observations.csv")["distance"], atol=2e-3
    )


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
def test_other_draws_of_the_example_cover_their_truths(tmp_path):
    outcomes, skipped = [], "[diagnostics]\nsimulations = 0\n[bootstrap]"
    for seed in range(2, 42):
        for name, text in example_files(seed).items():
            (tmp_path / name.replace("/", "_")).write_text(text.replace("[bootstrap]", skipped))
        estimate = (
            densurf.run(tmp_path / "run.toml", models=["spde"], replicates=0).models["spde"].abundance()
        )
        truth = json.loads((tmp_path / "truth.json").read_text())["abundance"]
        outcomes.append((estimate.abundance / truth, estimate.interval[0] < truth < estimate.interval[1]))
    ratio, coverage = np.mean(outcomes, axis=0)
    print(f"estimate / truth {ratio:.3f}, coverage {coverage:.2f}")
    assert ratio == pytest.approx(1, abs=0.04) and coverage >= 0.85


def test_a_model_that_fails_is_reported_and_the_others_are_saved(tmp_path, monkeypatch, brief_report):
    def failing(problem, *more):
        if problem.predictor.terms:
            raise ConvergenceError("The model did not converge: it was told not to.")
        return fit_problem(problem, *more)

    monkeypatch.setattr("densurf.workflow.run.fit_problem", failing)
    file, out = write_example(tmp_path, QUICK + FLAT + '[models.depth]\nformula = "depth"'), tmp_path / "out"
    summary = run(file, out, status=1)
    assert {name: model["converged"] for name, model in summary["models"].items()} == {
        "smooth": False,
        "flat": True,
        "depth": True,
    }
    assert summary["models"]["smooth"]["abundance"] is None
    assert summary["ensemble"]["weights"] == {"flat": 0.5, "depth": 0.5}
    assert "smooth: The model did not converge: it was told not to." in summary["warnings"]
    assert any("ensemble lacks smooth" in warning for warning in summary["warnings"])
    assert list(densurf.load(out).failures) == ["smooth"]
    before = contents(out)
    assert "left as they were" in invoke("run", file, "--out", out, "--models", "smooth", status=1).stderr
    assert contents(out) == before


def test_a_later_run_leaves_no_file_of_an_earlier_one(tmp_path, brief_report):
    file, out = write_example(tmp_path, SURVEY + DETECTION + FLAT), tmp_path / "out"
    run(file, out, "--replicates", 4)
    before = contents(out)
    assert "There is no backend" in refusal("run", file, "--out", out, "--backend", "tpu")
    assert contents(out) == before
    file.write_text(SURVEY + DETECTION)
    run(file, out)
    assert set(before) - set(contents(out)) == {"cells.csv"}


def test_an_input_is_never_replaced_by_a_result(tmp_path):
    file = write_example(tmp_path, QUICK.replace("grid.csv", "cells.csv"))
    (tmp_path / "grid.csv").rename(tmp_path / "cells.csv")
    assert "cells.csv is an input of this run" in refusal("run", file, "--out", tmp_path)


def test_users_text_stays_text(tmp_path, brief_report):
    file = write_example(tmp_path, f'title = "[red]\\u001b[2J"\n{SURVEY}{DETECTION}[models."../[/b]\\u0007"]')
    output = invoke("run", file, "--out", tmp_path / "out", "--replicates", 4).output
    assert "[red]" in output and "../[/b]" in output
    assert "\x1b[2J" not in output and "\x07" not in output


@pytest.mark.slow
@posix
@pytest.mark.parametrize(("stop", "status"), [("SIGKILL", -9), ("SIGINT", 130), ("SIGTERM", 130)])
def test_a_stopped_run_resumes_to_the_same_result(tmp_path, brief_report, stop, status):
    file, out = write_example(tmp_path, LONG), tmp_path / "out"
    whole = run(file, out, "--threads", 1)["models"]["smooth"]
    earlier = contents(out)
    command = [sys.executable, "-c", STALLING, "run", file, "--out", out]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_until(lambda: kept(out) > 60)
            assert "Another densurf run is writing" in refusal("run", file, "--out", out)
            process.send_signal(getattr(signal, stop))
            messages = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == status and "Traceback" not in messages
    assert earlier.items() <= contents(out).items()
    count = kept(out)
    if stop == "SIGKILL":
        (tmp_path / "other.toml").write_text(LONG.replace("k = 20", "k = 21"))
        assert "checkpoint of another run" in refusal("run", tmp_path / "other.toml", "--out", out)
    else:
        assert f"{count} of 400 replicates are kept" in messages
    assert f"kept {count} of 400" in invoke("run", file, "--out", out).stderr
    resumed = summary_in(out)["models"]["smooth"]
    assert (resumed["bootstrap"]["resumed"], resumed["interval"]) == (count, whole["interval"])
    assert contents(out).keys() == earlier.keys()


@posix
def test_a_disk_that_fills_leaves_the_earlier_results(tmp_path, brief_report):
    import resource

    file, out = write_example(tmp_path, SURVEY + DETECTION + FLAT), tmp_path / "out"
    run(file, out)
    earlier, limits = contents(out), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier["results.h5"]) // 2, limits[1]))
    try:
        message = refusal("run", file, "--out", out)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "another disk" in message and ".densurf" not in message
    assert contents(out) == earlier


@pytest.mark.slow
def test_a_scheduler_s_workers_give_the_same_result(tmp_path, brief_report):
    needs("distributed")
    from tests.jobs.loopback import Loopback

    file = write_example(tmp_path, LONG)
    with Loopback(tmp_path) as cluster:
        cluster.worker()
        here = run(file, tmp_path / "here")["models"]["smooth"]
        there = run(file, tmp_path / "there", "--scheduler", cluster.address)["models"]["smooth"]
    assert there["interval"] == here["interval"]


def test_a_run_starts_from_earlier_results_and_shows_its_steps(tmp_path):
    file = write_example(tmp_path, QUICK)
    cold = invoke("run", file, "--out", tmp_path / "first")
    warm = invoke("run", file, "--out", tmp_path / "again", "--start", tmp_path / "first")
    steps = [int(re.search(r"fit, step (\d+), gradient", shown.stderr)[1]) for shown in (cold, warm)]
    assert steps[1] < steps[0]
    first = densurf.load(tmp_path / "first")
    for name, fit in densurf.load(tmp_path / "again").fits.items():
        assert fit.abundance().abundance == pytest.approx(first.fits[name].abundance().abundance, rel=1e-6)
