"""An expression on a table, as a function of a few inputs that are linear in the latent values."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from densurf.engine.joint.pieces import Data, Rows, stacked, weighted_sums
from densurf.joint.expressions import (
    Constant,
    Expression,
    Operation,
    Renamed,
    Renames,
    Scalar,
    Unknown,
    degree,
)
from densurf.joint.layout import Layout
from densurf.joint.parts import Integral
from densurf.joint.tables import Varied, columns_read, data_values, integration_weights, renamed

Step: TypeAlias = Callable[[Any, Any, Any, Data], Any]
"""(xp, inputs, theta, data) to a value for each row, or one for all."""


class BoundExpression:
    """The inputs are `sources`: a design (rows, latent), or an integral's weights and the program of its
    points.

    Terms that are only added to each other share an input, which keeps each row's Hessian small. Whatever
    depends on data alone is computed once, into `data`.
    """

    def __init__(self, expression: Expression, table: pd.DataFrame, layout: Layout, prefix: str = "") -> None:
        self.table, self.layout, self.count, self._prefix = table, layout, len(table), prefix
        self.sources: list[sparse.csr_array | tuple[sparse.csr_array, BoundExpression]] = []
        self.data: Data = {}
        self.built_in: set[str] = set()
        """The columns that designs were made from, and that therefore cannot vary in a batch."""
        self._constants: dict[str, tuple[Expression, Renames]] = {}
        self._known: dict[object, Step] = {}
        self._step = self._compile(expression, ())

    @property
    def columns(self) -> set[str]:
        """The columns that it reads as plain numbers."""
        return {name for given in self._constants.values() for name in columns_read(*given)}

    @property
    def integrates(self) -> bool:
        return any(isinstance(source, tuple) for source in self.sources)

    @property
    def designs(self) -> list[sparse.csr_array]:
        """Every design (any, latent) that it reads, with those of its integrals' points."""
        nested = (each[1].designs if isinstance(each, tuple) else [each] for each in self.sources)
        return [sparse.csr_array((0, self.layout.size)), *(design for own in nested for design in own)]

    def __call__(self, xp: Any, inputs: Any, theta: Any, data: Data) -> Any:
        return self._step(xp, inputs, theta, data) + xp.zeros(self.count)

    def values(self, theta: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """(rows,), on the host."""
        inputs = [
            source[0] @ source[1].values(theta, latent) if isinstance(source, tuple) else source @ latent
            for source in self.sources
        ]
        with np.errstate(all="ignore"):
            return np.asarray(self(np, inputs, theta, self.data))

    def varied(self, columns: Varied) -> dict[str, np.ndarray]:
        """The arrays (batch, rows) of `data` that other columns change."""
        return {
            key: data_values(expression, self.table, renames, columns)
            for key, (expression, renames) in self._constants.items()
            if set(columns_read(expression, renames)) & set(columns)
        }

    def traced(self, inputs: Any, theta: Any, data: Data) -> Any:
        import jax.numpy as jnp

        return self(jnp, inputs, theta, data)

    def rows(self, function: Callable[..., Any] | None = None) -> Rows:
        """For the engine, where no input is an integral. `function` stands in for `traced`."""
        designs = [sparse.csr_array((0, self.layout.size)), *self.sources]
        return Rows(stacked(designs), self.count, function or self.traced)

    def _compile(self, expression: Expression, renames: Renames) -> Step:
        summands = list(_summands(expression, renames, 1.0))
        terms = [
            each for each in summands if isinstance(each[1], Unknown) and not isinstance(each[1], Scalar)
        ]
        steps = [(1.0, self._terms(terms))] if terms else []
        steps += [(each[0], self._factor(*each[1:])) for each in summands if each not in terms]
        if len(steps) == 1 and steps[0][0] == 1:
            return steps[0][1]
        return lambda *given: sum(step(*given) if by == 1 else by * step(*given) for by, step in steps)

    def _factor(self, node: Expression, renames: Renames) -> Step:
        if isinstance(node, Constant):
            return lambda *given: node.value
        if isinstance(node, Scalar):
            at = self.layout.outer[node.name].start
            return lambda xp, inputs, theta, data: node.scale * theta[at]
        if not degree(node):
            key = self._store(data_values(node, self.table, renames))
            self._constants[key] = node, renames
            return lambda xp, inputs, theta, data: data[key]
        if isinstance(node, Operation):
            steps = [self._compile(argument, renames) for argument in node.arguments]
            return lambda xp, *given: node(xp, *(step(xp, *given) for step in steps))
        if (node, renames) not in self._known:
            self._known[node, renames] = self._integral(node, renames)  # type: ignore[arg-type]
        return self._known[node, renames]

    def _terms(self, terms: list[tuple[float, Any, Renames]]) -> Step:
        """A sum of terms: one input for their latent values, and their outer effects' columns times theta."""
        if (known := frozenset(enumerate(terms))) in self._known:
            return self._known[known]
        design, outer = sparse.csr_array((self.count, self.layout.size)), []
        for by, unknown, renames in terms:
            fixed, own = self.layout.matrices(unknown.name, renamed(self.table, renames))
            self.built_in |= {
                dict(renames).get(name, name) for name in self.layout.built[unknown.name].columns
            }
            design = design + by * own
            if fixed.size:
                outer.append((self._store(by * fixed), self.layout.outer[unknown.name]))
        position = self._input(design) if design.nnz else None

        def step(xp: Any, inputs: Any, theta: Any, data: Data) -> Any:
            return sum(
                (data[key] @ theta[own] for key, own in outer), 0.0 if position is None else inputs[position]
            )

        self._known[known] = step
        return step

    def _integral(self, integral: Integral, renames: Renames) -> Step:
        weights = integration_weights(integral, renamed(self.table, renames))
        self.built_in |= {dict(renames).get(name, name) for name in integral.on}
        points = BoundExpression(
            integral.expression, integral.points, self.layout, f"{self._prefix}{len(self._known)}/"
        )
        self.data |= points.data
        if points.sources:
            position = self._input((weights, points))
            return lambda xp, inputs, theta, data: inputs[position]

        def step(xp: Any, inputs: Any, theta: Any, data: Data) -> Any:
            values = points(xp, (), theta, data)
            return weights @ values if xp is np else weighted_sums(sparse.coo_array(weights), values)

        return step

    def _input(self, source: Any) -> int:
        self.sources.append(source)
        return len(self.sources) - 1

    def _store(self, values: np.ndarray) -> str:
        key = f"{self._prefix}{len(self.data)}"
        self.data[key] = values
        return key


def _summands(node: Expression, renames: Renames, by: float) -> Iterator[tuple[float, Expression, Renames]]:
    """An expression as a sum of numbers times other expressions."""
    if isinstance(node, Renamed):
        yield from _summands(node.expression, node.within(renames), by)
    elif isinstance(node, Operation) and node.function == "+" and degree(node):
        for argument in node.arguments:
            yield from _summands(argument, renames, by)
    elif isinstance(node, Operation) and node.function == "*" and degree(node):
        number, other = sorted(node.arguments, key=lambda argument: not isinstance(argument, Constant))
        yield from (
            _summands(other, renames, by * number.value)
            if isinstance(number, Constant)
            else [(by, node, renames)]
        )
    else:
        yield by, node, renames
