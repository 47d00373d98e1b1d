"""Trawl surveys of production size, beside release 0.1.0."""

import json
import shutil
import time

import numpy as np
import pandas as pd
import pytest

import densurf
from benchmarks.manual import rounded
from benchmarks.release import command, script
from densurf.engine.model import Batch
from densurf.engine.verification import verify
from densurf.model.approximation import Approximation
from densurf.model.duration import fit_seconds
from densurf.model.fitting import fit_problem
from densurf.model.optimum import Optimum
from densurf.workflow.plan import Plan

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")

COARSER_EDGE = 40
"""It gives about half of the nodes."""

COLD_FIT = """
import sys, time, tomllib, densurf
from pathlib import Path
folder = Path(sys.argv[1])
survey = densurf.read_survey(
    folder / "hauls.csv", grid=folder / "grid.csv", transect="plot", response="catch", units="km"
)
def seconds():
    began = time.process_time()
    field = densurf.SPDE(nodes=folder / "nodes.csv", triangles=folder / "triangles.csv")
    densurf.fit(survey, field, densurf.OverTime(term=field, time="year"), formula="0 + factor(year)")
    return time.process_time() - began
print(min(seconds() for _ in range(3)))
"""


def without_diagnostics(source, folder):
    shutil.copytree(source, folder, copy_function=shutil.copyfile)
    folder.chmod(0o700)
    file = folder / "run.toml"
    file.write_text(file.read_text() + "\n[diagnostics]\nsimulations = 0\n")
    return file


def run(file, threads=1, **options):
    return command("run", file, "--out", file.parent / "out", "--threads", threads, **options)


@pytest.fixture
def large(reference_data, tmp_path):
    return without_diagnostics(reference_data / "trawl" / "large", tmp_path / "large")


@pytest.fixture
def compiled(reference_data, tmp_path):
    """Runs four of the years, so that compilation is not timed."""
    file = without_diagnostics(reference_data / "trawl" / "large", tmp_path / "few")
    pd.read_csv(file.parent / "hauls.csv").query("year < 2005").to_csv(file.parent / "hauls.csv", index=False)
    return lambda threads=1, **options: run(file, threads, **options)


def test_the_large_run(benchmark, figures, row, reference_data, large, compiled):
    compiled(2)
    timed = benchmark.pedantic(run, (large,))
    figures.update({"seconds": timed.seconds, "CPU seconds": timed.cpu_seconds, "peak MB": timed.last})
    found = json.loads((large.parent / "out" / "summary.json").read_text())["models"]["ar1"]
    truth = json.loads((reference_data / "trawl" / "reference.json").read_text())["large"]["ar1"]
    assert found["log_likelihood"] == pytest.approx(truth["log_likelihood"], abs=0.01)
    for key, tolerance in [("abundance", 1e-3), ("se", 1e-2)]:
        errors = [abs(found["times"][year][key] / own[key] - 1) for year, own in truth["times"].items()]
        figures[f"largest error in {key}"] = max(errors)
        assert max(errors) < tolerance
    figures["speed-up on two cores"] = timed.seconds / run(large, 2).seconds
    row("two cores", "The large trawl run", f"{figures['speed-up on two cores']:.2f}")


def test_the_release_on_the_large_run(benchmark, figures, row, large, compiled):
    compiled(release=True)
    compiled()
    theirs = benchmark.pedantic(run, (large,), {"release": True})
    figures.update({"CPU seconds": theirs.cpu_seconds, "peak MB": theirs.last})
    ours = run(large)
    figures["ratio"] = theirs.cpu_seconds / ours.cpu_seconds
    cells = (f"{timed.cpu_seconds:.0f} s, {timed.last:,.0f} MB" for timed in (ours, theirs))
    row("large models", "The whole run, without diagnostics", *cells)


def timed_fit(problem, **options):
    began = time.process_time()
    return fit_problem(problem, **options), time.process_time() - began


