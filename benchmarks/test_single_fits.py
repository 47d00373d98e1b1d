"""Cold fits on one core: building the term, the search, the corrected total, its SE and the checks."""

import time

import pytest

import densurf
from benchmarks.peers.tmb import refit_in_tmb
from benchmarks.test_bootstraps import BASES
from tests.beluga import beluga_fit
from tests.requirements import needs_program

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")


@pytest.mark.parametrize(("year", "name"), BASES)
def test_beluga(benchmark, figures, reference_data, year, name):
    benchmark.pedantic(beluga_fit.__wrapped__, (reference_data, year, name), rounds=2, warmup_rounds=1)
    figures["seconds"] = benchmark.stats["min"]


def test_hooded_seals_against_tmb(benchmark, figures, row, reference_data):
    needs_program("Rscript")
    folder = reference_data / "seals"
    survey = densurf.read_survey(
        folder / "photos.csv", grid=folder / "grid.csv", transect="plot", response="hooded", units="km"
    )

    def fit_on(max_edge):
        return densurf.fit(survey, densurf.SPDE(max_edge=max_edge), family="poisson", formula="x + y")

    fit_on(1.5)
    began = time.perf_counter()
    fit = benchmark.pedantic(fit_on, (1.06,))
    figures["seconds"], figures["nodes"] = time.perf_counter() - began, fit.problem.model.latent
    peer = refit_in_tmb(fit, standard_errors=True)
    figures["TMB seconds"], figures["ratio"] = peer["base_seconds"], peer["base_seconds"] / figures["seconds"]
    assert [fit.abundance().abundance, fit.abundance().se] == pytest.approx(peer["base"], rel=2e-3)
    cells = f"{figures['seconds']:.1f} s", f"TMB, {peer['base_seconds']:.1f} s", f"{figures['ratio']:.0f}"
    row("runs", "Hooded seals on 7,000 nodes", *cells)
