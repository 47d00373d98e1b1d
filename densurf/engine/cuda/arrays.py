"""Immutable arrays on the device, whose arithmetic waits to be fused."""

from collections.abc import Callable
from functools import lru_cache
from types import EllipsisType, NoneType
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from densurf.engine.cuda.fusion import Fusion, Node, Shape
from densurf.engine.cuda.libraries import is_blas_matrix

FLOAT, BOOL = np.dtype(float), np.dtype(bool)

_SHORT_PRODUCT = 8
"""A product over so few terms is a fused sum, as it would leave most of a tile of cuBLAS's empty."""

_BASIC_INDICES = (slice, int, np.integer, NoneType, EllipsisType)
"""Those that give a view. Others launch CuPy's own kernels."""


def elementwise(fusion: Fusion, formula: str, dtype: np.dtype, *operands: Any) -> "Deferred":
    """A C formula of arrays and numbers, which broadcast."""
    nodes: list[Node | float] = []
    shape: Shape = ()
    depth = 0
    for operand in operands:
        if isinstance(operand, Deferred):
            node = operand.node
            nodes.append(node)
            if node.shape != shape:
                shape = _broadcast(shape, node.shape) if shape else node.shape
            if node.depth > depth:
                depth = node.depth
        elif isinstance(operand, (int, float, np.number, np.bool_)):
            nodes.append(float(operand))
        else:
            raise TypeError(f"A {type(operand).__name__} cannot be mixed with arrays on the device.")
    return Deferred(fusion, Node(shape, dtype, formula, nodes, depth))


def _operation(formula: str, dtype: np.dtype = FLOAT) -> Callable[..., "Deferred"]:
    return lambda self, *other: elementwise(self.fusion, formula, dtype, self, *other)


def _logical(formula: str) -> Callable[..., "Deferred"]:
    def operate(self: "Deferred", *other: Any) -> "Deferred":
        if not all(map(is_boolean, (self, *other))):
            raise TypeError("On the cupy backend, &, | and ~ take only boolean arrays.")
        return elementwise(self.fusion, formula, BOOL, self, *other)

    return operate


