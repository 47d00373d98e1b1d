"""The array API on the device. A function that is not fused here is CuPy's of the same name."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from densurf.engine.cuda import plan
from densurf.engine.cuda.arrays import BOOL, FLOAT, Deferred, elementwise, is_boolean, unwrapped
from densurf.engine.cuda.fusion import Fusion, Node, Shape
from densurf.engine.cuda.gpu import WARP, Gpu, strides

_AS_IN_C = "exp expm1 log log1p log2 log10 sqrt floor ceil sin cos tan sinh cosh tanh"
_FORMULAS = {name: name + "((double){0})" for name in _AS_IN_C.split()} | {
    "abs": "fabs((double){0})",
    "pow": "pow((double){0}, (double){1})",
    "square": "{0} * {0}",
    # C's fmax and fmin would hide a NaN, which is how a member that failed is known.
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "logaddexp": "({0} > {1} ? {0} : {1}) + log1p({0} == {1} ? 1.0 : exp(-fabs({0} - {1})))",
}
_TESTS = {"isfinite": "fabs((double){0}) <= 1.7976931348623157e308", "isnan": "{0} != {0}"}
_VIEWS = ("broadcast_to", "expand_dims", "moveaxis", "squeeze", "transpose")
"""CuPy's functions that launch nothing."""


