"""Write and launch one CUDA kernel for many elementwise operations.

Sizes, strides and numbers are arguments, so the source depends on the operations alone: CuPy compiles it
once, for any model and batch, and keeps it on disk.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from densurf.engine.cuda.gpu import Gpu, strides

_TYPES = {np.dtype("?"): "bool", np.dtype("i4"): "int", np.dtype("i8"): "long long", np.dtype("f8"): "double"}

_KERNEL = """extern "C" __global__ void fused({parameters}) {{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= threads) return;
    long long rest = thread;
    {lines}
}}
"""


@dataclass(eq=False, slots=True)
class Node:
    """An `array` on the device, or else a C `formula` of `operands`: nodes and floats, named {0}, {1}, ..."""

    shape: tuple[int, ...]
    dtype: np.dtype
    array: Any = None
    formula: str = ""
    operands: tuple["Node | float", ...] = ()


def evaluate(gpu: Gpu, nodes: Sequence[Node]) -> None:
    """Give an array to each of some nodes of one shape, in one launch."""
    shape = nodes[0].shape
    writer, arrays = _Writer(shape), [gpu.cupy.empty(shape, node.dtype) for node in nodes]
    for node, array in zip(nodes, arrays, strict=True):
        value = writer.value(node)
        writer.lines.append(f"{writer.parameter(f'{_TYPES[node.dtype]}*', array)}[thread] = {value};")
    source = _KERNEL.format(parameters=", ".join(writer.parameters), lines="\n    ".join(writer.lines))
    gpu.launch(source, "fused", math.prod(shape), *writer.arguments)
    for node, array in zip(nodes, arrays, strict=True):
        node.array, node.operands = array, ()


class _Writer:
    """The parameters and statements of a kernel with a thread to each element of `shape`, in C order."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.axes, self.parameters = len(shape), ["long long threads"]
        self.arguments: list[Any] = []
        self.lines: list[str] = []
        self._names: dict[Node, str] = {}
        for axis in range(self.axes - 1, 0, -1):
            size = self.parameter("long long", shape[axis])
            self.lines.append(f"const long long i{axis} = rest % {size}; rest /= {size};")
        self.lines.append("const long long i0 = rest;")

    def parameter(self, kind: str, argument: Any) -> str:
        self.arguments.append(argument)
        self.parameters.append(f"{kind} p{len(self.arguments)}")
        return f"p{len(self.arguments)}"

    def value(self, node: Node | float) -> str:
        """The name of a node's element. Every number is held as a double."""
        if not isinstance(node, Node):
            return self.parameter("double", float(node))
        if node not in self._names:
            pending = node.array is None
            text = node.formula.format(*map(self.value, node.operands)) if pending else self._element(node)
            self._names[node] = name = f"v{len(self._names)}"
            self.lines.append(f"const {'bool' if node.dtype == bool else 'double'} {name} = {text};")
        return self._names[node]

    def _element(self, node: Node) -> str:
        """A stride of zero broadcasts an axis of one element."""
        start = self.parameter(f"const {_TYPES[node.dtype]}*", node.array)
        steps = [0 if size == 1 else step for size, step in zip(node.shape, strides(node.array), strict=True)]
        axes = enumerate(steps, start=self.axes - len(steps))
        terms = [f"i{axis} * {self.parameter('long long', step)}" for axis, step in axes]
        return f"{start}[{' + '.join(terms) or 0}]"
