"""The CPU backend."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, cast

import numpy as np
from scipy import sparse

from densurf.engine.backend import Carry, Function, Matrix, Operator, RowFunction, Structure, System
from densurf.engine.cpu import special
from densurf.engine.cpu.dense import BlasOperator, LapackSystem
from densurf.engine.cpu.fused import Fused
from densurf.engine.cpu.panel_system import PanelSystem
from densurf.engine.cpu.products import AVX_512
from densurf.engine.cpu.sparse import CsrOperator, LaneSystem
from densurf.engine.cpu.tiled import TiledSystem
from densurf.engine.cpu.vector import LANES
from densurf.engine.structure import is_dense
from densurf.engine.symbolic import Symbolic

_MOST_ENTRIES_FOR_LANES = 120_000
_BATCH_BYTES = 48 * 2**20
_LARGEST_BATCH = 128

# glibc hands large blocks back to the system until it has seen a larger one freed, and a batch would then
# spend a seventh of its time on page faults. This block is never touched, so it costs no memory.
np.empty(31 * 2**20, dtype=np.uint8)


class _QuickerNumPy:
    exp = staticmethod(special.exp)

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(np, name))
        return getattr(np, name)


_NAMESPACE = np if AVX_512 else _QuickerNumPy()


class CpuBackend:
    """Batches are small, to stay in cache. The cores are filled by running several batches at once."""

    name = "cpu"
    device = "CPU"
    fixed_shapes = False

    @property
    def xp(self) -> Any:
        return _NAMESPACE

    def gammaln(self, x: np.ndarray) -> np.ndarray:
        return special.gammaln(x)

    def digamma(self, x: np.ndarray) -> np.ndarray:
        return special.digamma(x)

    def shortcut(self, valid: np.ndarray, quick: Callable[[], Carry], general: Callable[[], Carry]) -> Carry:
        return quick() if valid.all() else general()

    def send(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values)

    def fetch(self, values: np.ndarray) -> np.ndarray:
        return values

    def operator(self, matrix: Matrix) -> Operator:
        return BlasOperator(matrix) if is_dense(matrix) else CsrOperator(sparse.csr_array(matrix))

    def system(self, structure: Structure) -> System:
        if structure.pattern is None:
            return (TiledSystem if TiledSystem.suits(structure) else LapackSystem)(structure)
        symbolic = Symbolic(structure.pattern)
        if symbolic.entries <= _MOST_ENTRIES_FOR_LANES:
            return LaneSystem(structure, symbolic)
        return PanelSystem(structure, symbolic.elimination)

    def compile(self, function: Function) -> Function:
        @wraps(function)
        def quietly(*arguments: Any) -> Any:
            # An overflow at a trial point is expected, and ends in that member's status.
            with np.errstate(all="ignore"):
                return function(*arguments)

        return cast(Function, quietly)

    def fused(self, function: RowFunction) -> Fused:
        return Fused(function, self)

    def repeat(
        self, going: Callable[[Carry], np.ndarray], step: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        while going(carry).any():
            carry = step(carry)
        return carry

    def reserve(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def capacity(self, member_bytes: int) -> int:
        fitting = _BATCH_BYTES // max(member_bytes, 1)
        return max(fitting, 1) if fitting < LANES else min(fitting // LANES * LANES, _LARGEST_BATCH)
