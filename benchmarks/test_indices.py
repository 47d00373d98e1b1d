"""The cod's fits with their yearly indices, from cold, in CPU time beside a tuned TMB template."""

import time

import numpy as np
import pytest

import densurf
from benchmarks.peers.tmb import index_in_tmb
from tests.requirements import needs_program
from tests.workflow.test_trawls import trawl_fit

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")


@pytest.mark.parametrize("model", ["independent", "ar1"])
def test_cod_against_tmb(benchmark, figures, row, reference_data, model):
    needs_program("Rscript")
    first = trawl_fit(reference_data, "pcod", model)  # It loads the compiled kernels.
    stated, seconds = first.problem.specification.model, []

    def indexed():
        began = time.process_time()
        table = densurf.index(densurf.fit(first.survey, *stated.terms, formula=stated.formula))
        seconds.append(time.process_time() - began)
        return table

    table, peer = benchmark.pedantic(indexed, rounds=3), index_in_tmb(first)
    figures["seconds"], figures["TMB seconds"] = min(seconds), peer["seconds"]
    figures["ratio"] = peer["seconds"] / min(seconds)
    figures["ratio to TMB without standard errors"] = peer["index_seconds"] / min(seconds)
    assert first.log_likelihood == pytest.approx(peer["log_likelihood"], abs=1e-3)
    np.testing.assert_allclose(table["abundance"], peer["abundance"], rtol=5e-4)
    np.testing.assert_allclose(table["abundance"] * table["cv"], peer["se"], rtol=2e-3)
    cells = f"{min(seconds):.1f} s", f"TMB, {peer['seconds']:.1f} s", f"{figures['ratio']:.1f}"
    row("runs", f"The cod's index, with `{model}` fields", *cells)
