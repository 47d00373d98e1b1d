"""Elementwise arithmetic and sums that wait, so that a whole run of them is one kernel.

When an array's values are needed, one kernel computes it and every other waiting array of its shape that
Python still holds. Temporaries are no longer held by then, so they stay in registers. Waiting sums along one
axis of one shape likewise share a kernel, and their terms are never stored.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol
from weakref import ref

import numpy as np

from densurf.engine.cuda import plan
from densurf.engine.cuda.gpu import BLOCK, WARP, Gpu, blocks_for, strides, team_size
from densurf.engine.cuda.kernel import MOST_ARGUMENTS, Kernel

Shape = tuple[int, ...]

_C_TYPES = {
    np.dtype(code): c_type
    for code, c_type in {"?": "bool", "i4": "int", "i8": "long long", "u8": "size_t", "f8": "double"}.items()
}


class Node:
    """A C `formula` of `operands`, which are nodes and floats named {0}, {1}, ..., or else a CuPy `array`.

    `depth` is the longest chain of waiting sums that it needs, itself included.
    """

    __slots__ = ("__weakref__", "array", "depth", "dtype", "formula", "location", "operands", "shape")

    def __init__(
        self, shape: Shape, dtype: np.dtype, formula: str, operands: Sequence[Any] = (), depth: int = 0
    ) -> None:
        self.shape = shape
        self.dtype = dtype
        self.formula = formula
        self.operands = operands
        self.depth = depth
        self.array: Any = None
        self.location: list[Any] = []

    @staticmethod
    def of(array: Any, formula: str = plan.LOAD) -> "Node":
        node = Node(array.shape, array.dtype, formula)
        node.array = array
        return node

    def settle(self, array: Any) -> None:
        self.array = array
        self.formula = plan.LOAD
        self.operands = ()
        self.depth = 0


class Sum(Node):
    """The sum of a node along an `axis`, which is counted from the first."""

    __slots__ = ("axis",)

    def __init__(self, terms: Node, axis: int) -> None:
        shape = terms.shape[:axis] + terms.shape[axis + 1 :]
        super().__init__(shape, np.dtype(float), plan.SUM, (terms,), terms.depth + 1)
        self.axis = axis


class Holder(Protocol):
    """What Python holds. Nodes refer only to nodes, so a holder lives only while a variable has it."""

    node: Node


Output = tuple[str, Node, Any]
"""What to do with a node's values, the node, and the CuPy array that gets the result."""