class Deferred:
    """An array that cannot be mixed with the host's, nor steer Python."""

    __slots__ = ("__weakref__", "fusion", "node")
    __array_ufunc__ = None

    def __init__(self, fusion: Fusion, node: Node) -> None:
        self.fusion = fusion
        self.node = node
        if node.array is None:
            fusion.wait(self)

    @property
    def shape(self) -> Shape:
        return self.node.shape

    @property
    def dtype(self) -> np.dtype:
        return self.node.dtype

    @property
    def ndim(self) -> int:
        return len(self.node.shape)

    @property
    def array(self) -> Any:
        """CuPy's array, with any strides."""
        if self.node.array is None:
            self.fusion.compute(self.node)
        return self.node.array

    @property
    def contiguous(self) -> Any:
        """CuPy's array, or a copy in C order."""
        return self.array if self.array.flags.c_contiguous else self.copied()

    @property
    def T(self) -> "Deferred":
        return self.holding(self.array.T)

    @property
    def mT(self) -> "Deferred":
        return self.holding(self.array.swapaxes(-1, -2))

    def holding(self, array: Any) -> "Deferred":
        return Deferred(self.fusion, Node.of(array))

    def copied(self, dtype: np.dtype | None = None) -> Any:
        """A new CuPy array in C order, which the caller may overwrite."""
        array = self.fusion.gpu.empty(self.shape, dtype or self.dtype)
        self.fusion.write([self.node], [array])
        return array

    def summed(self, axis: int) -> "Deferred":
        axis = normalize_axis_index(axis, self.ndim)
        if self.shape[axis] == 0:
            return Deferred(self.fusion, Node(self.shape[:axis] + self.shape[axis + 1 :], FLOAT, "0"))
        return Deferred(self.fusion, self.fusion.sum(self.node, axis))

    def __getitem__(self, index: Any) -> "Deferred":
        parts = index if isinstance(index, tuple) else (index,)
        for part in parts:
            if not isinstance(part, _BASIC_INDICES):
                self.fusion.gpu.require_values()
                return self.holding(self.array[unwrapped(index)])
        whole = len(parts) == self.ndim and all(
            isinstance(part, slice) and part.indices(size) == (0, size, 1)
            for part, size in zip(parts, self.shape, strict=True)
        )
        return self if whole else self.holding(self.array[index])

    def __bool__(self) -> bool:
        raise TypeError("An array on the device cannot steer Python. Choose with xp.where instead.")

    def __matmul__(self, other: "Deferred") -> "Deferred":
        """Of vectors, matrices or one batch of matrices."""
        if other.ndim == 1:
            return (self * other).summed(-1)
        if self.ndim == 1:
            return (self[:, None] * other).summed(-2)
        if self.shape[-1] != other.shape[-2]:
            raise ValueError(f"Matrices of shapes {self.shape} and {other.shape} cannot be multiplied.")
        shape = (*_broadcast(self.shape[:-2], other.shape[:-2]), self.shape[-2], other.shape[-1])
        if self.shape[-1] == 0 or 0 in shape:
            return Deferred(self.fusion, Node(shape, FLOAT, "0"))
        if self.shape[-1] == 1:
            return self * other
        if self.shape[-1] <= _SHORT_PRODUCT or len(shape) > 3:
            return (self[..., None] * other[..., None, :, :]).summed(-2)
        left, right = (
            each.array if is_blas_matrix(each.array) else each.copied(FLOAT) for each in (self, other)
        )
        product = self.fusion.gpu.empty(shape)
        self.fusion.gpu.libraries.multiply(left, right, product)
        return self.holding(product)

    def __pow__(self, power: Any) -> "Deferred":
        squared = isinstance(power, int) and power == 2
        return self * self if squared else elementwise(self.fusion, "pow({0}, {1})", FLOAT, self, power)

    __add__ = __radd__ = _operation("{0} + {1}")
    __mul__ = __rmul__ = _operation("{0} * {1}")
    __sub__ = _operation("{0} - {1}")
    __rsub__ = _operation("{1} - {0}")
    __neg__ = _operation("-{0}")
    __abs__ = _operation("fabs({0})")
    __truediv__ = _operation("(double){0} / {1}")
    __rtruediv__ = _operation("(double){1} / {0}")
    __floordiv__ = _operation("floor((double){0} / {1})")
    __mod__ = _operation("{0} - {1} * floor((double){0} / {1})")
    __rpow__ = _operation("pow({1}, {0})")
    __lt__ = _operation("{0} < {1}", BOOL)
    __le__ = _operation("{0} <= {1}", BOOL)
    __gt__ = _operation("{0} > {1}", BOOL)
    __ge__ = _operation("{0} >= {1}", BOOL)
    __eq__ = _operation("{0} == {1}", BOOL)  # type: ignore[assignment]
    __ne__ = _operation("{0} != {1}", BOOL)  # type: ignore[assignment]
    __and__ = __rand__ = _logical("{0} && {1}")
    __or__ = __ror__ = _logical("{0} || {1}")
    __invert__ = _logical("!{0}")


def is_boolean(operand: Any) -> bool:
    return isinstance(operand, bool) or (isinstance(operand, Deferred) and operand.node.dtype == BOOL)


def unwrapped(value: Any) -> Any:
    """CuPy's arrays in the place of Deferred ones."""
    if isinstance(value, (tuple, list)):
        return tuple(map(unwrapped, value))
    return value.array if isinstance(value, Deferred) else value


@lru_cache(4096)
def _broadcast(one: Shape, other: Shape) -> Shape:
    """NumPy's `broadcast_shapes` would take most of an operation's time."""
    if len(one) < len(other):
        one, other = other, one
    shape = list(one)
    for axis, size in enumerate(other, len(one) - len(other)):
        if shape[axis] == 1:
            shape[axis] = size
        elif size != 1 and size != shape[axis]:
            raise ValueError(f"Arrays of shapes {one} and {other} do not broadcast.")
    return tuple(shape)
