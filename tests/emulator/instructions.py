"""One PTX instruction as one C statement. Every register is a u64 that holds its value's bits."""

import re
from typing import NamedTuple

_TYPE = re.compile(r"[usbf](8|16|32|64)|pred")
_SPECIAL = {
    "%tid.x": "thread->index",
    "%ntid.x": "block->threads",
    "%ctaid.x": "block->index",
    "%nctaid.x": "block->blocks",
    "%laneid": "thread->index % 32",
    "WARP_SZ": "32",
}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
_FLOATING = {name: f"{{0}} {sign} {{1}}" for name, sign in _INFIX.items()} | {
    "fma": "__builtin_fma({0}, {1}, {2})",
    "neg": "-{0}",
    "abs": "__builtin_fabs({0})",
    "min": "__builtin_fmin({0}, {1})",
    "max": "__builtin_fmax({0}, {1})",
    "rcp": "1 / {0}",
    "sqrt": "__builtin_sqrt({0})",
    "rsqrt": "1 / __builtin_sqrt({0})",
    "ex2": "__builtin_exp2({0})",
    "lg2": "__builtin_log2({0})",
    "copysign": "__builtin_copysign({1}, {0})",
}
_INTEGER = {name: f"{{0}} {sign} {{1}}" for name, sign in _INFIX.items()} | {
    "neg": "-{0}",
    "not": "~{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "shl": "(u32){1} < {bits} ? {0} << (u32){1} : 0",
    "shr": "(s128){0} >> ((u32){1} < {bits} ? (u32){1} : {bits})",
    "popc": "__builtin_popcountll({0})",
    "clz": "{0} ? __builtin_clzll({0}) - 64 + {bits} : {bits}",
    "brev": "reversed_bits({0})",
    "bfi": "{1} & ~((1ULL << {3}) - 1 << {2}) | ({0} & (1ULL << {3}) - 1) << {2}",
}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_ROUNDINGS = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_SOURCE_LANES = {"idx": "{offset}", "up": "{lane} - {offset}", "down": "{lane} + {offset}"}
_SOURCE_LANES |= {"bfly": "{lane} ^ {offset}"}
_OPERATIONS = {"add": 1, "sub": 1, "mul": 1, "div": 1, "rcp": 1, "sqrt": 1, "rsqrt": 1, "fma": 2}
_NOT_EMULATED = {"cc", "sat", "rz", "rm", "rp"}


class Instruction(NamedTuple):
    """`@guard name.modifier.modifier operands`."""

    guard: str | None
    name: str
    modifiers: list[str]
    operands: list[str]

    @classmethod
    def parse(cls, text):
        guard, opcode, operands = re.fullmatch(r"(?:@(\S+) )?([\w.:]+) ?(.*)", text).groups()
        name, *modifiers = opcode.split(".")
        return cls(guard, name, modifiers, re.findall(r"\{[^}]*\}|\([^)]*\)|[^,\s]+", operands))

    @property
    def types(self):
        return [modifier for modifier in self.modifiers if _TYPE.fullmatch(modifier)]

    @property
    def operations(self):
        """Its float64 arithmetic."""
        return _OPERATIONS.get(self.name, 0) if "f64" in self.modifiers else 0

    @property
    def barrier(self):
        if self.name == "shfl" or (self.name == "bar" and "warp" in self.modifiers):
            return "AT_WARP_BARRIER"
        return "AT_BLOCK_BARRIER" if self.name in ("bar", "barrier") else None

    @property
    def registers(self):
        """Those that it reads, and those that it is sure to overwrite."""
        named = [set(re.findall(r"%\w+", operand)) for operand in self.operands]
        writes = bool(named) and self.name not in ("st", "bra", "bar", "barrier", "call")
        read = set(re.findall(r"%\w+", self.guard or "")).union(*named[writes:])
        return read, named[0] if writes and not self.guard else set()


def identifier(name):
    return name.replace("%", "r_").replace("$", "_")


