"""How time and memory grow. Each size runs in a process of its own, so that its peak memory is its own."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest

import densurf
from benchmarks.manual import rounded
from benchmarks.memory import peak_megabytes
from tests.beluga import beluga_fit

TERMS = {"SPDE": densurf.SPDE(max_edge=8), "thin plate of k = 100": densurf.ThinPlate(k=100)}


def measured(job, *arguments):
    warnings.simplefilter("ignore", densurf.DensurfWarning)
    work = job(*arguments)
    began = time.perf_counter()
    found = work()
    return {"seconds": time.perf_counter() - began, "peak MB": peak_megabytes(), **found}


def apart(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, *arguments).result()


def waves(segments, side):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.uniform(0, 100, (segments, 2)), columns=["x", "y"]).assign(area=1.0)
    table["count"] = rng.poisson(np.exp(np.sin(table["x"] / 7) + np.cos(table["y"] / 11)))
    centres = (np.arange(side) + 0.5) * 100 / side
    grid = pd.DataFrame(
        {"x": np.repeat(centres, side), "y": np.tile(centres, side), "area": (100 / side) ** 2}
    )
    return densurf.read_survey(table, grid=grid, transect="plot", response="count", units="km")


def one_fit(segments, side, term):
    survey = waves(segments, side)
    for max_edge in (20, 3):  # Small and large meshes have their own kernels, whose compilation is not timed.
        densurf.fit(waves(300, 10), densurf.SPDE(max_edge=max_edge), family="poisson")
    return lambda: {"latent": densurf.fit(survey, term, family="poisson").problem.model.latent}


def one_bootstrap(data, name, replicates):
    fit = beluga_fit(data, 2022, name)
    return lambda: {"converged": int(densurf.bootstrap(fit, replicates, threads=1).converged.sum())}


@pytest.fixture
def growth(benchmark, figures, row):
    """Measures `jobs`, each a size and the arguments of `apart`. A size of None is the latent values."""

    def measure(name, jobs):
        found = benchmark.pedantic(lambda: [apart(*job) for _, job in jobs])
        sizes = [size or each["latent"] for (size, _), each in zip(jobs, found, strict=True)]
        figures.update({str(size): each for size, each in zip(sizes, found, strict=True)})
        seconds = "; ".join(rounded(each["seconds"], 2) for each in found)
        row("growth", name, "; ".join(f"{size:,}" for size in sizes), seconds, f"{found[-1]['peak MB']:,.0f}")

    return measure


def test_segments(growth):
    jobs = [(count, (one_fit, count, 30, densurf.SPDE(max_edge=8))) for count in (1000, 10_000, 100_000)]
    growth("Segments, in an SPDE fit", jobs)


def test_nodes(growth):
    jobs = [(None, (one_fit, 5000, 30, densurf.SPDE(max_edge=edge))) for edge in (6, 1.5, 0.75)]
    growth("Nodes, with 5,000 segments", jobs)


@pytest.mark.parametrize("name", TERMS)
def test_cells(growth, name):
    growth(f"Cells, {name}", [(side**2, (one_fit, 1000, side, TERMS[name])) for side in (300, 1000)])


def test_replicates(growth, reference_data):
    jobs = [(count, (one_bootstrap, reference_data, "spde", count)) for count in (1000, 100_000)]
    growth("Detection replicates, SPDE", jobs)
