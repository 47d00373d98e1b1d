from collections import Counter

import numpy as np
import pytest
from scipy import sparse

import densurf
from densurf._support.errors import BackendError
from densurf.engine.cuda.sparse import SOURCE
from densurf.engine.model import Batch
from densurf.engine.solver import Solver, Start
from densurf.engine.uncertainty import latent_covariances
from tests.engine.backends.devices import make
from tests.engine.backends.stand_in import StandIn, installed
from tests.engine.backends.surveys import replicates
from tests.engine.models import line_model
from tests.engine.test_laplace import FAMILIES
from tests.requirements import needs

UNARY = "exp expm1 log log1p log2 log10 sqrt floor ceil sin cos tan sinh cosh tanh abs square isfinite isnan"


def on(device, family, **options):
    cpu, batch = line_model(family, size=60, **options)
    return cpu, Solver(cpu.model, cpu.cells, device.backend), batch


def arithmetic(xp, x, y):
    return [
        *(getattr(xp, name)(x) for name in UNARY.split()),
        *(xp.maximum(x, y), xp.minimum(x, y), xp.logaddexp(x, y), xp.clip(x, min=-1.0, max=2), xp.pow(x, y)),
        *(x - y, 1 - x, -x, x / y, 2 / x, x**2, x**3, 2**x, abs(x), x // 2, xp.clip(x, min=-9, max=9) % 2),
        *((x < y) | (x >= 1), ~(x > y) & (x <= 2), x == y, x != y, (x > 0) / (y > 0) * 1.0),
        *(xp.where(x > 0, x, 1.0), xp.where(x > 0, y > 0, x < y), xp.zeros_like(x) + xp.ones_like(y)),
        *(x[:, 1:6:2] * y[::2, :].T[:, :3], xp.astype(xp.where(xp.isfinite(x), x, 0.0), xp.int64)),
    ]


@pytest.mark.parametrize("name", ["cupy_stand_in", "cupy"])
def test_fused_arithmetic_is_numpys(name):
    backend, x = make(name), np.array([[-np.inf, -2.5, 0.0, 0.5, 3.0, 800.0, np.inf, np.nan]])
    found = backend.compile(arithmetic)(backend.xp, backend.send(x), backend.send(x.T))
    with np.errstate(all="ignore"):
        truths = arithmetic(np, x, x.T)
        truths[len(UNARY.split()) + 14] = np.floor(x / 2)  # NumPy gives NaN for an infinity.
    for index, (values, truth) in enumerate(zip(map(backend.fetch, found), truths, strict=True)):
        assert values.dtype == truth.dtype, index
        np.testing.assert_allclose(values, truth, rtol=1e-14, err_msg=str(index))


def test_a_hidden_transfer_is_refused():
    x = StandIn().backend.send(np.ones((2, 2)))
    for misuse in (
        lambda: bool(x > 0),
        lambda: x + np.ones(2),
        lambda: np.ones(2) * x,
        lambda: np.exp(x),
        lambda: x & x,
    ):
        with pytest.raises(TypeError):
            misuse()


def test_every_familys_kernels_give_the_cpus_answers_and_compile_under_nvrtc():
    nvrtc, device = needs("cuda.bindings.nvrtc"), StandIn()
    for index, family in enumerate(FAMILIES):
        cpu, solver, batch = on(device, family, dense=index == 1)
        theta, latent = solver.model.start[None], np.zeros((1, 60))
        whole = sparse.csr_array(np.ones((1, 30)))
        found, truth = (latent_covariances(each, batch, theta, latent, whole) for each in (solver, cpu))
        assert found == pytest.approx(truth, rel=1e-6)
        found, truth = (each.evaluate(batch, theta, latent) for each in (solver, cpu))
        assert found.value == pytest.approx(truth.value, abs=1e-9)
        assert found.gradient == pytest.approx(truth.gradient, abs=1e-8)
    x = device.backend.send(np.ones((1, 8)))
    device.backend.compile(arithmetic)(device.backend.xp, x, x.T)
    assert SOURCE in device.sources and len(device.sources) > 30
    source = "".join(each.replace(" fused(", f" fused{index}(") for index, each in enumerate(device.sources))

    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernels.cu", 0, [], [])
    (status,) = nvrtc.nvrtcCompileProgram(program, 1, [b"--gpu-architecture=sm_80"])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    assert nvrtc.nvrtcGetCUBINSize(program)[1] > 0
    nvrtc.nvrtcDestroyProgram(program)


def test_the_stand_in_refuses_a_call_that_the_installed_cupy_would():
    device = StandIn()
    xp, x = device.backend.xp, device.backend.send(np.ones((2, 2)))
    with pytest.raises(TypeError, match="initial"):
        xp.max(x, initial=0)
    with pytest.raises(AttributeError, match="unstack"):
        xp.unstack(x)
    assert {"cupy.linalg.cholesky", "cupyx.scipy.linalg.solve_triangular", "cupy.RawKernel"} <= device.called


@pytest.mark.parametrize("dense", [False, True])
def test_launches_and_transfers_do_not_grow_with_the_batch(dense, steps, monkeypatch):
    device, inner = StandIn(), []
    _, solver, batch = on(device, densurf.Tweedie(), dense=dense)
    base, repeat = solver.solve(batch), device.backend.repeat

    def watched(going, step, carry):
        def counted(at):
            before = Counter(device.counts)
            after = step(at)
            going(after).array  # noqa: B018
            if hasattr(at, "trial"):
                inner.append(device.counts - before)
            return after

        return repeat(going, counted, carry)

    monkeypatch.setattr(device.backend, "repeat", watched)
    counted, runs = steps(device.counts), []
    for count in (2, 33):
        offsets = np.repeat(batch.offset + 0.1, count, axis=0)
        preconditioner = solver.preconditioner(batch, base.theta[0], base.latent[0])
        start = Start(base.theta, base.latent, 10 * np.eye(base.theta.shape[1]), preconditioner)
        counted.clear()
        solver.solve(Batch(batch.response, offsets, batch.weights), start)
        runs.append(counted[:3])
    assert runs[0] == runs[1]
    assert all(step["uploads"] == 1 for step in runs[0])
    # The only transfer of an inner step is the flags that `repeat` reads between steps.
    assert all(set(step) == {"launches"} and step["launches"] <= 16 for step in inner)


def test_the_batch_is_sized_from_free_memory_and_the_pools_limit():
    device = StandIn(free=2**33)
    assert [device.backend.capacity(size) for size in (2**10, 2**24, 2**40)] == [8192, 256, 1]
    device.limit = 2**28
    assert device.backend.capacity(2**24) == 8


def test_running_out_of_memory_halves_the_batch_and_loses_no_member():
    device = StandIn()
    cpu, solver, batch = on(device, densurf.Poisson(), dense=True)
    many, start = replicates(cpu, batch, 12)
    device.largest = 3.5 * 60 * 150 * 8
    found = solver.solve(many, start)
    assert solver.capacity == 3
    assert found.surface.corrected == pytest.approx(cpu.solve(many, start).surface.corrected, rel=1e-5)
    device.largest = 1000
    with pytest.raises(BackendError, match="ran out of memory on a single fit"):
        solver.solve(many, start)


def test_a_pooled_batch_is_halved_too():
    solver, tried = on(StandIn(free=2**25), densurf.Poisson())[1], []

    def work(rows):
        tried.append(rows.stop - rows.start)
        assert len(tried) < 200, "the batch is not being halved"
        if tried[-1] > 20:
            raise MemoryError
        return rows

    parts = solver.in_parts(1000, work, pooled=True)
    assert tried[0] >= 64
    assert [row for part in parts for row in range(1000)[part]] == list(range(1000))


def test_the_libraries_beneath_cupy_report_memory_in_their_own_way():
    def fail(status):
        raise installed("cupy.cuda.runtime.CUDARuntimeError")(status)

    compiled = StandIn().backend.compile(fail)
    with pytest.raises(MemoryError):
        compiled(2)
    with pytest.raises(RuntimeError, match="cudaErrorInvalidValue"):
        compiled(1)