class Fusion:
    """The waiting work of one device. Only the thread whose turn it is may use it."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu
        self._holders: defaultdict[Shape, list[ref[Holder]]] = defaultdict(list)
        self._sums: defaultdict[tuple[Shape, int, int], list[ref[Sum]]] = defaultdict(list)
        self._kernels: dict[plan.KernelPlan, Kernel] = {}

    def wait(self, holder: Holder) -> None:
        self._holders[holder.node.shape].append(ref(holder))

    def sum(self, terms: Node, axis: int) -> Sum:
        node = Sum(terms, axis)
        self._sums[terms.shape, axis, node.depth].append(ref(node))
        return node

    def compute(self, node: Node) -> None:
        """Give a node its array."""
        if isinstance(node, Sum):
            self._compute_sums(node)
        else:
            self._run(node.shape, [], dict.fromkeys([node, *self._take_held(node.shape)]))

    def write(self, nodes: Sequence[Node], arrays: Sequence[Any]) -> None:
        """Put each node's values in a CuPy array of its shape and any strides."""
        by_shape = defaultdict(list)
        for node, array in zip(nodes, arrays, strict=True):
            by_shape[node.shape].append((plan.STORE, node, array))
        for shape, outputs in by_shape.items():
            self._launch(shape, outputs)

    def any(self, node: Node) -> Any:
        """Whether any element is true, as a CuPy array of no axes."""
        flag = self.gpu.zeros((), bool)
        self._run(node.shape, [(plan.FLAG, node, flag)], self._take_held(node.shape))
        return flag

    def flush(self) -> None:
        """Compute all that is held. Larger arrays go first, as the sums of smaller ones are often of them."""
        for shape in sorted(self._holders, key=len, reverse=True):
            self._run(shape, [], self._take_held(shape))

    def forget(self) -> None:
        """What is still waiting will be computed alone, if it is ever needed."""
        self._holders.clear()
        self._sums.clear()

    def _take_held(self, shape: Shape, below_depth: float = math.inf) -> list[Node]:
        taken, left = [], []
        for reference in self._holders.pop(shape, ()):
            holder = reference()
            if holder is None or holder.node.array is not None:
                continue
            if holder.node.depth < below_depth:
                taken.append(holder.node)
            else:
                left.append(reference)
        if left:
            self._holders[shape] = left
        return taken

    def _compute_sums(self, node: Sum) -> None:
        """Sums of one depth cannot need each other, and an array of less depth needs none of them."""
        shape = node.operands[0].shape
        waiting = (reference() for reference in self._sums.pop((shape, node.axis, node.depth), ()))
        sums = [node, *(each for each in waiting if each is not None and each is not node)]
        outputs = [(plan.SUM, each.operands[0], self.gpu.empty(each.shape)) for each in sums]
        self._run(shape, outputs, self._take_held(shape, node.depth), node.axis)
        for each, (_, _, array) in zip(sums, outputs, strict=True):
            each.settle(array)

    def _run(self, shape: Shape, outputs: list[Output], kept: Any, axis: int | None = None) -> None:
        """Launch `outputs`, and give the `kept` nodes arrays of their own."""
        for node in kept:
            if node.formula == plan.SUM:
                self.compute(node)
        stored = [
            (plan.STORE, node, self.gpu.empty(shape, node.dtype)) for node in kept if node.array is None
        ]
        self._launch(shape, outputs + stored, axis)
        for _, node, array in stored:
            node.settle(array)

    def _launch(self, shape: Shape, outputs: list[Output], axis: int | None = None) -> None:
        items = math.prod(shape if axis is None else shape[:axis] + shape[axis + 1 :])
        if not outputs or items == 0:
            return
        walk = _Walk(self, [items, *shape])
        ends = tuple([(kind, _C_TYPES[array.dtype], walk.visit(node)) for kind, node, array in outputs])
        for kind, _, array in outputs:
            walk.arguments += [array, *strides(array)] if kind == plan.STORE else [array]
        if len(walk.arguments) > MOST_ARGUMENTS:
            self._launch_in_parts(shape, outputs, axis)
            return

        # Neighbours in memory go to neighbouring threads: a team's along the last axis, or else the teams.
        team = team_size(shape[axis]) if axis is not None and math.prod(shape[axis + 1 :]) == 1 else 1
        summed = None if axis is None else len(shape) - 1 - axis
        planned = plan.KernelPlan(len(shape), tuple(walk.steps), ends, summed, team)
        arguments = tuple(walk.arguments)
        kernel = self._kernels.get(planned)
        if kernel is None:
            raw = self.gpu.compiled(plan.source(planned), "fused")
            kernel = self._kernels[planned] = Kernel(raw, self.gpu.cupy.cuda.driver, arguments)
        threads = min(BLOCK, -(-items * team // WARP) * WARP)
        self.gpu.submit(partial(kernel, blocks_for(items * team), threads, 0), arguments)

    def _launch_in_parts(self, shape: Shape, outputs: list[Output], axis: int | None) -> None:
        if len(outputs) > 1:
            self._launch(shape, outputs[::2], axis)
            self._launch(shape, outputs[1::2], axis)
            return
        for operand in outputs[0][1].operands:
            if isinstance(operand, Node) and operand.array is None:
                self._run(operand.shape, [], [operand])
        self._launch(shape, outputs, axis)


class _Walk:
    """The steps of a plan, and their arguments, in the order that nodes are first met."""

    def __init__(self, fusion: Fusion, arguments: list[Any]) -> None:
        self.fusion = fusion
        self.arguments = arguments
        self.steps: list[tuple] = []
        self._numbers: dict[Node, int] = {}

    def visit(self, node: Node | float) -> int:
        """The number of the step that gives a node's element."""
        steps = self.steps
        if isinstance(node, float):
            self.arguments.append(node)
            steps.append((plan.NUMBER,))
            return len(steps) - 1
        if node in self._numbers:
            return self._numbers[node]
        if node.formula == plan.SUM:
            self.fusion.compute(node)
        if node.array is None:
            steps.append((node.formula, _C_TYPES[node.dtype], *map(self.visit, node.operands)))
        else:
            # The array itself is an argument, so that it outlives the nodes that are settled meanwhile.
            node.location = node.location or [node.array, *strides(node.array)]
            self.arguments += node.location
            steps.append((node.formula, _C_TYPES[node.dtype], len(node.shape)))
        self._numbers[node] = len(steps) - 1
        return len(steps) - 1
