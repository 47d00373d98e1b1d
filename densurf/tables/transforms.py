"""The fixed list of functions that a formula may call, and their values on a table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, suggest
from densurf.tables.columns import as_labels, is_numeric, quoted, require_columns
from densurf.tables.expression import SyntaxNode

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "floor": np.floor,
    "ceiling": np.ceil,
    "round": np.round,
    "as.numeric": np.positive,
}
_PAIRWISE: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "pmin": np.minimum,
    "pmax": np.maximum,
}
FACTORS = ("factor", "as.factor", "relevel")
# Each function's arguments, and how many of them are required.
_SIGNATURES: dict[str, tuple[tuple[str, ...], int]] = {
    **dict.fromkeys([*_ELEMENTWISE, "I", "factor", "as.factor"], (("x",), 1)),
    **dict.fromkeys(["pmin", "pmax"], (("x", "y"), 2)),
    "relevel": (("x", "ref"), 2),
    "scale": (("x", "center", "scale"), 1),
    "poly": (("x", "degree", "raw"), 1),
}
CONSTANTS = {"TRUE": 1.0, "FALSE": 0.0, "pi": np.pi}
_HIGHEST_DEGREE = 20


def arguments_of(call: SyntaxNode) -> dict[str, SyntaxNode]:
    """A call's arguments by name. Refuses a function that is not on the list."""
    if call.value in ("s", "te", "ti", "t2"):
        raise InputError(f"'{call}' is a smooth, and a formula holds only fixed effects. Give it as a term.")
    if call.value == "offset":
        raise InputError(f"'{call}': the offset comes from effort, area and detection. Leave it out.")
    if call.value not in _SIGNATURES:
        raise InputError(f"A formula cannot call '{call.value}'. {suggest(call.value, _SIGNATURES)}")
    names, required = _SIGNATURES[call.value]
    given = {part.value: part.parts[0] for part in call.parts if part.kind == "argument"}
    unnamed = [part for part in call.parts if part.kind != "argument"]
    given |= dict(zip([name for name in names if name not in given], unnamed, strict=False))
    if len(given) < len(call.parts) or not set(names[:required]) <= set(given) <= set(names):
        raise InputError(f"'{call}' has the wrong arguments. Write {call.value}({', '.join(names)}).")
    return given


