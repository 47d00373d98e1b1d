import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import densurf
from densurf.engine.cpu.backend import CpuBackend
from densurf.engine.model import Batch
from densurf.engine.solver import Solver, Start
from densurf.likelihoods.delta import Encounter
from tests.engine.backends.surveys import replicates
from tests.engine.models import line_model
from tests.engine.test_laplace import FAMILIES
from tests.requirements import needs

jax = needs("jax")
JaxBackend = needs("densurf.engine.jax.backend").JaxBackend


class Counting(JaxBackend):
    def __init__(self):
        super().__init__()
        self.counts, self.functions = Counter(), {}

    def send(self, values):
        self.counts["uploads"] += 1
        return super().send(values)

    def fetch(self, values):
        self.counts["downloads"] += 1
        return super().fetch(values)

    def compile(self, function):
        compiled = self.functions[function.__name__] = super().compile(function)

        def run(*arguments):
            self.counts["launches"] += 1
            return compiled(*arguments)

        return run

    def capacity(self, member_bytes):
        return 6


@contextmanager
def compilations():
    """All that XLA compiles meanwhile, down to a stray eager operation."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="module", params=["sparse", "dense"])
def fitted(request):
    dense = request.param == "dense"
    family = densurf.Poisson() if dense else densurf.Tweedie()
    cpu, batch = line_model(family, size=12 if dense else 60, dense=dense, reml=not dense)
    solver = Solver(cpu.model, cpu.cells, Counting())
    assert type(solver.laplace.system).__name__ == ("DenseSystem" if dense else "BandSystem")
    with compilations() as seen, ThreadPoolExecutor(1) as pool:
        solution = pool.submit(solver.solve, batch).result()
    return SimpleNamespace(cpu=cpu, solver=solver, batch=batch, solution=solution, compiled=len(seen))


def test_a_worker_thread_computes_in_float64_and_the_users_settings_stay(fitted):
    truth = fitted.cpu.solve(fitted.batch)
    assert fitted.solution.value == pytest.approx(truth.value, abs=1e-9)
    assert fitted.solution.surface.corrected == pytest.approx(truth.surface.corrected, rel=1e-6)
    assert jax.numpy.asarray(np.ones(1)).dtype == np.float32


def test_a_model_compiles_once_whatever_the_batch(fitted):
    solver, batch, base = fitted.solver, fitted.batch, fitted.solution
    many, start = replicates(fitted.cpu, batch, 13)
    rng = np.random.default_rng(0)
    varied = Batch(rng.poisson(2.0, (4, 150)) * 1.0, batch.offset, rng.poisson(1.0, (4, 150)) * 1.0)
    with compilations() as seen:
        preconditioner = solver.preconditioner(batch, base.theta[0], base.latent[0])
        found = solver.solve(many, Start(start.theta, start.latent, preconditioner=preconditioner))
        solver.solve(varied)
    assert found.surface.corrected == pytest.approx(fitted.cpu.solve(many, start).surface.corrected, rel=1e-4)
    assert seen == []
    assert fitted.compiled == sum(len(each.programs) for each in solver.backend.functions.values()) == 5


@pytest.mark.parametrize("count", [1, 6])
def test_a_step_is_two_programs_and_one_transfer_each_way(fitted, count, steps):
    solver, base = fitted.solver, fitted.solution
    many, start = replicates(fitted.cpu, fitted.batch, count)
    preconditioner = solver.preconditioner(fitted.batch, base.theta[0], base.latent[0])
    counted = steps(solver.backend.counts)
    with jax.transfer_guard("disallow"):
        solver.solve(many, Start(start.theta, start.latent, preconditioner=preconditioner))
    assert len(counted) > 2
    assert all(step == {"launches": 2, "uploads": 1, "downloads": 1} for step in counted)


def test_every_program_lowers_for_cuda(fitted, monkeypatch):
    backend, texts = JaxBackend(), []

    def exporting(function):
        def run(*arguments):
            with jax.enable_x64(True):
                exported = jax.export.export(jax.jit(flat(function, arguments)), platforms=["cuda"])
                texts.append(exported(*jax.tree.leaves(arguments)).mlir_module())
                return jax.tree.map(lambda each: np.ones(each.shape), jax.eval_shape(function, *arguments))

        return run

    monkeypatch.setattr(backend, "compile", exporting)
    solver = Solver(fitted.cpu.model, fitted.cpu.cells, backend)
    mode = solver.evaluate(fitted.batch, fitted.solution.theta, fitted.solution.latent).mode
    solver.tilt.covariances(mode, np.ones((1, 30)))
    step = max(texts, key=len)
    assert "stablehlo.while" in step and "cusolver" in step
    assert not any(word in text for text in texts for word in ("f32", "callback", "lapack"))


def flat(function, arguments):
    tree = jax.tree.structure(arguments)
    return lambda *leaves: jax.tree.leaves(function(*tree.unflatten(leaves)))


@pytest.mark.parametrize(
    "family", [*FAMILIES, densurf.Gaussian(), Encounter()], ids=lambda f: type(f).__name__
)
def test_a_family_compiles_and_gives_the_cpus_values(family):
    y = np.array([[1.0, 1, 2, 40] if getattr(family, "support", "") == "positive" else [0.0, 1, 2, 40]])
    count = len(family.parameters(y[0])) if hasattr(family, "parameters") else 0
    given = y, np.array([[-3.0, 0, 1, 4], [2, -1, 0, 3]]), np.array([[0.3, -0.4], [-2, 1]])[:, :count]

    def values(ops):
        def run(y, eta, theta):
            return (
                family.loss(ops, y, eta, theta),
                family.sensitivities(ops, y, eta, theta),
                family.normaliser(ops, y, theta),
            )

        return [ops.fetch(each) for each in jax.tree.leaves(ops.compile(run)(*map(ops.send, given)))]

    for found, truth in zip(values(JaxBackend()), values(CpuBackend()), strict=True):
        assert found == pytest.approx(truth, rel=1e-9, abs=1e-10)


def test_the_batch_is_sized_from_the_devices_free_memory():
    backend = JaxBackend()
    memory = {"bytes_limit": 8 * 2**30, "bytes_in_use": 2**30}
    backend._device = SimpleNamespace(platform="gpu", memory_stats=lambda: memory)
    assert [backend.capacity(size) for size in (2**10, 2**24, 2**40)] == [1024, 128, 1]
    memory["bytes_in_use"] = 7 * 2**30
    assert backend.capacity(2**24) == 32
    memory = None
    assert backend.capacity(2**20) == 1024


def test_a_joint_models_derivatives_stay_on_the_cpu_and_no_card_is_reserved():
    """A second CPU device plays the GPU that JAX would take by default."""
    code = """
