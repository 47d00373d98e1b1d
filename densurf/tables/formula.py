"""Formulas for fixed effects, read as R reads them, and their design matrices."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf._support.memory import require_memory
from densurf._support.state import State
from densurf.tables.columns import as_labels, is_numeric, quoted, require_columns
from densurf.tables.expression import SyntaxNode, parse
from densurf.tables.findings import Findings
from densurf.tables.transforms import CONSTANTS, FACTORS, Evaluator, arguments_of, levels_of

MOST_COLUMNS = 2_000
_BYTES_AN_ENTRY = 32
_Term: TypeAlias = frozenset[SyntaxNode]
_INTERCEPT: _Term = frozenset()


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula with all that it took from the table it was learned on, so that any table gives like columns.

    names: the columns of the matrix, such as `Intercept`, `beaufort`, `turbid[yes]` and `depth:turbid[yes]`.
        Their order, and the treatment contrasts against each factor's first level, are R's.
    variables: the columns that a table must have.
    levels, learned: each factor's levels, and the constants of `scale` and `poly`, by their text.
    """

    text: str
    names: tuple[str, ...]
    variables: tuple[str, ...]
    levels: dict[str, list[str]]
    learned: dict[str, np.ndarray]

    @classmethod
    def learn(cls, text: str, table: pd.DataFrame) -> "Formula":
        """Take levels and scales from a table. Refuses effects that the table cannot tell apart."""
        formula = cls(text, (), variables_of(text), {}, {})
        if formula.variables and not len(table):
            raise InputError(f"{source_of(table)}: there are no rows to fit the formula '{text}' to.")
        columns = formula._columns(table, learning=True)
        formula = replace(formula, names=tuple(columns))
        if formula.variables:
            _refuse_collinear(formula, np.column_stack([np.empty((len(table), 0)), *columns.values()]), table)
        return formula

    @property
    def intercept(self) -> bool:
        return self.names[:1] == ("Intercept",)

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """The design matrix: (rows, columns). Refuses missing values and unseen levels, by row."""
        return np.column_stack([np.empty((len(table), 0)), *self._columns(table, learning=False).values()])

    def to_state(self) -> State:
        return {
            "text": self.text,
            "names": list(self.names),
            "variables": list(self.variables),
            "levels": [{"factor": factor, "levels": levels} for factor, levels in self.levels.items()],
            "learned": [{"call": call, "constants": constants} for call, constants in self.learned.items()],
        }

    @classmethod
    def from_state(cls, state: State) -> "Formula":
        levels = {entry["factor"]: list(entry["levels"]) for entry in state["levels"]}
        learned = {entry["call"]: np.asarray(entry["constants"]) for entry in state["learned"]}
        return cls(state["text"], tuple(state["names"]), tuple(state["variables"]), levels, learned)

    def _columns(self, table: pd.DataFrame, *, learning: bool) -> dict[str, np.ndarray]:
        terms = _terms(self.text)
        nodes = list(dict.fromkeys(node for term in terms for node in term))
        declared = [node for node in nodes if _is_declared_factor(node) or str(node) in self.levels]
        factors = [part.value for node in declared for part in node.walk() if part.kind == "name"]
        purpose = f"the formula '{self.text}'"
        checked = require_columns(table, self.variables, purpose, factors=factors)
        evaluator = Evaluator(checked, self.learned, purpose)
        findings = Findings()
        values = {}
        for node in nodes:
            with findings.gathering():
                values[node] = self._value(node, evaluator, findings, learning)
        findings.settle()

        columns: dict[str, np.ndarray] = {}
        for term, in_full in zip(terms, self._coded_in_full(terms), strict=True):
            blocks = [self._block(node, values[node], node in in_full) for node in term]
            _limit(len(columns) + math.prod(len(block) for block in blocks), self.text, len(table))
            for reversed_parts in itertools.product(*(block.items() for block in reversed(blocks))):
                name = ":".join(name for name, _ in reversed(reversed_parts)) or "Intercept"
                with np.errstate(over="ignore", invalid="ignore"):
                    columns[name] = math.prod((part for _, part in reversed_parts), start=np.ones(len(table)))
                findings.refuse(table, ~np.isfinite(columns[name]), f"'{name}' overflows", "Rescale it.")
        findings.settle()
        return columns

    def _value(
        self, node: SyntaxNode, evaluator: Evaluator, findings: Findings, learning: bool
    ) -> np.ndarray:
        """A variable's numbers, (rows,) or (rows, degree), or a factor's positions in its levels."""
        table = evaluator.table
        value = evaluator.value(node)
        if isinstance(value, np.ndarray) or is_numeric(value):
            finite = np.isfinite(pd.DataFrame(value).to_numpy(float)).all(axis=1)
            findings.refuse(
                table, ~finite, f"'{node}' is not a finite number", "Change them, or the formula."
            )
            if isinstance(value, np.ndarray) or not finite.all():
                return np.asarray(value)
        if learning and (_is_declared_factor(node) or not is_numeric(value)):
            self.levels[str(node)] = levels = levels_of(node, value)
            if len(levels) == 1:
                raise InputError(
                    f"{source_of(table)}: '{node}' is {quoted(levels)} in every row, so its effect cannot be "
                    "estimated. Take it out of the formula."
                )
            _limit(len(levels), self.text, len(table))
        if str(node) not in self.levels:
            return evaluator.numbers(node)
        labels = as_labels(value)
        levels = self.levels[str(node)]
        codes = pd.Index(levels).get_indexer(labels)
        findings.refuse(
            table,
            codes < 0,
            f"'{node}' has a level that the fit never saw ({quoted(labels[codes < 0])})",
            f"Recode it as one of {quoted(levels)}, or take it out of the formula.",
        )
        return codes

    def _block(self, node: SyntaxNode, value: np.ndarray, in_full: bool) -> dict[str, np.ndarray]:
        if str(node) in self.levels:
            levels = list(enumerate(self.levels[str(node)]))
            return {f"{node}[{level}]": value == code for code, level in levels[0 if in_full else 1 :]}
        if value.ndim == 2:
            return {f"{node}[{order}]": column for order, column in enumerate(value.T, 1)}
        return {str(node): value}

    def _coded_in_full(self, terms: list[tuple[SyntaxNode, ...]]) -> list[set[SyntaxNode]]:
        """For each term, the factors that keep their first level, because no earlier term stands for it."""
        coded = []
        has_constant = () in terms
        for position, term in enumerate(terms):
            in_full = set()
            for node in (node for node in term if str(node) in self.levels):
                rest = set(term) - {node}
                if not (any(rest <= set(earlier) for earlier in terms[:position]) if rest else has_constant):
                    in_full.add(node)
                    has_constant = has_constant or not rest
            coded.append(in_full)
        return coded


