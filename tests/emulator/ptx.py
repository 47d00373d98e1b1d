"""A module of PTX as C. At a barrier a kernel saves its live registers and returns to the scheduler."""

import re
from typing import NamedTuple

from tests.emulator.instructions import Instruction, bits, identifier, statement

_IGNORED = re.compile(
    r"//.*|^\s*\.(version|target|address_size|loc|file|maxntid|minnctapersm|pragma)\b.*", re.M
)
_FUNCTION = re.compile(
    r"(?:\.(?:visible|extern|weak)\s+)*\.(entry|func)\s*(\([^)]*\))?\s*([\w$]+)\s*(\([^)]*\))?\s*([{;])"
)
_VARIABLE = re.compile(r"\.[usbf](\d+)\s+(?:\.ptr.*\s)?([\w$]+)(?:\[(\d*)\])?\s*(=[^;]*)?$")
_TOKEN = re.compile(r"\s*(?:([{}])|([\w$]+):|([^;]+);)")
_MOST_PARAMETER_BYTES = 4096
_FLUSH = "thread->instructions += instructions; thread->operations += operations;"


class Variable(NamedTuple):
    name: str
    width: int
    count: int
    initial: str

    @classmethod
    def parse(cls, text):
        """An array of no stated size, as dynamic shared memory is, has a `count` of 0."""
        width, name, count, initial = _VARIABLE.search(text.strip()).groups()
        return cls(identifier(name), int(width), 1 if count is None else int(count or 0), initial or "")

    @property
    def bytes(self):
        """With padding, so that what follows is aligned."""
        return -(-self.width * self.count // 128) * 16


class Function(NamedTuple):
    """`body` holds labels, as strings, and instructions."""

    name: str
    is_kernel: bool
    parameters: list[Variable]
    declarations: list[str]
    body: list[str | Instruction]


def translate(ptx):
    """C in which each kernel NAME is `run_NAME`, and `shared_NAME` is its static shared memory in bytes."""
    functions, declarations = _parse(_IGNORED.sub("", ptx))
    shared = [each for each in declarations if ".shared" in each]
    tables = [Variable.parse(each) for each in declarations if ".shared" not in each]
    members = " ".join(f"u{t.width} _{t.name}[{t.count}] __attribute__((aligned(16)));" for t in tables)
    initial = ", ".join(f"._{table.name} {table.initial}" for table in tables if "{" in table.initial)
    lines = ['#include "thread.h"', f"static struct {{ {members} }} tables = {{{initial}}};"]
    lines += [f"#define {table.name} tables._{table.name}" for table in tables]
    lines += [f"{_signature(function)};" for function in functions]
    for function in functions:
        lines += _definition(function, shared)
    return "\n".join(lines)


def _parse(text):
    functions, declarations, at = [], [], 0
    while (at := re.compile(r"\s*").match(text, at).end()) < len(text):
        if not (head := _FUNCTION.match(text, at)):
            token = _TOKEN.match(text, at)
            declarations.append(" ".join(token[3].split()))
            at = token.end()
            continue
        kind, result, name, parameters, opening = head.groups()
        given = (parameters or "()")[1:-1].split(",")
        if kind == "func":
            given.insert(0, result[1:-1] if result else ".b8 no_result")
        variables = [Variable.parse(each) for each in given if each.strip()]
        function, at = Function(identifier(name), kind == "entry", variables, [], []), head.end()
        if opening == "{":
            at = _parse_body(text, at, function)
            functions.append(function)
    return functions, declarations


def _parse_body(text, at, function):
    depth = 1
    while depth:
        token = _TOKEN.match(text, at)
        brace, label, line = token.groups()
        at = token.end()
        if brace:
            depth += 1 if brace == "{" else -1
        elif label:
            function.body.append(label)
        elif line[0] == ".":
            function.declarations.append(" ".join(line.split()))
        else:
            function.body.append(Instruction.parse(" ".join(line.split())))
    return at


def _signature(function):
    if function.is_kernel:
        return f"int run_{function.name}(Thread* thread, const Block* block, char** arguments)"
    parameters = "".join(f", char* {each.name}" for each in function.parameters)
    return f"static int {function.name}(Thread* thread, const Block* block{parameters})"


def _definition(function, shared):
    lines = [f"{_signature(function)} {{", "u64 instructions = 0, operations = 0, _;"]
    if function.is_kernel:
        size = sum(each.width * each.count // 8 for each in function.parameters)
        assert size <= _MOST_PARAMETER_BYTES, f"{function.name} has more parameters than a GPU takes"
        lines += [f"char* {each.name} = arguments[{at}];" for at, each in enumerate(function.parameters)]
    variables, static_shared = _variables([*function.declarations, *shared], function.is_kernel)
    lines += variables

    live = _live_at_barriers(function.body)
    assert function.is_kernel or not live, f"{function.name} waits at a barrier, but was not inlined"
    if live:
        cases = " ".join(f"case {at + 1}: goto resume_{at};" for at in live)
        lines.append(f"switch (thread->resume) {{ {cases} }}")
    for at, item in enumerate(function.body):
        if isinstance(item, str):
            lines.append(f"{identifier(item)}:;")
            continue
        action = (_wait(item, at, live[at]) if item.barrier else "") + statement(item)
        lines.append(f"instructions++; operations += {item.operations};")
        lines.append(f"if ({bits(item.guard)}) {{ {action} }}" if item.guard else action)
    lines.append(f"finish: {_FLUSH} return FINISHED; }}")
    return [*lines, f"const u64 shared_{function.name} = {static_shared};"]


def _variables(declarations, is_kernel):
    """Their C, and the bytes of static shared memory. PTX's inner scopes are all merged into one."""
    registers, arrays, lines, shared = set(), {}, [], []
    for declaration in declarations:
        if declaration.startswith(".reg"):
            for name, count in re.findall(r"([%\w$]+)(?:<(\d+)>)?", declaration.split(None, 2)[2]):
                registers.update([f"{name}{number}" for number in range(int(count))] if count else [name])
            continue
        variable = Variable.parse(declaration)
        if ".shared" in declaration:
            shared.append(variable)
        elif ".local" in declaration:
            # A kernel's must outlast its barriers. The functions that it calls take the upper half.
            start = "thread->local" if is_kernel else "thread->local + LOCAL_BYTES / 2"
            lines.append(f'_Static_assert({variable.bytes} <= LOCAL_BYTES / 2, "too much local memory");')
            lines.append(f"char* {variable.name} = {start};")
        else:
            arrays[variable.name] = max(variable.bytes, arrays.get(variable.name, 0))
    lines += [f"u64 {identifier(name)};" for name in sorted(registers)]
    lines += [f"char {name}[{size}] __attribute__((aligned(16)));" for name, size in arrays.items()]
    offset = 0
    for variable in sorted(shared, key=lambda each: each.count == 0):
        lines.append(f"const u64 {variable.name} = {offset};")
        offset += variable.bytes
    return lines, offset


def _wait(instruction, at, live):
    names = list(enumerate(map(identifier, sorted(live))))
    offer = f"thread->offered = {bits(instruction.operands[1])};" if instruction.name == "shfl" else ""
    return " ".join(
        [
            f'_Static_assert({len(names)} <= MOST_SAVED, "too many live registers");',
            *(f"thread->saved[{slot}] = {name};" for slot, name in names),
            f"{offer} thread->resume = {at + 1}; {_FLUSH} return {instruction.barrier}; resume_{at}:",
            *(f"{name} = thread->saved[{slot}];" for slot, name in names),
        ]
    )


def _live_at_barriers(body):
    """For each barrier's place in the body, the registers whose values may be read from there on."""
    barriers = [at for at, item in enumerate(body) if not isinstance(item, str) and item.barrier]
    labels = {item: at for at, item in enumerate(body) if isinstance(item, str)}
    uses = [(set(), set()) if isinstance(item, str) else item.registers for item in body]
    live, changed = [set() for _ in range(len(body) + 1)], bool(barriers)
    while changed:
        changed = False
        for at in reversed(range(len(body))):
            item, after = body[at], live[at + 1]
            if not isinstance(item, str) and item.name in ("bra", "ret", "exit"):
                target = live[labels[item.operands[0]]] if item.name == "bra" else set()
                after = after | target if item.guard else target
            read, written = uses[at]
            before = (after - written) | read
            changed |= before != live[at]
            live[at] = before
    return {at: {name for name in live[at] if name[-1].isdigit()} for at in barriers}
