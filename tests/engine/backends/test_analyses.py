"""Whole fits and bootstraps on each backend, against the CPU backend."""

import numpy as np
import pytest

import densurf
from densurf.inference.bootstrap.refits import BootstrapJob
from tests.beluga import beluga_basis, beluga_survey
from tests.engine.backends.devices import named, slow
from tests.engine.backends.surveys import plots

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")
YEARS = {"spde": 2022, "barrier": 2022, "thin_plate": 2017, "tensor": 2017, "soap": 2017}


def assert_same_fit(found, truth):
    for key in ("abundance", "plug_in", "se", "se_plug_in"):
        assert found.summary()[key] == pytest.approx(truth.summary()[key], rel=1e-5), key
    assert found.summary()["log_likelihood"] == pytest.approx(truth.summary()["log_likelihood"], abs=1e-6)


def totals(replicates):
    assert replicates.converged.all()
    return replicates.replicates["abundance"].to_numpy()


@pytest.mark.parametrize("name", ["strict", slow("cupy"), slow("jax")])
@pytest.mark.parametrize(
    ("family", "terms", "method"),
    [
        (densurf.DeltaGamma(), [densurf.ThinPlate(k=12)], "reml"),
        (densurf.DeltaLogNormal(), [densurf.ThinPlate(k=12, shrink=True)], "ml"),
        (densurf.Poisson(), [densurf.SPDE(max_edge=0.3)], "reml"),
        (densurf.NegativeBinomial(), [], "ml"),
    ],
    ids=["delta_gamma", "delta_lognormal", "poisson", "no_latent_values"],
)
def test_a_fit_and_its_bootstrap_are_the_cpus(name, family, terms, method, monkeypatch):
    backend, survey = named(name, monkeypatch), plots(family)
    truth, found = (
        densurf.fit(survey, *terms, family=family, method=method, backend=b) for b in ("cpu", backend)
    )
    assert_same_fit(found, truth)
    assert found.abundance("west").cv == pytest.approx(truth.abundance("west").cv, rel=1e-4)
    again = densurf.bootstrap(found, 5, new_field=bool(terms), backend=backend, threads=2)
    assert totals(again) == pytest.approx(
        totals(densurf.bootstrap(truth, 5, new_field=bool(terms))), rel=1e-4
    )


def compare_on_beluga(folder, basis, backend, count):
    (survey, detection), term = beluga_survey(folder, YEARS[basis]), beluga_basis(folder, YEARS[basis], basis)
    fits = [densurf.fit(survey, term, detection=detection, backend=each) for each in ("cpu", backend)]
    runs = [densurf.bootstrap(fit, count, backend=fit.backend, threads=2) for fit in fits]
    truth, found = (fit.abundance().abundance for fit in fits)
    worst = np.abs(totals(runs[1]) / totals(runs[0]) - 1).max()
    print(
        f"\n{backend} {basis}: abundance differs by {abs(found / truth - 1):.1e}, a replicate by {worst:.1e}"
    )
    assert_same_fit(*fits)
    assert worst < 1e-4
    assert (fits[1].backend, runs[1].backend, runs[1].summary()["bootstrap"]["backend"]) == (backend,) * 3


@pytest.mark.slow
def test_the_beluga_spde_model_is_the_cpus_on_jax(reference_data, monkeypatch):
    compare_on_beluga(reference_data, "spde", named("jax", monkeypatch), 10)


@pytest.mark.study
@pytest.mark.parametrize("name", ["jax", "cupy", "cupy_reversed"])
@pytest.mark.parametrize("basis", YEARS)
def test_each_beluga_model_is_the_cpus(name, basis, reference_data, monkeypatch):
    compare_on_beluga(reference_data, basis, named(name, monkeypatch), 64 if name == "jax" else 4)


@pytest.fixture(scope="module")
def small_beluga(reference_data):
    survey, detection = beluga_survey(reference_data, 2017)
    return densurf.fit(survey, densurf.ThinPlate(k=10, shrink=True), detection=detection)


@pytest.mark.parametrize("name", ["jax", "strict", slow("cupy")])
def test_the_draws_of_each_bootstrap_do_not_depend_on_the_backend(name, small_beluga, monkeypatch):
    small_beluga.problem._solvers.pop("cupy", None)
    backend, drawn, refit = named(name, monkeypatch), {}, BootstrapJob.__call__

    def record(job, replicates):
        batch = job.scheme(replicates).batch
        arrays = np.broadcast_arrays(batch.response, batch.offset, batch.weights)
        drawn.setdefault(job.backend, {}).update(zip(replicates, np.hstack(arrays), strict=True))
        return refit(job, replicates)

    monkeypatch.setattr(BootstrapJob, "__call__", record)
    for kind in ("detection", "parametric", "nonparametric"):
        drawn.clear()
        truth, found = (densurf.bootstrap(small_beluga, 7, kind=kind, backend=b) for b in ("cpu", backend))
        for replicate in range(7):
            np.testing.assert_allclose(drawn[backend][replicate], drawn["cpu"][replicate], rtol=1e-9)
        assert totals(found) == pytest.approx(totals(truth), rel=1e-4)
        assert np.ptp(totals(found)) > 0.05 * totals(found).mean()
