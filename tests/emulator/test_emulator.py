"""The emulator catches the faults that it is there to catch, and counts what it says."""

import numpy as np
import pytest

from densurf.engine.cuda.gpu import Gpu
from tests.engine.backends.devices import emulated

SOURCE = """
extern __shared__ double room[];
extern "C" __global__ void read_at(const double* x, Index at, double* out) { *out = x[at]; }
extern "C" __global__ void use_shared(Index at, double* out) {
    room[at] = 1;
    __syncthreads();
    *out = room[0];
}
extern "C" __global__ void pass_on(Index gap, Index barrier, double* out) {
    room[threadIdx.x] = threadIdx.x;
    if (barrier == 1) __syncwarp();
    if (barrier == 2) __syncthreads();
    out[threadIdx.x] = ((volatile double*)room)[threadIdx.x ^ gap];
}
extern "C" __global__ void take_turns(Index steps, double* out) {
    for (unsigned turn = 0; turn < blockDim.x; ++turn) {
#pragma unroll 1
        for (int step = 0; step < (turn == threadIdx.x ? steps : 0); ++step) *(volatile double*)out += 1;
        __syncthreads();
    }
}
"""


def test_an_access_outside_an_array_is_a_fault():
    emulated()
    gpu = Gpu()
    read, x, out = gpu.compiled(SOURCE, "read_at"), gpu.upload(np.arange(64.0)), gpu.empty((1,))
    read((1,), (1,), (x, 63, out))
    assert gpu.download(out) == 63
    freed = gpu.empty((8,)).data.ptr
    for array, at in ((x, 64), (x, -1), (freed, 0)):
        with pytest.raises(RuntimeError, match="a bad address in global memory, in block 0 of read_at"):
            read((1,), (1,), (array, at, out))


def test_shared_memory_has_its_limits_and_starts_as_nan():
    emulated()
    gpu = Gpu()
    use, out = gpu.compiled(SOURCE, "use_shared"), gpu.zeros((1,))
    use((1,), (1,), (9, out), shared_mem=80)
    assert np.isnan(gpu.download(out))
    with pytest.raises(RuntimeError, match="a bad address in shared memory"):
        use((1,), (1,), (10, out), shared_mem=80)
    with pytest.raises(RuntimeError, match="cannot be launched"):
        use((1,), (1,), (0, out), shared_mem=49 * 1024)


@pytest.mark.parametrize(
    ("gap", "barrier", "race"), [(1, 0, True), (1, 1, False), (32, 1, True), (32, 2, False)]
)
def test_a_race_gives_different_answers_in_the_two_orders(gap, barrier, race):
    answers = []
    for reverse in (False, True):
        emulated(reverse=reverse)
        gpu = Gpu()
        out = gpu.empty((64,))
        gpu.compiled(SOURCE, "pass_on")((1,), (64,), (gap, barrier, out), shared_mem=512)
        answers.append(gpu.download(out))
    assert np.array_equal(*answers, equal_nan=True) != race
    assert race or np.array_equal(answers[0], np.arange(64) ^ gap)


def test_instructions_in_series_include_the_waits_at_barriers():
    device, gpu = emulated(), Gpu()
    counts = []
    for threads in (1, 64):
        before = device.counts
        gpu.compiled(SOURCE, "take_turns")((1,), (threads,), (1000, gpu.zeros((1,))))
        counts.append(device.counts - before)
    assert 5000 <= counts[0]["serial"] <= 10_000
    assert counts[1]["serial"] == pytest.approx(64 * counts[0]["serial"], rel=0.02)
    assert [each["operations"] for each in counts] == [1000, 64_000]
