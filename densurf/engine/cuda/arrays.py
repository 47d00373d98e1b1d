"""Arrays whose elementwise arithmetic waits, so that a whole run of it is one kernel.

When anything else needs an array's values, one kernel computes it and every other waiting array of its shape
that Python still holds. Temporaries are no longer held by then, so they stay in registers.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from densurf.engine.cuda.fusion import Node, evaluate
from densurf.engine.cuda.gpu import Gpu

_FLOAT, _BOOL = np.dtype(float), np.dtype(bool)
_AS_IN_C = "exp expm1 log log1p log2 log10 sqrt floor ceil sin cos tan sinh cosh tanh"
_FORMULAS = {name: name + "({0})" for name in _AS_IN_C.split()} | {
    "abs": "fabs({0})",
    "pow": "pow({0}, {1})",
    "square": "{0} * {0}",
    # C's fmax and fmin would hide a NaN, which is how a member that failed is known.
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "logaddexp": "({0} > {1} ? {0} : {1}) + log1p({0} == {1} ? 1.0 : exp(-fabs({0} - {1})))",
}
_TESTS = {"isfinite": "fabs({0}) <= 1.7976931348623157e308", "isnan": "{0} != {0}"}


def _operation(formula: str, dtype: np.dtype = _FLOAT) -> Callable[..., "Deferred"]:
    return lambda self, *other: self.xp.elementwise(formula, dtype, self, *other)


def _logical(formula: str) -> Callable[..., "Deferred"]:
    def operate(self: "Deferred", *other: Any) -> "Deferred":
        if not all(map(_is_boolean, (self, *other))):
            raise TypeError("On the cupy backend, &, | and ~ take only boolean arrays.")
        return self.xp.elementwise(formula, _BOOL, self, *other)

    return operate


class Deferred:
    """An immutable array on the device. It cannot be mixed with the host's, nor steer Python."""

    __array_ufunc__ = None

    def __init__(self, xp: "Namespace", node: Node) -> None:
        self.xp, self.node, self.shape, self.dtype, self.ndim = (
            xp,
            node,
            node.shape,
            node.dtype,
            len(node.shape),
        )

    @property
    def array(self) -> Any:
        """CuPy's array."""
        if self.node.array is None:
            self.xp.flush(self.shape)
        return self.node.array

    @property
    def T(self) -> "Deferred":
        return self.xp.hold(self.array.T)

    @property
    def mT(self) -> "Deferred":
        return self.xp.matrix_transpose(self)

    def __getitem__(self, index: Any) -> "Deferred":
        parts = index if isinstance(index, tuple) else (index,)
        whole = len(parts) == self.ndim and all(
            isinstance(part, slice) and part.indices(size) == (0, size, 1)
            for part, size in zip(parts, self.shape, strict=True)
        )
        return self if whole else self.xp.hold(self.array[_unwrapped(index)])

    def __bool__(self) -> bool:
        raise TypeError("An array on the device cannot steer Python. Choose with xp.where instead.")

    def __matmul__(self, other: "Deferred") -> "Deferred":
        return self.xp.matmul(self, other)

    def __pow__(self, power: Any) -> "Deferred":
        return self.xp.square(self) if isinstance(power, int) and power == 2 else self.xp.pow(self, power)

    __add__ = __radd__ = _operation("{0} + {1}")
    __mul__ = __rmul__ = _operation("{0} * {1}")
    __sub__, __rsub__, __neg__ = _operation("{0} - {1}"), _operation("{1} - {0}"), _operation("-{0}")
    __truediv__, __rtruediv__ = _operation("(double){0} / {1}"), _operation("(double){1} / {0}")
    __rpow__, __abs__ = _operation("pow({1}, {0})"), _operation("fabs({0})")
    __floordiv__, __mod__ = (
        _operation("floor((double){0} / {1})"),
        _operation("{0} - {1} * floor((double){0} / {1})"),
    )
    __lt__, __le__ = _operation("{0} < {1}", _BOOL), _operation("{0} <= {1}", _BOOL)
    __gt__, __ge__ = _operation("{0} > {1}", _BOOL), _operation("{0} >= {1}", _BOOL)
    __eq__, __ne__ = _operation("{0} == {1}", _BOOL), _operation("{0} != {1}", _BOOL)  # type: ignore[assignment]
    __and__, __or__, __invert__ = _logical("{0} && {1}"), _logical("{0} || {1}"), _logical("!{0}")