def bits(operand):
    if operand in _SPECIAL:
        return f"(u64)({_SPECIAL[operand]})"
    if re.fullmatch(r"0[dfDF][0-9A-Fa-f]{8,}", operand):
        return f"0x{operand[2:]}ULL"
    if re.match(r"-?\d", operand):
        return f"(u64){operand.rstrip('U')}LL"
    return f"(u64)!{bits(operand[1:])}" if operand[0] == "!" else f"(u64){identifier(operand)}"


def statement(instruction):
    """What an instruction does, after any wait at its barrier. One that is not emulated is a fault if run."""
    found = None
    if not _NOT_EMULATED.intersection(instruction.modifiers):
        found = _TRANSLATORS.get(instruction.name, _arithmetic)(instruction)
    return found or f'fault("{".".join([instruction.name, *instruction.modifiers])} is not emulated");'


def _c_type(kind):
    return "u32" if kind == "pred" else kind.replace("b", "u")


def _read(operand, kind):
    return f"as_{kind}({bits(operand)})" if kind[0] == "f" else f"(({_c_type(kind)}){bits(operand)})"


def _write(register, kind, value):
    cast = f"from_{kind}" if kind[0] == "f" else f"({_c_type(kind)})"
    return f"{identifier(register)} = {cast}({value}){' & 1' if kind == 'pred' else ''};"


def _elements(operand):
    return re.findall(r"[^{}(),\s]+", operand)


def _arithmetic(instruction):
    kind = instruction.types[-1] if instruction.types else "none"
    formula = (_FLOATING if kind[0] == "f" else _INTEGER).get(instruction.name)
    if formula is None:
        return None
    target, *sources = instruction.operands
    return _write(target, kind, formula.format(*(_read(each, kind) for each in sources), bits=kind[1:]))


def _multiply(instruction):
    (kind,), (target, left, right, *added) = instruction.types, instruction.operands
    if kind[0] == "f":
        return _arithmetic(instruction)
    wide = f"{kind[0]}{2 * int(kind[1:])}"
    result = wide if "wide" in instruction.modifiers else kind
    product = f"(({wide}){_read(left, kind)} * {_read(right, kind)})"
    if "hi" in instruction.modifiers:
        product = f"({product} >> {kind[1:]})"
    return _write(target, result, " + ".join([product, *(_read(each, result) for each in added)]))


def _compare(instruction):
    test, kind = instruction.modifiers[0], instruction.types[-1]
    if len(instruction.operands) != 3 or "|" in instruction.operands[0]:
        return None
    left, right = (_read(operand, kind) for operand in instruction.operands[1:])
    unordered = f"__builtin_isunordered({left}, {right})"
    if test in ("nan", "num"):
        value = unordered if test == "nan" else f"!{unordered}"
    else:
        value = f"{left} {_COMPARISONS[test[:2]]} {right}"
        if test[2:] == "u":
            value = f"{unordered} || {value}"
        elif kind[0] == "f" and test == "ne":
            value = f"!{unordered} && {value}"
    return _write(instruction.operands[0], "pred", value)


def _convert(instruction):
    (result, kind), (target, source) = instruction.types, instruction.operands
    value = _read(source, kind)
    for rounding in _ROUNDINGS.keys() & instruction.modifiers:
        value = f"__builtin_{_ROUNDINGS[rounding]}({value})"
    if kind[0] == "f" and result[0] != "f":
        width = int(result[1:]) - (result[0] == "s")
        least = f"-((s128)1 << {width})" if result[0] == "s" else "0"
        value = f"saturated({value}, {least}, ((s128)1 << {width}) - 1)"
    return _write(target, result, value)