@dataclass(frozen=True)
class Evaluator:
    """Evaluates a formula's variables on a table.

    `learned` holds what `scale` and `poly` took from the first table they met, by the text of the call.
    """

    table: pd.DataFrame
    learned: dict[str, np.ndarray]
    purpose: str

    def value(self, node: SyntaxNode) -> pd.Series | np.ndarray:
        """A series of numbers, text or truth values, or for `poly` an array: (rows, degree)."""
        if node.kind == "name" and node.value not in CONSTANTS:
            return self.table[node.value]
        if node.kind == "bracket" or (node.kind == "call" and node.value in ("I", *FACTORS)):
            return self.value(node.parts[0] if node.kind == "bracket" else arguments_of(node)["x"])
        if node.kind == "call" and node.value == "poly":
            return self._poly(node)
        with np.errstate(all="ignore"):
            return pd.Series(self._computed(node), index=self.table.index)

    def numbers(self, node: SyntaxNode) -> np.ndarray:
        """A value that must be one column of numbers: (rows,)."""
        value = self._series(node)
        if pd.api.types.is_numeric_dtype(value):
            return value.to_numpy(float)
        holder = value.to_frame(str(node))
        holder.attrs = dict(self.table.attrs)
        return require_columns(holder, [str(node)], self.purpose, numeric=True)[str(node)].to_numpy(float)

    def _series(self, node: SyntaxNode) -> pd.Series:
        value = self.value(node)
        if isinstance(value, np.ndarray):
            raise InputError(f"'{node}' gives several columns, so it cannot go inside another function.")
        return value

    def _computed(self, node: SyntaxNode) -> Any:
        if node.kind == "text":
            return node.value
        if node.kind in ("number", "name"):
            return CONSTANTS[node.value] if node.kind == "name" else float(node.value)
        if node.value == "scale":
            return self._scale(node)
        parts = list(arguments_of(node).values()) if node.kind == "call" else node.parts
        if node.value in ("==", "!="):
            return self._equal(*parts) == (node.value == "==")
        if node.value == ":":
            raise InputError(f"'{node}': inside a function, write a product with *.")
        values = [self.numbers(part) for part in parts]
        if len(values) == 2:
            result = _PAIRWISE[node.value](*values)
            # A comparison would turn an undefined number into a plain FALSE.
            undefined = np.isnan(values).any(axis=0)
            return np.where(undefined, np.nan, result) if undefined.any() else result
        return (
            _ELEMENTWISE[node.value](*values) if node.kind == "call" else _PAIRWISE[node.value](0.0, *values)
        )

    def _equal(self, left: SyntaxNode, right: SyntaxNode) -> np.ndarray:
        sides = [self._series(left), self._series(right)]
        if all(pd.api.types.is_numeric_dtype(side) for side in sides):
            return sides[0].to_numpy(float) == sides[1].to_numpy(float)
        return as_labels(sides[0]).to_numpy(object) == as_labels(sides[1]).to_numpy(object)

    def _scale(self, call: SyntaxNode) -> np.ndarray:
        given = arguments_of(call)
        x = self.numbers(given["x"])
        if str(call) not in self.learned:
            finite = x[np.isfinite(x)]
            centre = _option(given.get("center"), finite.sum() / len(finite), 0.0)
            spread = np.sqrt(((finite - centre) ** 2).sum() / max(len(finite) - 1, 1))
            self.learned[str(call)] = np.array([centre, _option(given.get("scale"), spread, 1.0)])
        centre, spread = self.learned[str(call)]
        return (x - centre) / spread

    def _poly(self, call: SyntaxNode) -> np.ndarray:
        """Orthonormal polynomials on the first table, as R's, by Stieltjes's three-term recurrence."""
        given = arguments_of(call)
        x = self.numbers(given["x"])
        degree = _option(given.get("degree"), 1.0, 0.0)
        if degree not in range(1, _HIGHEST_DEGREE + 1):
            raise InputError(f"'{call}': the degree must be a whole number from 1 to {_HIGHEST_DEGREE}.")
        with np.errstate(all="ignore"):
            if ("raw" in given and _option(given["raw"], 1.0, 0.0)) or not np.isfinite(x).all():
                return x[:, None] ** np.arange(1, int(degree) + 1)
            learning = str(call) not in self.learned
            if learning and len(np.unique(x)) <= degree:
                raise InputError(f"'{call}' needs more than {degree:.0f} distinct values. Lower the degree.")
            centres, norms = self.learned.setdefault(str(call), np.zeros((2, int(degree) + 1)))
            columns = []
            previous = np.zeros_like(x)
            current = np.ones_like(x)
            for order in range(int(degree) + 1):
                if learning:
                    norms[order] = np.linalg.norm(current)
                    centres[order] = x @ (current / norms[order]) ** 2
                columns.append(current / norms[order])
                previous, current = columns[-1], (x - centres[order]) * columns[-1] - norms[order] * previous
        return np.column_stack(columns[1:])


def _option(node: SyntaxNode | None, if_true: float, if_false: float) -> float:
    """An argument that is TRUE (the default), FALSE or a number."""
    if node is None or str(node) in ("TRUE", "FALSE"):
        return if_false if str(node) == "FALSE" else if_true
    try:
        return float(str(node))
    except ValueError:
        raise InputError(f"In a formula, '{node}' must be TRUE, FALSE or a number.") from None


def levels_of(node: SyntaxNode, column: pd.Series) -> list[str]:
    """The levels present, in the column's own order if it has one, or sorted. The first is the base."""
    present = column.drop_duplicates()
    if is_numeric(present) or isinstance(present.dtype, pd.CategoricalDtype):
        levels = list(as_labels(present.sort_values()))
    else:
        levels = sorted(as_labels(present), key=lambda level: (level.casefold(), level))
    if node.kind == "call" and node.value == "relevel":
        base = arguments_of(node)["ref"].value
        if base not in levels:
            raise InputError(f"'{node}': there is no level '{base}' among {quoted(levels)}.")
        levels.sort(key=lambda level: level != base)
    return levels
