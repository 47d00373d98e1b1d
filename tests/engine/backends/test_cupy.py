"""The cupy backend's solver: its answers, its counts, and what it does when memory is short."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import densurf
from densurf._support.errors import BackendError
from densurf.engine.backends import get_backend
from densurf.engine.cells import Cells
from densurf.engine.cuda.gpu import Gpu
from densurf.engine.model import Batch
from densurf.engine.solver import HOST_BYTES, Solver, Start
from densurf.engine.totals import TotalsSolver
from densurf.engine.uncertainty import latent_covariances
from densurf.jobs.job import on_threads
from densurf.model.duration import gpu_cautions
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
    for count in (2, 2, 8):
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


@pytest.mark.study
def test_a_million_cells_stay_on_the_device_and_other_batches_keep_to_the_hosts_limit():
    backend, cells, count = make("cupy"), 10**6, 4
    emulated(free_bytes=80 * 2**30)
    cpu, batch = line_model(densurf.Poisson(), size=60)
    fixed, design = cpu.cells.predictors(slice(0, 30))[0]

    def predictors(span):
        rows = np.arange(span.start, span.stop) % 30
        return [(fixed[rows], design[rows])]

    whole = Solver(cpu.model, Cells(np.full(cells, 2.0), predictors, cpu.cells.link), backend)
    solver = TotalsSolver(whole, sparse.csr_array(np.ones((1, cells))), np.zeros(cells))
    assert 69 * cells * whole.pool <= HOST_BYTES and solver.pool >= 8192
    many, start = replicates(cpu, batch, count)
    tracemalloc.start()
    found = solver.solve(many, start)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"\n{peak / 2**20:.0f} MB on the host")
    assert peak < 64 * cells  # The sums over the members, and nothing for each of them.
    truth = cpu.solve(many, start).surface.corrected @ np.bincount(np.arange(cells) % 30)
    assert found.surface.corrected[:, 0] == pytest.approx(truth, rel=1e-4)


def test_too_little_work_for_a_gpu_is_warned_of():
    problem = densurf.example_fit().problem
    assert "CPU would probably be quicker" in gpu_cautions(problem, "cupy", 1, 8)[0]
    assert gpu_cautions(problem, "cupy", 100, 8) and not gpu_cautions(problem, "cupy", 100_000, 8)
    assert not gpu_cautions(problem, "cpu", 1, 8)


@pytest.mark.study
def test_slow_members_that_go_on_apart_reach_the_cpus_modes(monkeypatch):
    monkeypatch.setattr("densurf.engine.mode.FEW_FOR_A_GPU", 0)
    device = emulated()
    cpu, solver, batch = on(make("cupy"), densurf.Poisson())
    theta, latent = np.tile(cpu.model.start, (4, 1)), np.linspace(0, 6, 4)[:, None] * np.ones(60)
    before = device.counts
    found, truth = (each.evaluate(batch, theta, latent) for each in (solver, cpu))
    assert found.value == pytest.approx(truth.value, abs=1e-9)
    assert (device.counts - before)["launches of accumulate"] > 0
