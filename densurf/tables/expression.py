"""The syntax of R's formulas, parsed to a tree. Nothing here or downstream evaluates code."""

import re
from dataclasses import dataclass
from typing import Literal

from densurf._support.errors import InputError

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>(?:[^\W\d]|\.)[\w.]*|`[^`]+`)
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>\*\*|[<>=!]=|[-+*/^:(),<>=&|~]))""",
    re.VERBOSE,
)
# R's order of precedence, from ?Syntax. A sign binds between ":" and "^".
_BINDING = {"|": 1, "&": 2, "+": 4, "-": 4, "*": 5, "/": 5, ":": 6, "^": 8}
_BINDING |= dict.fromkeys(["<", ">", "<=", ">=", "==", "!="], 3)
_SIGN = 7
_MOST_TOKENS = 400
_DEEPEST = 60


@dataclass(frozen=True)
class SyntaxNode:
    """A number, name or text; or an operator, bracket, call or named argument, with its `parts`."""

    kind: Literal["number", "name", "text", "operator", "bracket", "call", "argument"]
    value: str
    parts: tuple["SyntaxNode", ...] = ()

    def __str__(self) -> str:
        parts = [str(part) for part in self.parts]
        if self.kind in ("call", "bracket"):
            return f"{self.value}({', '.join(parts)})"
        if self.kind == "argument":
            return f"{self.value} = {parts[0]}"
        if self.kind == "operator" and len(parts) == 2:
            return (self.value if self.value in "^:/" else f" {self.value} ").join(parts)
        return f'"{self.value}"' if self.kind == "text" else self.value + "".join(parts)

    def walk(self) -> list["SyntaxNode"]:
        """This node and all below it."""
        return [self, *(node for part in self.parts for node in part.walk())]


def parse(text: str) -> SyntaxNode:
    """The tree of a formula's right-hand side. An empty formula is an intercept."""
    if not isinstance(text, str):
        raise InputError(f'A formula is text, such as "depth + factor(year)", and not {text!r}.')
    parser = _Parser(text)
    tree = parser.formula()
    if _depth(tree) > _DEEPEST:
        raise parser.error(f"it is nested more than {_DEEPEST} deep")
    return tree


def _depth(tree: SyntaxNode) -> int:
    """The levels below a term, each of which costs several frames of Python's stack to evaluate."""
    deepest = 0
    waiting = [(tree, 0)]
    while waiting:
        node, depth = waiting.pop()
        joins_terms = depth == 0 and node.kind == "operator" and node.value in "+-" and len(node.parts) == 2
        waiting += [(part, depth + (not joins_terms)) for part in node.parts]
        deepest = max(deepest, depth)
    return deepest


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[tuple[str, str]] = []
        rest = text.strip()
        while rest:
            match = _TOKEN.match(rest)
            if match is None:
                raise self.error(f"{rest.strip()[0]!r} has no meaning in a formula")
            if len(self.tokens) == _MOST_TOKENS:
                raise self.error(f"it has more than {_MOST_TOKENS} names and symbols")
            kind = str(match.lastgroup)
            self.tokens.append((kind, "^" if match[kind] == "**" else match[kind]))
            rest = rest[match.end() :]

    def error(self, cause: str) -> InputError:
        return InputError(f'Formula {self.text[:200]!r}: {cause}. Write it as in R: "depth + factor(year)".')

    def take(self, symbol: str) -> bool:
        found = self.tokens[:1] == [("symbol", symbol)]
        if found:
            del self.tokens[0]
        return found

    def formula(self) -> SyntaxNode:
        self.take("~")
        if ("symbol", "~") in self.tokens:
            raise self.error("give only what follows the ~, since the response comes from the survey")
        tree = self.expression(0) if self.tokens else SyntaxNode("number", "1")
        if self.tokens:
            raise self.error(
                f"{self.tokens[0][1]!r} is out of place (a name with spaces goes in `backticks`)"
            )
        return tree

    def expression(self, floor: int) -> SyntaxNode:
        left = self.operand()
        while self.tokens and _BINDING.get(symbol := self.tokens[0][1], 0) > floor:
            self.take(symbol)
            right = self.expression(_BINDING[symbol] - (symbol == "^"))
            left = SyntaxNode("operator", symbol, (left, right))
        return left

    def operand(self) -> SyntaxNode:
        if not self.tokens:
            raise self.error("it ends too soon")
        kind, value = self.tokens.pop(0)
        if kind == "number":
            return SyntaxNode("number", value)
        if kind == "text":
            return SyntaxNode("text", value[1:-1])
        if kind == "name":
            return (
                SyntaxNode("call", value, self.arguments())
                if self.take("(")
                else SyntaxNode("name", value.strip("`"))
            )
        if value in "+-":
            return SyntaxNode("operator", value, (self.expression(_SIGN),))
        if value == "(":
            inside = self.expression(0)
            self.close()
            return SyntaxNode("bracket", "", (inside,))
        raise self.error(f"{value!r} is out of place")

    def arguments(self) -> tuple[SyntaxNode, ...]:
        parts: list[SyntaxNode] = []
        while not parts or self.take(","):
            part = self.expression(0)
            if part.kind == "name" and self.take("="):
                value = self.expression(0)
                if part.value in ("raw", "center", "scale") and str(value) in ("T", "F"):
                    value = SyntaxNode("name", "TRUE" if str(value) == "T" else "FALSE")
                part = SyntaxNode("argument", part.value, (value,))
            parts.append(part)
        self.close()
        return tuple(parts)

    def close(self) -> None:
        if not self.take(")"):
            raise self.error("a bracket is not closed")
