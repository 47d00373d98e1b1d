"""1,000 surveys with the 2017 beluga effort, beside a warm-started TMB loop over the first of them."""

import time

import numpy as np
import pytest

from benchmarks.peers.tmb import refit_in_tmb
from densurf.distance.counts import Counts
from densurf.simulation import simulate
from densurf.simulation.fits import batch_of
from tests.requirements import needs_program
from tests.simulation.beluga import beluga_study

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")

SURVEYS, IN_TMB = 1000, 100


@pytest.mark.parametrize("scaled", [True, False])
def test_study_against_tmb(benchmark, figures, row, reference_data, scaled):
    """densurf's time is the whole study's. TMB's is of its fits, corrections and standard errors alone."""
    needs_program("Rscript")
    study = beluga_study(reference_data, SURVEYS, scaled=scaled)
    simulate(beluga_study(reference_data, 2, scaled=scaled), threads=1)
    began = time.process_time()
    result = benchmark.pedantic(simulate, (study,), {"threads": 1})
    figures["ms"] = 1e3 * (time.process_time() - began) / SURVEYS

    ours = result.replicates.query("estimator == 'spde' and failure == ''")[:IN_TMB]
    surveys = [study.survey(int(replicate)) for replicate in ours["replicate"]]
    batch = batch_of([Counts(each.survey, None, each.multipliers, "individuals") for each in surveys])
    (truth,) = study.truths.values()
    peer = refit_in_tmb(truth.density, batch, standard_errors=True)
    figures["TMB ms"] = 1e3 * peer["seconds"] / IN_TMB
    figures["ratio"] = figures["TMB ms"] / figures["ms"]
    for name, found in (("abundance", ours["abundance"]), ("se", ours["abundance"] * ours["cv"])):
        near = np.abs(found / np.array(peer[name], dtype=float) - 1) < 1e-3
        figures[f"{name} within 0.1% of TMB"] = f"{near.sum()}/{IN_TMB}"
    cells = f"{figures['ms']:.1f} ms", f"TMB, {figures['TMB ms']:.0f} ms", f"{figures['ratio']:.0f}"
    row("runs", f"One survey of 1,000 in a study, with fields {'scaled' if scaled else 'as drawn'}", *cells)
