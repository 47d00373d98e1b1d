"""The cupy backend on a device that takes no time, so that all the time left is the host's.

The emulator cannot run a full batch in useful time. So the job is first run in NumPy, with the cupy backend's
control flow, and all that the host reads is kept. It is then run again through CuPy, on an emulated device
that skips its kernels: every launch, allocation and copy is made, and each read returns what was kept.
"""

import numpy as np

from densurf.engine.cpu.backend import CpuBackend
from densurf.engine.cuda.backend import CupyBackend


class _RecordingNamespace:
    def __init__(self, xp, read):
        self._xp = xp
        self._read = read

    def __getattr__(self, name):
        return getattr(self._xp, name)

    def nonzero(self, values):
        return np.nonzero(self._read(values))


class Recorder(CpuBackend):
    """`reads` gains each array that the cupy backend would bring to the host."""

    name = "cupy"

    def __init__(self, slots):
        self.slots = slots
        self.reads = []

    @property
    def xp(self):
        return _RecordingNamespace(super().xp, self.fetch)

    def fetch(self, values):
        self.reads.append(np.array(values))
        return values

    def shortcut(self, valid, quick, general):
        if valid.ndim == 0:
            self.fetch(valid)
        return super().shortcut(valid, quick, general)

    def repeat(self, going, step, carry):
        while self.fetch(going(carry).any()):
            carry = step(carry)
        return carry

    def capacity(self, member_bytes):
        return self.slots


class Replayer(CupyBackend):
    """Each run must read just the `reads` of a Recorder with the same `slots`, in the same order."""

    def __init__(self, slots):
        super().__init__()
        self.slots = slots
        self.reads = []
        self._reads = iter(())
        download = self.xp.gpu.download

        def replayed(values):
            shape = download(values).shape
            kept = next(self._reads)
            assert kept.shape == shape, "the replay has left the recording"
            return kept

        self.xp.gpu.download = replayed

    def rewind(self):
        self._reads = iter(self.reads)

    def is_at_end(self):
        return next(self._reads, None) is None

    def capacity(self, member_bytes):
        return min(super().capacity(member_bytes), self.slots)