def variables_of(text: str) -> tuple[str, ...]:
    """The columns that a formula uses. Refuses bad syntax and unknown functions, without any data."""
    nodes = [part for term in _terms(text) for node in term for part in node.walk()]
    return tuple(dict.fromkeys(n.value for n in nodes if n.kind == "name" and n.value not in CONSTANTS))


def _is_declared_factor(node: SyntaxNode) -> bool:
    return node.kind == "call" and node.value in FACTORS


def _terms(text: str) -> list[tuple[SyntaxNode, ...]]:
    """The intercept, main effects and then interactions, each with its variables in order of appearance."""
    tree = parse(text)
    nodes = tree.walk()
    for call in (node for node in nodes if node.kind == "call"):
        arguments_of(call)
    terms = _expand(tree, [_INTERCEPT], text)
    return [tuple(sorted(term, key=nodes.index)) for term in sorted(terms, key=len)]


def _expand(node: SyntaxNode, terms: list[_Term], text: str) -> list[_Term]:
    """Add a node's terms to those so far, by the algebra of Wilkinson and Rogers."""
    if node.kind == "bracket":
        return _expand(node.parts[0], terms, text)
    if node.kind == "number" and node.value == "0":
        return [term for term in terms if term]
    if node.kind == "operator" and node.value in ("+", "-"):
        before = _expand(node.parts[0], terms, text) if len(node.parts) == 2 else terms
        if node.value == "+":
            return _expand(node.parts[-1], before, text)
        removed = _expand(node.parts[-1], [], text)
        return [term for term in before if term not in removed]
    added = list(dict.fromkeys(terms + _own_terms(node, text)))
    _limit(len(added), text)
    return added


def _own_terms(node: SyntaxNode, text: str) -> list[_Term]:
    if node.kind in ("name", "call"):
        return [frozenset([node])]
    if node.kind == "number" and node.value == "1":
        return [_INTERCEPT]
    if node.kind == "operator" and node.value in (":", "*", "/"):
        left, right = (_expand(part, [], text) for part in node.parts)
        if node.value == "/":
            return left + [term.union(*left) for term in right]
        return (left + right if node.value == "*" else []) + _crossed(left, right, text)
    if node.kind == "operator" and node.value == "^" and node.parts[1].value.isdecimal():
        terms = base = _expand(node.parts[0], [], text)
        if len(base) > 1:
            for _ in range(min(int(node.parts[1].value[:9]), len(base)) - 1):
                terms = _crossed(terms, base, text)
            return terms
    if node.value == "|":
        raise InputError(f"Formula '{text}': give the random effect '{node}' as a random_intercept term.")
    raise InputError(f"Formula '{text}': '{node}' is not a term. For arithmetic, write I({node}).")


def _crossed(left: list[_Term], right: list[_Term], text: str) -> list[_Term]:
    terms = list(dict.fromkeys(first | second for first in left for second in right))
    _limit(len(terms), text)
    return terms


def _limit(columns: int, text: str, rows: int = 0) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"Formula '{text}' has more than {MOST_COLUMNS:,} columns. Simplify it, or give a factor with "
            "many levels as a random_intercept term."
        )
    require_memory(
        _BYTES_AN_ENTRY * rows * columns,
        f"Formula '{text}', with {columns:,} columns on {rows:,} rows,",
        "Simplify it, or give a factor with many levels as a random_intercept term.",
    )


def _refuse_collinear(formula: Formula, matrix: np.ndarray, table: pd.DataFrame) -> None:
    """Gram-Schmidt, twice over, after centring, so that coordinates in the millions pass."""
    if formula.intercept:
        matrix[:, 1:] -= matrix[0, 1:]
    basis = np.empty((min(matrix.shape), len(matrix)))
    rank = 0
    aliased = []
    for name, column in zip(formula.names, matrix.T, strict=True):
        rest = column / (np.abs(column).max() or 1.0)
        for _ in range(2):
            rest = rest - (basis[:rank] @ rest) @ basis[:rank]
        if np.abs(rest).max() < 1e-11:
            aliased.append(name)
        else:
            basis[rank], rank = rest / np.linalg.norm(rest), rank + 1
    if aliased:
        raise InputError(
            f"{source_of(table)}: in the formula '{formula.text}', the effect of {quoted(aliased)} cannot be "
            "estimated: it is constant, or follows from the other effects. Take it out of the formula."
        )