def _move(instruction):
    (kind,), (target, source) = instruction.types, instruction.operands
    if kind == "pred":
        return _write(target, kind, bits(source))
    targets, sources = _elements(target), _elements(source)
    source_width, target_width = (int(kind[1:]) // len(side) for side in (sources, targets))
    whole = " | ".join(
        f"(u64)(u{source_width}){bits(each)} << {at * source_width}" for at, each in enumerate(sources)
    )
    parts = (
        _write(each, f"u{target_width}", f"whole >> {at * target_width}") for at, each in enumerate(targets)
    )
    return f"{{ const u64 whole = {whole}; {' '.join(parts)} }}"


def _access(instruction):
    loads, kind = instruction.name == "ld", _c_type(instruction.types[-1].replace("f", "u"))
    values, place = instruction.operands if loads else instruction.operands[::-1]
    base, offset = re.fullmatch(r"\[([^+]+)(?:\+(-?\d+))?\]", place).groups()
    elements = _elements(values)
    address, size = f"{bits(base)} + {offset or 0}", len(elements) * int(kind[1:]) // 8
    if {"param", "local", "const"}.intersection(instruction.modifiers):
        pointer = f"({address})"
    elif "shared" in instruction.modifiers:
        pointer = f"shared_at(block, {address}, {size})"
    else:
        check = "global_at(block" if "global" in instruction.modifiers else "generic_at(block, thread"
        pointer = f"{check}, {address}, {size}, &tables, sizeof tables)"
    moves = (
        f"{identifier(each)} = at[{index}];" if loads else f"at[{index}] = {bits(each)};"
        for index, each in enumerate(elements)
    )
    return f"{{ {kind}* at = ({kind}*){pointer}; {' '.join(moves)} }}"


def _convert_address(instruction):
    target, source = instruction.operands
    sign = "-" if "to" in instruction.modifiers else "+"
    shift = f" {sign} (u64)block->shared" if "shared" in instruction.modifiers else ""
    return _write(target, "u64", bits(source) + shift)


def _select(instruction):
    target, chosen, otherwise, condition = instruction.operands
    return _write(target, "u64", f"{bits(condition)} ? {bits(chosen)} : {bits(otherwise)}")


def _find_highest_bit(instruction):
    (kind,), (target, source) = instruction.types, instruction.operands
    value = _read(source, kind)
    place = f"63 - __builtin_clzll({value})"
    found = f"{int(kind[1:]) - 1} - ({place})" if "shiftamt" in instruction.modifiers else place
    return _write(target, "u32", f"{value} ? {found} : -1") if kind[0] == "u" else None


def _shuffle(instruction):
    """Among a whole warp. The value was offered before the barrier, and a lane out of range keeps its own."""
    targets, _, offset, _, _ = instruction.operands
    (mode,) = _SOURCE_LANES.keys() & instruction.modifiers
    source = _SOURCE_LANES[mode].format(lane="lane", offset=_read(offset, "u32"))
    target, *flags = targets.split("|")
    writes = [_write(target, "u32", "block->exchanged[source < 32 ? source : lane]")]
    writes += [_write(flag, "pred", "source < 32") for flag in flags]
    return f"{{ const u32 lane = thread->index % 32, source = {source}; {' '.join(writes)} }}"


def _call(instruction):
    operands = instruction.operands
    result = _elements(operands[0]) if operands[0][0] == "(" else []
    function, *arguments = operands[len(result) :]
    given = ["thread", "block", *(result or ["0"]), *_elements("".join(arguments))]
    return f"{identifier(function)}({', '.join(given)});"


_TRANSLATORS = {
    "mul": _multiply,
    "mad": _multiply,
    "setp": _compare,
    "cvt": _convert,
    "cvta": _convert_address,
    "mov": _move,
    "ld": _access,
    "st": _access,
    "selp": _select,
    "bfind": _find_highest_bit,
    "shfl": _shuffle,
    "call": _call,
    "bra": lambda instruction: f"goto {identifier(instruction.operands[0])};",
    **dict.fromkeys(["ret", "exit"], lambda instruction: "goto finish;"),
    **dict.fromkeys(["bar", "barrier"], lambda instruction: ";"),
}
