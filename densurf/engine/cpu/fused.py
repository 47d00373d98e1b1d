"""Elementwise arithmetic on a batch's rows, as one loop that holds no temporaries and no interpreter lock.

The function is traced, so a family states its mathematics once. The loop goes straight to LLVM, which takes
a tenth of Numba's time, and so needs no cache on disk.
"""

import ctypes
import hashlib
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from densurf.engine.backend import Mathematics, RowFunction
from densurf.engine.cpu.traced import Traced, Tracer
from densurf.engine.cpu.vector import LANES, VECTOR, spread

_NAME = "densurf_fused"
_INDEX = ir.IntType(64)
_FLOATS = VECTOR.element.as_pointer()
_FLOAT_BYTES = 8


class _Loop(NamedTuple):
    run: Callable[..., None]
    results: int


class Fused:
    """A `RowFunction`. One that cannot be traced, or has too few rows to fill the lanes, runs on `ops`."""

    def __init__(self, function: RowFunction, ops: Mathematics) -> None:
        self.function = function
        self.ops = ops
        self._loops: dict[tuple[int, int], _Loop | None] = {}

    def __call__(self, theta: np.ndarray, *arrays: np.ndarray) -> Any:
        given = [_by_rows(values) for values in (theta, *arrays)]
        batch, rows = np.broadcast_shapes((len(theta), 1), *(values.shape for values in arrays))
        whole = rows >= LANES and all(values.shape[1] == rows for values in arrays)
        loop = self.loop(theta.shape[1], len(arrays)) if whole else None
        if loop is None:
            return self.function(self.ops, theta, *arrays)
        results = np.empty((loop.results, batch, rows))
        places = []
        for values in given:
            places += [values.ctypes.data, values.strides[0] // _FLOAT_BYTES if len(values) > 1 else 0]
        loop.run(batch, rows, results.ctypes.data, *places)
        return results

    def loop(self, parameters: int, arrays: int) -> _Loop | None:
        """None for a function that is more than elementwise arithmetic."""
        if (parameters, arrays) not in self._loops:
            try:
                source, results = _written(self.function, parameters, arrays)
            except Exception:  # A fault of the function's own will be raised again on real arrays.
                self._loops[parameters, arrays] = None
            else:
                with global_compiler_lock:  # So that no two threads define one name.
                    self._loops[parameters, arrays] = _Loop(_compiled(source, arrays), results)
        return self._loops[parameters, arrays]


def _by_rows(values: np.ndarray) -> np.ndarray:
    """Floats, of which each member's are consecutive."""
    usable = values.dtype == np.float64 and values.flags.aligned and values.strides[1] == _FLOAT_BYTES
    return values if usable else np.array(values, dtype=float, order="C")


def _written(function: RowFunction, parameters: int, arrays: int) -> tuple[str, int]:
    """The loop's text, and its number of results.

    It takes the batch, the rows, the results' address, and each argument's address and step between members.
    """
    module = ir.Module()
    kind = ir.FunctionType(ir.VoidType(), [_INDEX, _INDEX, _FLOATS, *[_FLOATS, _INDEX] * (1 + arrays)])
    loop = ir.Function(module, kind, _NAME)
    batch, rows, out, *places = loop.args
    builder = ir.IRBuilder(loop.append_basic_block())
    xp = Tracer(builder)

    def lanes_at(start: Any, row: Any) -> Any:
        return builder.bitcast(builder.gep(start, [row]), VECTOR.as_pointer())

    with cgutils.for_range(builder, batch) as members:
        theta, *starts = (
            builder.gep(address, [builder.mul(members.index, step)])
            for address, step in zip(places[::2], places[1::2], strict=True)
        )
        columns = [spread(builder, builder.load(builder.gep(theta, [_INDEX(k)]))) for k in range(parameters)]
        last = builder.sub(rows, _INDEX(LANES))
        with cgutils.for_range_slice(builder, _INDEX(0), rows, _INDEX(LANES)) as (next_row, _):
            # The last eight rows overlap those before them.
            row = builder.select(builder.icmp_signed("<", next_row, last), next_row, last)
            given = [Traced(xp, [builder.load(lanes_at(start, row), align=_FLOAT_BYTES)]) for start in starts]
            results = function(xp, Traced(xp, columns, parameters=True), *given)
            for position, result in enumerate(results):
                member = builder.add(builder.mul(_INDEX(position), batch), members.index)
                start = builder.gep(out, [builder.mul(member, rows)])
                builder.store(xp.floats(result), lanes_at(start, row), align=_FLOAT_BYTES)
    builder.ret_void()
    return str(module), len(results)


@cache
def _compiled(source: str, arrays: int) -> Callable[..., None]:
    name = f"{_NAME}_{hashlib.sha256(source.encode()).hexdigest()}"
    module = binding.parse_assembly(source.replace(_NAME, name))
    module.triple = binding.get_process_triple()
    library = cpu_target.target_context.codegen().create_library(name)
    library.add_llvm_module(module)
    address = library.get_pointer_to_function(name)
    place = [ctypes.c_void_p, ctypes.c_int64]
    kind = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p, *place * (1 + arrays))
    run: Any = kind(address)
    run.library = library  # It owns the code.
    return run
