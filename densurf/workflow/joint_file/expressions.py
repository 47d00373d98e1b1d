"""The arithmetic of a run file, as an expression. It is parsed as formulas are, and never run as code."""

import operator
from collections.abc import Callable
from typing import NamedTuple

from densurf._support.errors import InputError, suggest
from densurf.joint.expressions import Column, Expression, Renamed, as_expression, exp, log, logistic
from densurf.tables.expression import SyntaxNode, parse

MOST_PARTS = 2000
DEEPEST = 100
"""With its terms written out. Each level costs a few frames of Python's stack, which has a thousand."""

_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_FUNCTIONS: dict[str, Callable[[Expression], Expression]] = {
    "exp": exp,
    "log": log,
    "logistic": logistic,
    "sqrt": lambda value: value**0.5,
}


class Measured(NamedTuple):
    """An expression, with the number of its parts and its depth once every term in it is written out."""

    expression: Expression
    parts: int = 1
    depth: int = 1


def read_expression(text: str, term: Callable[[str], Measured | None]) -> Measured:
    """A name is the `term` of that name if there is one, and otherwise a column."""
    if not text.strip() or "~" in text:
        raise InputError(f'{text[:200]!r} is not an expression. Write one such as "density + log(effort)".')
    try:
        tree = parse(text)
    except InputError as error:
        cause = str(error).removeprefix("Formula ").rpartition(". Write it as in R")[0]
        raise InputError(f'{cause}. Write arithmetic such as "density + log(effort)".') from None
    return _built(tree, term, 0)


def _built(node: SyntaxNode, term: Callable[[str], Measured | None], level: int) -> Measured:
    if level > DEEPEST:
        raise _too_large()
    if node.kind == "number":
        return Measured(as_expression(float(node.value)))
    if node.kind == "name":
        return term(node.value) or Measured(Column(node.value))
    if node.kind == "call" and node.value == "column":
        if [part.kind for part in node.parts] not in (["text"], ["name"]):
            raise InputError('column() takes the name of one column, as in column("depth").')
        return Measured(Column(node.parts[0].value))
    combine, operands = _operation(node)
    parts = [_built(each, term, level + 1) for each in operands]
    count, depth = 1 + sum(each.parts for each in parts), 1 + max(each.depth for each in parts)
    if count > MOST_PARTS or depth > DEEPEST:
        raise _too_large()
    return Measured(combine(*(each.expression for each in parts)), count, depth)


def _operation(node: SyntaxNode) -> tuple[Callable[..., Expression], tuple[SyntaxNode, ...]]:
    """A node's function of expressions, and the nodes that it takes."""
    count = len(node.parts)
    if node.kind == "bracket" or (node.kind == "operator" and (node.value, count) == ("+", 1)):
        return lambda inside: inside, node.parts
    if node.kind == "operator" and node.value in _OPERATORS:
        return operator.neg if count == 1 else _OPERATORS[node.value], node.parts
    if node.kind != "call":
        shown = node.value if node.kind == "operator" else str(node)
        raise InputError(
            f"{shown[:60]!r} has no meaning in an expression. Use + - * / and ^. For factors and "
            "interactions, give a term a `formula`."
        )
    if node.value == "at":
        renames = node.parts[1:]
        if not renames or not all(
            e.kind == "argument" and e.parts[0].kind in ("name", "text") for e in renames
        ):
            raise InputError(
                "at() takes an expression and columns to read, as in at(size, year = last_year)."
            )
        columns = tuple((each.value, each.parts[0].value) for each in renames)
        return lambda inside: Renamed(inside, columns), node.parts[:1]
    if node.value not in _FUNCTIONS:
        advice = suggest(node.value, [*_FUNCTIONS, "column", "at"])
        raise InputError(f"there is no function '{node.value[:60]}'. {advice}")
    if count != 1:
        raise InputError(f"{node.value}() takes one argument, and is given {count}.")
    return _FUNCTIONS[node.value], node.parts


def _too_large() -> InputError:
    return InputError(
        f"with its terms written out, the expression passes the limit of {MOST_PARTS:,} parts or {DEEPEST} "
        "levels. Put many effects in one `formula`."
    )
