"""The plan of a fused kernel, and its CUDA source.

A plan holds operations and types. Sizes, strides, addresses and numbers are the kernel's arguments, so one
plan serves every model and batch, and its source is written and compiled once.
"""

from typing import NamedTuple

NUMBER, LOAD, ADDRESS = "number", "load", "address"
"""The steps that take arguments: a double; or an array and its strides, for an element or its address."""

STORE, SUM, FLAG = "store", "sum", "flag"
"""What an output does with each value: keeps it, adds it along the plan's axis, or notes that one is true."""

_KERNEL = """
extern "C" __global__ void fused({parameters}) {{
    const unsigned thread = blockIdx.x * blockDim.x + threadIdx.x, item = thread / {team};
    if (item >= items) return;
    unsigned rest = item;
    {lines}
}}
"""


class KernelPlan(NamedTuple):
    """Axes are numbered from the last, so that arrays of fewer axes broadcast. Indices are i0, i1, ...

    steps: (NUMBER,), (LOAD or ADDRESS, C type, axes), or (formula, C type, *the steps of its operands).
    outputs: (STORE, C type, step), (SUM, C type, step) or (FLAG, C type, step).
    summed: the axis that a team of `team` threads runs along. Without one, each thread has one element.

    The arguments are the number of teams, the size of each axis from the first, those of each step, and then
    each output's address, with strides for a STORE.
    """

    axes: int
    steps: tuple[tuple, ...]
    outputs: tuple[tuple[str, str, int], ...]
    summed: int | None
    team: int


def source(plan: KernelPlan) -> str:
    writer = _Writer(plan.axes)
    body = [writer.step(number, *step) for number, step in enumerate(plan.steps)]
    totals, ends = [], []
    for number, (kind, c_type, step) in enumerate(plan.outputs):
        output = writer.parameter(f"{c_type}*")
        if kind == STORE:
            body.append(f"{output}[{writer.offset(plan.axes)}] = v{step};")
        elif kind == FLAG:
            body.append(f"if (v{step}) *{output} = true;")
        else:
            totals.append(f"double total{number} = 0.0;")
            body.append(f"total{number} += v{step};")
            ends.append(f"total{number} = team_sum(total{number}, {plan.team});")
            ends.append(f"if (thread % {plan.team} == 0) {output}[item] = total{number};")

    lines = [
        f"const unsigned i{axis} = rest % (unsigned)n{axis}; rest /= (unsigned)n{axis};"
        for axis in range(plan.axes)
        if axis != plan.summed
    ]
    if plan.summed is None:
        lines += body
    else:
        index = f"i{plan.summed}"
        loop = (
            f"for (unsigned {index} = thread % {plan.team}; {index} < n{plan.summed}; {index} += {plan.team})"
        )
        lines += [*totals, "#pragma unroll 1", loop + " {", *body, "}", *ends]
    return _KERNEL.format(parameters=", ".join(writer.parameters), team=plan.team, lines="\n    ".join(lines))


class _Writer:
    """Statements, and the parameters that they have asked for, in order."""

    def __init__(self, axes: int) -> None:
        self.parameters = ["Index items", *(f"Index n{axis}" for axis in reversed(range(axes)))]

    def parameter(self, c_type: str) -> str:
        name = f"p{len(self.parameters)}"
        self.parameters.append(f"{c_type} {name}")
        return name

    def offset(self, axes: int) -> str:
        return " + ".join(f"i{axis} * {self.parameter('Index')}" for axis in reversed(range(axes))) or "0"

    def step(self, number: int, formula: str, c_type: str = "double", *operands: int) -> str:
        """Every number is held as a double, which is exact for any index."""
        if formula == NUMBER:
            value = self.parameter("double")
        elif formula in (LOAD, ADDRESS):
            value = f"{self.parameter(f'const {c_type}*')}[{self.offset(operands[0])}]"
        else:
            value = formula.format(*(f"v{operand}" for operand in operands))
        if formula == ADDRESS:
            return f"const {c_type}* v{number} = &{value};"
        return f"const {'bool' if c_type == 'bool' else 'double'} v{number} = {value};"
