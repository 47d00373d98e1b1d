"""Replicates a second on the beluga surveys, beside the R peers in the same run."""

import time
from dataclasses import replace

import numpy as np
import pytest

import densurf
from benchmarks.manual import rounded
from benchmarks.peers.tmb import refit_in_tmb, run_r
from densurf.inference.bootstrap.schemes import NewCounts
from densurf.inference.bootstrap.transects import Reweighted
from tests.beluga import beluga_fit
from tests.requirements import needs_program

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")

BASES = [(2022, "spde"), (2022, "barrier"), (2017, "thin_plate"), (2017, "tensor"), (2017, "soap")]
PEER_RUNS = {"spde": (100, 3)}
NAMES = {
    "spde": "SPDE",
    "thin_plate": "Thin plate",
    "tensor": "Tensor",
    "soap": "Soap",
    "new_field": "parametric with a new field",
    "transect": "transects",
}
KINDS = {
    "parametric": ({"kind": "parametric"}, lambda fit: NewCounts(fit, 1, False)),
    "new_field": ({"kind": "parametric", "new_field": True}, lambda fit: NewCounts(fit, 1, True)),
    "transect": ({"kind": "nonparametric"}, lambda fit: Reweighted(fit, "nonparametric", 0, 1)),
}


def best_of(rounds, fit, replicates, **options):
    """The quickest of some runs, with its `seconds` by the wall clock, up to its summary."""

    def timed():
        began = time.perf_counter()
        run = densurf.bootstrap(fit, replicates, **{"threads": 1, **options})
        run.summary()
        return replace(run, seconds=time.perf_counter() - began)

    return min((timed() for _ in range(rounds)), key=lambda run: run.seconds)


def record(benchmark, figures, fit, replicates, rounds=3, **options):
    found = benchmark.pedantic(best_of, (rounds, fit, replicates), options)
    figures["ms"] = 1e3 * found.seconds / replicates
    figures["converged"] = f"{found.converged.sum()}/{replicates}"
    figures["evaluations"] = float(found.arrays["evaluations"].mean())
    return found


@pytest.mark.parametrize(("year", "name"), BASES)
def test_detection(benchmark, figures, row, measured_figure, reference_data, year, name):
    fit = beluga_fit(reference_data, year, name)
    figures["ms at 500"] = 2 * best_of(3, fit, 500).seconds
    replicates = 5000 if year == 2022 else 2000
    record(benchmark, figures, fit, replicates)
    figures["extra ms"] = (replicates * figures["ms"] - 500 * figures["ms at 500"]) / (replicates - 500)
    if name != "barrier":
        needs_program("Rscript")
        script, (count, rounds) = (
            reference_data.parent / "peers" / "bootstrap.R",
            PEER_RUNS.get(name, (20, 1)),
        )
        peer = min(
            (run_r(script, name, count) for _ in range(rounds)), key=lambda run: run["seconds_per_replicate"]
        )
        figures[f"{peer['peer']} ms"] = theirs = 1e3 * peer["seconds_per_replicate"]
        figures["ratio at 500"], figures["ratio"] = (
            theirs / figures["ms at 500"],
            theirs / figures["extra ms"],
        )
        beside = f"{peer['peer']}, {rounded(theirs)}"
        ratio = f"{figures['ratio']:.0f} ({figures['ratio at 500']:.0f})"
        row("bootstraps", f"{NAMES[name]}, detection", rounded(figures["extra ms"], 2), beside, ratio)
        if name == "spde":
            measured_figure("detection-speed", f"{figures['ratio']:.0f}")


@pytest.mark.parametrize("kind", KINDS)
def test_new_data_against_tmb(benchmark, figures, row, measured_figure, reference_data, kind):
    needs_program("Rscript")
    fit, (options, scheme) = beluga_fit(reference_data, 2022, "spde"), KINDS[kind]
    found = record(benchmark, figures, fit, 2048, **options)
    peers = (refit_in_tmb(fit, scheme(fit)(range(60)).batch) for _ in range(3))
    peer = min(peers, key=lambda run: run["seconds"])
    figures["TMB ms"] = 1e3 * peer["seconds"] / 60
    figures["ratio"] = figures["TMB ms"] / figures["ms"]
    differences = np.abs(found.replicates["abundance"][:60] / np.array(peer["abundance"], dtype=float) - 1)
    figures["within 0.01% of TMB"] = f"{np.sum(differences < 1e-4)}/60"
    assert np.mean(differences < 1e-3) > 0.9, "The two do not solve the same problem."
    cells = rounded(figures["ms"], 2), f"TMB, {rounded(figures['TMB ms'])}", round(figures["ratio"])
    row("bootstraps", f"SPDE, {NAMES.get(kind, kind)}", *cells)
    if kind == "transect":
        measured_figure("transect-speed", f"{figures['ratio']:.0f}")


@pytest.mark.parametrize("kind", ["parametric", "transect"])
@pytest.mark.parametrize(("year", "name"), BASES[1:])
def test_new_data(benchmark, figures, reference_data, year, name, kind):
    record(benchmark, figures, beluga_fit(reference_data, year, name), 200, rounds=1, **KINDS[kind][0])


@pytest.mark.parametrize(
    ("year", "name", "kind", "replicates"),
    [
        (2022, "spde", "detection", 10_000),
        (2022, "spde", "parametric", 4096),
        (2017, "thin_plate", "detection", 2000),
    ],
)
def test_two_cores(benchmark, figures, row, reference_data, year, name, kind, replicates):
    fit = beluga_fit(reference_data, year, name)

    def in_turn():
        """So that both meet the same machine."""
        return [[best_of(1, fit, replicates, kind=kind, threads=n).seconds for n in (1, 2)] for _ in range(4)]

    one, two = np.min(benchmark.pedantic(in_turn), axis=0)
    figures.update({"seconds on one": one, "seconds on two": two, "speed-up": one / two})
    row("two cores", f"{NAMES[name]}, {replicates:,} {kind} replicates", f"{figures['speed-up']:.2f}")