class Namespace:
    nan, inf, pi, e, newaxis = np.nan, np.inf, np.pi, np.e, None
    int64, float64, bool = np.int64, np.float64, np.bool_

    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu
        self.fusion = Fusion(gpu)
        self.elementwise = partial(elementwise, self.fusion)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name in _FORMULAS:
            function = partial(self.elementwise, _FORMULAS[name], FLOAT)
        elif name in _TESTS:
            function = partial(self.elementwise, _TESTS[name], BOOL)
        else:
            function = partial(self._call, getattr(self.gpu.cupy, name))
        setattr(self, name, function)
        return function

    def hold(self, array: Any) -> Deferred:
        """Of a CuPy array that nothing will write to again."""
        return Deferred(self.fusion, Node.of(array))

    def to_host(self, x: Deferred) -> np.ndarray:
        return self.gpu.download(x.contiguous)

    def where(self, condition: Deferred, chosen: Any, otherwise: Any) -> Deferred:
        dtype = BOOL if is_boolean(chosen) and is_boolean(otherwise) else FLOAT
        return self.elementwise("{0} ? {1} : {2}", dtype, condition, chosen, otherwise)

    def clip(self, x: Deferred, min: Any = None, max: Any = None) -> Deferred:
        x = x if min is None else self.maximum(x, min)
        return x if max is None else self.minimum(x, max)

    def astype(self, x: Deferred, dtype: Any) -> Deferred:
        dtype = np.dtype(dtype)
        return self.elementwise("trunc((double){0})" if dtype.kind == "i" else "{0}", dtype, x)

    def real(self, x: Deferred) -> Deferred:
        return x

    def zeros_like(self, x: Deferred) -> Deferred:
        return self._made(x.shape, x.dtype, "0")

    def ones_like(self, x: Deferred) -> Deferred:
        return self._made(x.shape, x.dtype, "1")

    def arange(
        self, start: float, stop: float | None = None, step: float = 1, *, dtype: Any = None
    ) -> Deferred:
        dtype = np.result_type(start, stop or 0, step) if dtype is None else np.dtype(dtype)
        first, last = (0, start) if stop is None else (start, stop)
        count = max(math.ceil((last - first) / step), 0)
        # An axis of one element broadcasts, so its index may take any value.
        return self._made((count,), dtype, "{0} + {1} * i0", float(first), float(step if count > 1 else 0))

    def identities(self, batch: int, size: int) -> Any:
        """A CuPy array (batch, size, size) that the caller may overwrite."""
        return self._made((batch, size, size), FLOAT, "i0 == i1").copied()

    def sum(self, x: Deferred, axis: Any = None, *, keepdims: Any = False) -> Deferred:
        axes = normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
        total = x
        for each in sorted(axes, reverse=True):
            total = total.summed(each)
        if keepdims:
            return self.reshape(total, tuple(1 if at in axes else size for at, size in enumerate(x.shape)))
        return total

    def any(self, x: Deferred, axis: Any = None, *, keepdims: Any = False) -> Deferred:
        if axis is None and not keepdims:
            return self.hold(self.fusion.any(x.node))
        return self.sum(x != 0, axis, keepdims=keepdims) > 0

    def all(self, x: Deferred, axis: Any = None, *, keepdims: Any = False) -> Deferred:
        return ~self.any(x == 0, axis, keepdims=keepdims)

    def vecdot(self, left: Deferred, right: Deferred, axis: int = -1) -> Deferred:
        return (left * right).summed(axis)

    def matmul(self, left: Deferred, right: Deferred) -> Deferred:
        return left @ right

    def matrix_transpose(self, x: Deferred) -> Deferred:
        return x.mT

    def reshape(self, x: Deferred, shape: Shape) -> Deferred:
        return self.hold(x.contiguous.reshape(shape))

    def take(self, x: Deferred, indices: Deferred, axis: int = 0) -> Deferred:
        """The indices are from 0, and are not checked."""
        axis = normalize_axis_index(axis, x.ndim)
        first = Deferred(self.fusion, Node.of(x.array[_along(axis, slice(1))], plan.ADDRESS))
        placed = indices if axis == x.ndim - 1 else indices[(..., *[None] * (x.ndim - 1 - axis))]
        return self.elementwise(
            "{0}[(Index){1} * (Index){2}]", x.dtype, first, placed, strides(x.array)[axis]
        )

    def concat(self, arrays: Sequence[Deferred], axis: int = 0) -> Deferred:
        axis = normalize_axis_index(axis, arrays[0].ndim)
        ends = np.cumsum([each.shape[axis] for each in arrays]).tolist()
        shape = (*arrays[0].shape[:axis], ends[-1], *arrays[0].shape[axis + 1 :])
        places = [slice(end - each.shape[axis], end) for each, end in zip(arrays, ends, strict=True)]
        return self._joined(arrays, shape, axis, places)

    def stack(self, arrays: Sequence[Deferred], axis: int = 0) -> Deferred:
        axis = normalize_axis_index(axis, arrays[0].ndim + 1)
        shape = (*arrays[0].shape[:axis], len(arrays), *arrays[0].shape[axis:])
        return self._joined(arrays, shape, axis, range(len(arrays)))

    def cumulative_sum(self, x: Deferred, axis: int = -1) -> Deferred:
        totals = self.hold(x.array.swapaxes(axis, -1)).copied(FLOAT)
        rows = math.prod(totals.shape[:-1])
        self.gpu.launch("rows.cu", "accumulate", rows, WARP, totals, totals.shape[-1])
        return self.hold(totals.swapaxes(axis, -1))

    def nonzero(self, x: Deferred) -> tuple[Deferred, ...]:
        """The host must learn the result's size, so it may as well find the result."""
        return tuple(self.hold(self.gpu.upload(indices)) for indices in np.nonzero(self.to_host(x)))

    def _made(self, shape: Shape, dtype: np.dtype, formula: str, *numbers: float) -> Deferred:
        return Deferred(self.fusion, Node(shape, dtype, formula, numbers))

    def _joined(self, arrays: Sequence[Deferred], shape: Shape, axis: int, places: Sequence[Any]) -> Deferred:
        whole = self.gpu.empty(shape, np.result_type(*(each.dtype for each in arrays)))
        parts = [whole[_along(axis, place)] for place in places]
        if [part.shape for part in parts] != [each.shape for each in arrays]:
            raise ValueError(f"Arrays of shapes {[each.shape for each in arrays]} cannot be joined.")
        self.fusion.write([each.node for each in arrays], parts)
        return self.hold(whole)

    def _call(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        if function.__name__ not in _VIEWS:
            self.gpu.require_values()
        found = function(*unwrapped(arguments), **{key: unwrapped(value) for key, value in options.items()})
        return tuple(map(self.hold, found)) if isinstance(found, tuple | list) else self.hold(found)


def _along(axis: int, index: Any) -> tuple[Any, ...]:
    return (*[slice(None)] * axis, index, ...)