import os, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from densurf.engine.backends import get_backend, jax_on_host
jax.config.update("jax_default_device", jax.devices()[1])
for backend in (get_backend("jax"), jax_on_host()):
    print(backend.compile(lambda x: 2 * x)(np.ones(2)).device.id)
print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["1", "0", "false"]


def test_running_out_of_memory_halves_the_batch():
    class Small(Counting):
        def compile(self, function):
            def limited(*arguments):
                if jax.tree.leaves(arguments)[-1].shape[0] == 6:
                    raise jax.errors.JaxRuntimeError(
                        "RESOURCE_EXHAUSTED: Out of memory while trying to allocate"
                    )
                return function(*arguments)

            return super().compile(limited if function.__name__ == "_evaluate" else function)

    cpu, batch = line_model(densurf.Poisson(), size=6, dense=True)
    solver, (many, start) = Solver(cpu.model, cpu.cells, Small()), replicates(cpu, batch, 8)
    found = solver.solve(many, start)
    assert solver.capacity == 3
    assert found.surface.corrected == pytest.approx(cpu.solve(many, start).surface.corrected, rel=1e-5)


def test_a_real_failure_to_allocate_is_a_memory_error():
    backend = JaxBackend()
    vast = backend.compile(lambda x: jax.numpy.broadcast_to(x, (2**55,)))
    with pytest.raises(MemoryError):
        backend.fetch(vast(backend.send(np.ones(1))))
