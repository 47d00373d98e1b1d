"""How time and memory grow. Each size runs in a process of its own, so that its peak memory is its own."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest

import densurf
from benchmarks.memory import peak_megabytes
from tests.beluga import beluga_fit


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


@pytest.mark.parametrize("segments", [1000, 10_000, 100_000])
def test_segments(benchmark, figures, segments):
    figures.update(benchmark.pedantic(apart, (one_fit, segments, 30, densurf.SPDE(max_edge=8))))


@pytest.mark.parametrize("max_edge", [6, 3, 1.5, 0.75])
def test_nodes(benchmark, figures, max_edge):
    figures.update(benchmark.pedantic(apart, (one_fit, 5000, 30, densurf.SPDE(max_edge=max_edge))))


@pytest.mark.parametrize("side", [316, 1000])
@pytest.mark.parametrize(
    "term", [densurf.SPDE(max_edge=8), densurf.ThinPlate(k=100)], ids=["spde", "thin_plate"]
)
def test_cells(benchmark, figures, term, side):
    figures.update(benchmark.pedantic(apart, (one_fit, 1000, side, term)), cells=side**2)


@pytest.mark.parametrize("replicates", [1000, 10_000, 100_000])
def test_replicates(benchmark, figures, reference_data, replicates):
    figures.update(benchmark.pedantic(apart, (one_bootstrap, reference_data, "spde", replicates)))
