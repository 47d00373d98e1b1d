"""A warm parametric bootstrap on each backend that can run here, beside the CPU backend's."""

import pytest

import densurf
from densurf.engine.backends import NAMES
from tests.engine.backends.devices import make
from tests.engine.backends.surveys import plots

TERMS = {"spde": densurf.SPDE(max_edge=0.1), "thin_plate": densurf.ThinPlate(k=40)}


@pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")
@pytest.mark.parametrize("backend", NAMES)
@pytest.mark.parametrize("basis", TERMS)
def test_bootstrap(benchmark, basis, backend):
    """Compare `refits_per_second`: a GPU is given a whole batch, which is more replicates."""
    device = "CPU" if backend == "cpu" else make(backend).device
    fit = densurf.fit(plots(densurf.Tweedie()), TERMS[basis])
    count = max(64, fit.problem.solver(backend).capacity)
    densurf.bootstrap(fit, 2, backend=backend)

    benchmark.group = f"backends: {basis}"
    found = benchmark.pedantic(densurf.bootstrap, (fit, count), {"backend": backend}, rounds=3)
    benchmark.extra_info.update(device=device, replicates=count, refits_per_second=count / found.seconds)
    truth = densurf.bootstrap(fit, 16).replicates["abundance"].to_numpy()
    assert found.replicates["abundance"].to_numpy()[:16] == pytest.approx(truth, rel=1e-4)
