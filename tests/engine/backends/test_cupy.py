"""The cupy backend's solver: its answers, its counts, and what it does when memory is short."""

import numpy as np
import pytest
from scipy import sparse

import densurf
from densurf._support.errors import BackendError
from densurf.engine.backends import get_backend
from densurf.engine.cuda.gpu import Gpu
from densurf.engine.model import Batch
from densurf.engine.solver import Solver, Start
from densurf.engine.uncertainty import latent_covariances
from densurf.jobs.job import on_threads
from tests.engine.backends.devices import emulated, make, slow
from tests.engine.backends.surveys import replicates
from tests.engine.models import line_model
from tests.engine.test_laplace import FAMILIES
from tests.requirements import needs


def on(backend, family, **options):
    cpu, batch = line_model(family, size=60, **options)
    return cpu, Solver(cpu.model, cpu.cells, backend), batch


@pytest.mark.parametrize("dense", [False, slow(True)])
def test_the_two_orders_of_threads_agree_to_the_last_bit(dense):
    answers = []
    for name in ("cupy", "cupy_reversed"):
        cpu, solver, batch = on(make(name), densurf.Tweedie(), dense=dense)
        answers.append(solver.solve(*replicates(cpu, batch, 3)).surface.corrected)
    np.testing.assert_array_equal(*answers)
    assert answers[0] == pytest.approx(cpu.solve(*replicates(cpu, batch, 3)).surface.corrected, rel=1e-4)


@pytest.mark.study
def test_every_familys_kernels_give_the_cpus_answers_and_assemble_for_a_real_card(monkeypatch):
    """The emulator runs PTX, so it is here that NVIDIA's assembler sees the kernels."""
    nvrtc, sources, compiled = needs("cuda.bindings.nvrtc"), set(), Gpu.compiled
    monkeypatch.setattr(Gpu, "compiled", lambda *given: sources.add(kernel := compiled(*given)) or kernel)
    backend = make("cupy")
    for index, family in enumerate(FAMILIES):
        cpu, solver, batch = on(backend, family, dense=index == 1)
        theta, latent = solver.model.start[None], np.zeros((1, 60))
        whole = sparse.csr_array(np.ones((1, 30)))
        found, truth = (latent_covariances(each, batch, theta, latent, whole) for each in (solver, cpu))
        assert found == pytest.approx(truth, rel=1e-6)
        found, truth = (each.evaluate(batch, theta, latent) for each in (solver, cpu))
        assert found.value == pytest.approx(truth.value, abs=1e-9)
        assert found.gradient == pytest.approx(truth.gradient, abs=1e-8)

    assert len(sources) > 30
    for source in {kernel.code for kernel in sources}:
        _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
        (status,) = nvrtc.nvrtcCompileProgram(program, 1, [b"--gpu-architecture=sm_70"])
        assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS and nvrtc.nvrtcGetCUBINSize(program)[1] > 0, source
        nvrtc.nvrtcDestroyProgram(program)


def test_launches_and_transfers_do_not_grow_with_the_batch():
    device = emulated()
    cpu, solver, batch = on(make("cupy"), densurf.Tweedie())
    base, runs = cpu.solve(batch), []
    preconditioner = solver.preconditioner(batch, base.theta[0], base.latent[0])
    start = Start(base.theta, base.latent, 10 * np.eye(base.theta.shape[1]), preconditioner)
    for count in (2, 2, 9):
        before = device.counts
        solver.solve(
            Batch(batch.response, np.repeat(batch.offset + 0.1, count, axis=0), batch.weights), start
        )
        runs.append([(device.counts - before)[name] for name in ("launches", "uploads", "downloads")])
    assert runs[1] == runs[2]


def test_the_batch_is_sized_from_free_memory_and_the_pools_limit():
    backend, pool = make("cupy"), needs("cupy").get_default_memory_pool()
    emulated(free_bytes=2**33 + 2**20)
    assert [backend.capacity(size) for size in (2**10, 2**24, 2**40)] == [8192, 256, 1]
    pool.set_limit(size=2**28 + pool.used_bytes())
    try:
        assert backend.capacity(2**24) == 8
    finally:
        pool.set_limit(size=0)


@pytest.mark.parametrize("pooled", [False, True])
def test_running_out_of_memory_halves_the_batch_and_loses_no_member(pooled):
    emulated()
    cpu, solver, batch = on(make("cupy"), densurf.Tweedie())
    many, start = replicates(cpu, batch, 12)
    emulated(free_bytes=6 * solver.laplace.member_bytes, pooled=pooled)
    found = solver.solve(many, start)
    assert solver.capacity <= 6
    assert found.surface.corrected == pytest.approx(cpu.solve(many, start).surface.corrected, rel=1e-4)
    emulated(free_bytes=1000)
    with pytest.raises(BackendError, match="ran out of memory on a single fit"):
        solver.solve(many, start)


def test_a_pooled_batch_is_halved_too():
    solver, tried = on(make("cupy"), densurf.Poisson())[1], []

    def work(rows):
        tried.append(rows.stop - rows.start)
        assert len(tried) < 200, "the batch is not being halved"
        if tried[-1] > 20:
            raise MemoryError
        return rows

    parts = solver.in_parts(1000, work, pooled=True)
    assert tried[0] >= 64
    assert [row for part in parts for row in range(1000)[part]] == list(range(1000))


def test_threads_share_the_handles_that_were_made_at_the_start():
    device, backend = emulated(), make("cupy")
    square, before = backend.compile(lambda x: x @ x), device.counts
    products = on_threads(lambda _: backend.fetch(square(backend.send(np.ones((20, 20))))), [range(1)] * 6, 3)
    assert all((product == 20).all() for _, product in products)
    assert (device.counts - before)["library_calls"] == 6 and (device.counts - before)["handles"] == 0


def test_a_handle_that_finds_no_room_gets_what_the_pool_holds_unused():
    emulated(free_bytes=2**23, pooled=True)
    cupy = needs("cupy")
    cupy.empty(2**20 - 2**10)
    with pytest.raises(RuntimeError, match="CUBLAS_STATUS_NOT_INITIALIZED"):
        cupy.cuda.cublas.create()
    assert get_backend("cupy").device == "an emulated GPU"


def test_the_libraries_beneath_cupy_report_memory_in_their_own_way():
    def fail(error):
        raise error

    compiled, cuda = make("cupy").compile(fail), needs("cupy").cuda
    for error in (
        cuda.runtime.CUDARuntimeError(2),
        cuda.cublas.CUBLASError(1),
        cuda.cusolver.CUSOLVERError(2),
    ):
        with pytest.raises(MemoryError):
            compiled(error)
    with pytest.raises(RuntimeError, match="cudaErrorInvalidValue"):
        compiled(cuda.runtime.CUDARuntimeError(1))