@pytest.mark.parametrize("mesh", ["own", "coarser"])
def test_doubling_the_years(benchmark, figures, row, large, mesh):
    """The first 10 years, all 20, and those followed by themselves in reverse."""
    if mesh == "coarser":
        files = 'nodes = "nodes.csv", triangles = "triangles.csv"'
        large.write_text(large.read_text().replace(files, f"max_edge = {COARSER_EDGE}"))
    hauls = pd.read_csv(large.parent / "hauls.csv")
    hauls = pd.concat([hauls, hauls.assign(year=2 * hauls["year"].max() + 1 - hauls["year"])])

    def problem(years):
        hauls[hauls["year"] < hauls["year"].min() + years].to_csv(large.parent / "hauls.csv", index=False)
        return Plan.of(large).problems["ar1"]

    benchmark.pedantic(fit_problem, (problem(4),))
    for years in (10, 20, 40):
        own = problem(years)
        figures[f"{years} years, expected"] = fit_seconds(own)
        figures[f"{years} years"] = timed_fit(own)[1]
    figures["nodes"] = own.model.latent // 41
    seconds = ", ".join(rounded(figures[f"{years} years"], 2) for years in (10, 20, 40))
    row(
        "large models",
        f"Fits to 10, 20 and 40 years, on its {mesh} mesh",
        f"{seconds} s ({figures['nodes']} nodes)",
        "",
    )


def test_diagnostics_and_an_earlier_start(benchmark, figures, row, large):
    whole = Plan.of(large).problems["ar1"]
    hauls = pd.read_csv(large.parent / "hauls.csv")
    hauls[hauls["year"] < hauls["year"].max()].to_csv(large.parent / "hauls.csv", index=False)
    earlier, figures["19 years from cold"] = timed_fit(Plan.of(large).problems["ar1"])
    fit, figures["20 years from those"] = timed_fit(whole, start=earlier)
    benchmark.pedantic(densurf.diagnose, (fit,))
    figures["diagnostics"] = benchmark.stats["min"]
    row("large models", "Its diagnostics", f"{figures['diagnostics']:.0f} s", "")


def test_cod_refits(benchmark, figures, row, reference_data, count=100):
    """Each is fitted from the base fit, verified, and given its yearly totals with their standard errors."""
    folder = reference_data / "trawl" / "pcod"
    fit = fit_problem(Plan.of(folder / "run.toml", ["independent"]).problems["independent"])
    problem, rng = fit.problem, np.random.default_rng(1)
    eta, theta = fit.optimum.eta(problem), fit.optimum.family_theta(problem)
    responses = np.array([problem.family.sample(rng, eta, theta) for _ in range(count)])
    batch = Batch(responses, problem.batch.offset, problem.batch.weights)

    def refit():
        solver = problem.solver()
        ends = solver.solve(batch, fit.approximation().warm_start(count))
        for member in range(count):
            own = slice(member, member + 1)
            minimum = verify(solver, batch, ends, own)
            approximation = Approximation(solver, batch[own], Optimum.of(minimum), minimum.slopes)
            assert np.all(np.diagonal(approximation.total_covariances(problem.grid.shares)[1]) > 0)
        return ends

    began = time.process_time()
    figures["evaluations"] = float(benchmark.pedantic(refit).evaluations.mean())
    figures["seconds a refit"] = (time.process_time() - began) / count
    figures["the release's cold fit"] = cold = script(COLD_FIT, folder, release=True).last
    figures["ratio"] = figures["the release's cold fit"] / figures["seconds a refit"]
    cells = f"{figures['seconds a refit']:.2f} s", f"{cold:.2f} s from cold"
    row("large models", "Pacific cod: one of 100 refits, with yearly totals and SEs", *cells)


@pytest.mark.parametrize("run_file", ["beluga/2017.toml", "trawl/pcod/run.toml", "trawl/dogfish/run.toml"])
def test_the_expected_times(benchmark, figures, reference_data, run_file):
    """Each model's seconds, as `densurf check` expects them and as they are."""
    benchmark.pedantic(lambda: list(map(fit_problem, Plan.of(reference_data / run_file).problems.values())))
    for name, problem in Plan.of(reference_data / run_file).problems.items():
        figures[name] = f"{fit_seconds(problem):.2g} and {timed_fit(problem)[1]:.2g}"
