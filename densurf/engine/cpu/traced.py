"""Arrays that write down the LLVM instructions of the elementwise arithmetic done on them.

Anything else, such as a sum, a slice of rows or a test of a value, raises an error.
"""

from collections.abc import Callable, Sequence
from functools import partial, partialmethod
from numbers import Real
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from densurf.engine.cpu.special import emit_exp
from densurf.engine.cpu.vector import LANES, VECTOR, call


class Traced:
    """Eight rows of one member. It has several `columns` only if it holds parameters."""

    __array_ufunc__ = None  # So that NumPy's scalars leave arithmetic to this class.

    def __init__(self, xp: "Tracer", columns: Sequence[Any], *, parameters: bool = False) -> None:
        self._xp = xp
        self.columns = columns
        self._parameters = parameters

    def __getitem__(self, index: tuple[slice, slice]) -> "Traced":
        members, columns = index
        if not (self._parameters and members == slice(None) and isinstance(columns, slice)):
            raise TypeError("Only a range of the parameters can be taken.")
        return Traced(self._xp, self.columns[columns], parameters=True)

    def __bool__(self) -> bool:
        raise TypeError("A traced array has no values.")

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("A traced array has no values.")

    def __neg__(self) -> "Traced":
        return self._xp.emitted(self._xp.builder.fneg, self)

    def __pow__(self, power: Any) -> "Traced":
        if isinstance(power, Real) and power == 2:
            return self._arithmetic("fmul", self)
        return self._xp.emitted(lambda *both: call(self._xp.builder, "pow", both), self, power)

    def _arithmetic(self, instruction: str, other: Any, *, turned: bool = False) -> "Traced":
        if all(isinstance(each, Traced) and each.columns[0].type != VECTOR for each in (self, other)):
            raise TypeError("NumPy's arithmetic on two conditions is logic.")
        operands = (other, self) if turned else (self, other)
        return self._xp.emitted(getattr(self._xp.builder, instruction), *operands)

    def _compared(self, relation: str, other: Any) -> "Traced":
        builder = self._xp.builder
        compare = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        return self._xp.emitted(partial(compare, relation), self, other)

    def _logic(self, instruction: str, other: "Traced") -> "Traced":
        return Traced(self._xp, [getattr(self._xp.builder, instruction)(_truth(self), _truth(other))])

    __add__ = __radd__ = partialmethod(_arithmetic, "fadd")
    __mul__ = __rmul__ = partialmethod(_arithmetic, "fmul")
    __sub__ = partialmethod(_arithmetic, "fsub")
    __rsub__ = partialmethod(_arithmetic, "fsub", turned=True)
    __truediv__ = partialmethod(_arithmetic, "fdiv")
    __rtruediv__ = partialmethod(_arithmetic, "fdiv", turned=True)
    __lt__ = partialmethod(_compared, "<")
    __le__ = partialmethod(_compared, "<=")
    __gt__ = partialmethod(_compared, ">")
    __ge__ = partialmethod(_compared, ">=")
    __eq__ = partialmethod(_compared, "==")
    __ne__ = partialmethod(_compared, "!=")
    __and__ = partialmethod(_logic, "and_")
    __or__ = partialmethod(_logic, "or_")
    __hash__ = None  # type: ignore[assignment]


class Tracer:
    """Both the `ops` and the `ops.xp` of traced arrays. A NaN passes through each function, as in NumPy."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder
        self.xp = self

    def floats(self, operand: Any) -> Any:
        """The lanes of a traced array or a number."""
        if isinstance(operand, Real):
            return ir.Constant(VECTOR, [float(operand)] * LANES)
        (lanes,) = operand.columns
        return lanes if lanes.type == VECTOR else self.builder.uitofp(lanes, VECTOR)

    def emitted(self, emit: Callable[..., Any], *operands: Any) -> Traced:
        return Traced(self, [emit(*map(self.floats, operands))])

    def where(self, condition: Traced, chosen: Any, other: Any) -> Traced:
        return self.emitted(partial(self.builder.select, _truth(condition)), chosen, other)

    def clip(self, x: Traced, min: float | None = None, max: float | None = None) -> Traced:
        x = x if min is None else self.where(x < min, min, x)
        return x if max is None else self.where(x > max, max, x)

    def zeros_like(self, x: Traced) -> Traced:
        return self._full_like(x, 0.0)

    def ones_like(self, x: Traced) -> Traced:
        return self._full_like(x, 1.0)

    def exp(self, x: Traced) -> Traced:
        return self.emitted(partial(emit_exp, self.builder), x)

    def _full_like(self, x: Traced, value: float) -> Traced:
        return self.emitted(lambda _, constant: constant, x, value)

    def _of_llvm(self, name: str, x: Traced) -> Traced:
        return self.emitted(lambda lanes: call(self.builder, name, [lanes]), x)

    def _of_c(self, name: str, x: Traced) -> Traced:
        """C's function, a lane at a time."""
        builder, lanes = self.builder, self.floats(x)
        kind = ir.FunctionType(VECTOR.element, [VECTOR.element])
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        for lane in map(ir.IntType(32), range(LANES)):
            value = builder.call(function, [builder.extract_element(lanes, lane)])
            lanes = builder.insert_element(lanes, value, lane)
        return Traced(self, [lanes])

    log = partialmethod(_of_llvm, "log")
    sqrt = partialmethod(_of_llvm, "sqrt")
    abs = partialmethod(_of_llvm, "fabs")
    log1p = partialmethod(_of_c, "log1p")
    expm1 = partialmethod(_of_c, "expm1")


def _truth(condition: Traced) -> Any:
    (lanes,) = condition.columns
    if lanes.type == VECTOR:
        raise TypeError("Only a comparison is true or false.")
    return lanes