class _Waiting(threading.local):
    def __init__(self) -> None:
        self.arrays: WeakValueDictionary[int, Deferred] = WeakValueDictionary()


class Namespace:
    """The array API on Deferred arrays. A function that is not fused here is CuPy's of the same name."""

    nan, inf, pi, e, newaxis = np.nan, np.inf, np.pi, np.e, None
    int64, float64, bool = np.int64, np.float64, np.bool_

    def __init__(self, gpu: Gpu) -> None:
        self.gpu, self._waiting = gpu, _Waiting()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name in _FORMULAS:
            return partial(self.elementwise, _FORMULAS[name], _FLOAT)
        if name in _TESTS:
            return partial(self.elementwise, _TESTS[name], _BOOL)
        return partial(self.call, getattr(self.gpu.cupy, name))

    def hold(self, array: Any) -> Deferred:
        return Deferred(self, Node(array.shape, array.dtype, array))

    def call(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Apply one of CuPy's functions."""
        found = function(*_unwrapped(arguments), **{key: _unwrapped(each) for key, each in options.items()})
        return tuple(map(self.hold, found)) if isinstance(found, tuple | list) else self.hold(found)

    def elementwise(self, formula: str, dtype: np.dtype, *operands: Any) -> Deferred:
        for operand in operands:
            if not isinstance(operand, Deferred | int | float | np.number):
                raise TypeError(f"A {type(operand).__name__} cannot be mixed with arrays on the device.")
        shapes = {each.shape for each in operands if isinstance(each, Deferred)}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        nodes = tuple(each.node if isinstance(each, Deferred) else float(each) for each in operands)
        return self._defer(Node(shape, dtype, None, formula, nodes))

    def flush(self, shape: tuple[int, ...] | None = None) -> None:
        """Compute this thread's waiting arrays of one shape, or of all."""
        waiting = self._waiting.arrays
        for each in (
            [shape] if shape is not None else dict.fromkeys(array.shape for array in waiting.values())
        ):
            ready = {key: array.node for key, array in waiting.items() if array.shape == each}
            if ready:
                evaluate(self.gpu, list(ready.values()))
            for key in ready:
                waiting.pop(key, None)

    def abandon(self) -> None:
        """Forget the waiting arrays of a call that failed."""
        self._waiting.arrays.clear()

    def where(self, condition: Deferred, chosen: Any, otherwise: Any) -> Deferred:
        dtype = _BOOL if _is_boolean(chosen) and _is_boolean(otherwise) else _FLOAT
        return self.elementwise("{0} ? {1} : {2}", dtype, condition, chosen, otherwise)

    def clip(self, x: Deferred, min: Any = None, max: Any = None) -> Deferred:
        x = x if min is None else self.maximum(x, min)
        return x if max is None else self.minimum(x, max)

    def astype(self, x: Deferred, dtype: Any) -> Deferred:
        return self.elementwise(
            "trunc((double){0})" if np.dtype(dtype).kind == "i" else "{0}", np.dtype(dtype), x
        )

    def zeros_like(self, x: Deferred) -> Deferred:
        return self._defer(Node(x.shape, x.dtype, None, "0"))

    def ones_like(self, x: Deferred) -> Deferred:
        return self._defer(Node(x.shape, x.dtype, None, "1"))

    def vecdot(self, left: Deferred, right: Deferred, axis: int = -1) -> Deferred:
        return self.sum(left * right, axis=axis)

    def matmul(self, left: Deferred, right: Deferred) -> Deferred:
        if min(left.ndim, right.ndim) >= 2 and left.shape[-1] == right.shape[-2] == 0:
            # Under REML there are no outer fixed effects, and their product should cost no launch.
            members = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
            return self._defer(Node((*members, left.shape[-2], right.shape[-1]), _FLOAT, None, "0"))
        return self.call(self.gpu.cupy.matmul, left, right)

    def _defer(self, node: Node) -> Deferred:
        array = Deferred(self, node)
        self._waiting.arrays[id(array)] = array
        return array


def _is_boolean(operand: Any) -> bool:
    return isinstance(operand, bool) or (isinstance(operand, Deferred) and operand.dtype == _BOOL)


def _unwrapped(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return tuple(map(_unwrapped, value))
    return value.array if isinstance(value, Deferred) else value
