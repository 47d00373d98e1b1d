"""The parts of a joint model, as the user states them: terms, likelihoods and quantities to estimate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, TypeAlias

import pandas as pd

from densurf._support.errors import InputError
from densurf.bases.protocol import Basis
from densurf.joint.expressions import (
    Column,
    Expression,
    Unknown,
    as_expression,
    degree,
    require_name,
)
from densurf.likelihoods.parts import get_family, part_count
from densurf.tables.read import read_table, require_rows


@dataclass(frozen=True, eq=False)
class Effects(Unknown):
    """The fixed effects of a formula. With `sd` or `prior`, they are integrated out like latent values.

    sd: each has a normal prior about zero.
    prior: each has this negative log density. Write it with arithmetic or `jax.numpy`.
    """

    formula: str = "1"
    _: KW_ONLY
    sd: float | None = None
    prior: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sd is not None and not (isinstance(self.sd, Real) and 0 < self.sd < math.inf):
            raise InputError(f"{self.name}: sd is {self.sd!r}. Give a positive number, or leave it out.")
        if self.prior is not None and (self.sd is not None or not callable(self.prior)):
            raise InputError(f"{self.name}: give either `sd`, or a function as `prior`.")


@dataclass(frozen=True, eq=False)
class Latent(Unknown):
    """A term of any basis. It is built on every table that uses it, and covers the rows of `grid` as well."""

    basis: Basis
    _: KW_ONLY
    grid: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_basis(self)
        if self.grid is not None:
            _set(self, grid=as_table(self.grid, self.name))


@dataclass(frozen=True, eq=False)
class States(Unknown):
    """A latent value for each row of `table`, which other tables find by the columns `on`.

    They have no prior but what a `Process` or a `LogDensity` gives them. The search begins at `start`.
    """

    table: pd.DataFrame
    on: Any
    _: KW_ONLY
    start: Any = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        start = _of_data(self.start, self.name, "start")
        _set(self, table=as_table(self.table, self.name), on=column_names(self.on), start=start)


@dataclass(frozen=True, eq=False)
class Integral(Expression):
    """For each row, a weighted sum of `expression` over the rows of `points`.

    `weights` is a matrix (rows, points), dense or sparse. Or it is a column of the points, such as their
    areas, and a row sums over the points that agree with it in the columns `on`.
    """

    expression: Expression
    points: pd.DataFrame
    weights: Any
    _: KW_ONLY
    on: Any = ()

    def __post_init__(self) -> None:
        points = as_table(self.points, "points")
        _set(self, expression=as_expression(self.expression), points=points, on=column_names(self.on))
        if isinstance(self.weights, str | Expression | Real):
            _set(self, weights=_of_data(self.weights, "Integral", "weights"))
        elif self.on:
            raise InputError("Integral: a matrix of weights says which points a row has. Leave out `on`.")


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Each row's `response` follows `family`, with `predictor` the log of its mean, or a Gaussian's mean.

    `response` and `weights` are columns, or expressions of them. A weight multiplies a row's log density.
    """

    name: str
    table: pd.DataFrame
    response: Any
    predictor: Expression
    family: Any = "poisson"
    _: KW_ONLY
    weights: Any = 1.0

    def __post_init__(self) -> None:
        _prepare(self, "predictor")
        response, weights = (_of_data(getattr(self, key), self.name, key) for key in ("response", "weights"))
        _set(self, response=response, weights=weights, family=get_family(self.family))
        if part_count(self.family) > 1:
            raise InputError(
                f"{self.name}: the {self.family.name} family has two predictors, and a likelihood has "
                "one. State a delta model as two likelihoods, one of presence and one of the amounts above "
                "zero, and any other as a LogDensity."
            )

    @property
    def expression(self) -> Expression:
        return self.predictor


@dataclass(frozen=True, eq=False)
class LogDensity:
    """`expression` is each row's log density, or log probability, in full."""

    name: str
    table: pd.DataFrame
    expression: Expression

    def __post_init__(self) -> None:
        _prepare(self, "expression")


@dataclass(frozen=True, eq=False)
class Process:
    """The `residual`, over the rows, is a draw from the prior of `basis`, which has a value for each row.

    Each residual is one of the `States`, less a function of earlier ones. `tied` maps parameters of the
    basis, such as "log_range", to the full names of others whose values they take.
    """

    name: str
    table: pd.DataFrame
    residual: Expression
    basis: Basis
    _: KW_ONLY
    tied: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _prepare(self, "residual")
        _require_basis(self)

    @property
    def expression(self) -> Expression:
        return self.residual


@dataclass(frozen=True, eq=False)
class Values:
    """An expression to estimate at each row of a table, as for a map.

    One of parameters alone needs no table.
    """

    expression: Expression
    table: Any = None

    def __post_init__(self) -> None:
        table = pd.DataFrame({"row": [1.0]}) if self.table is None else self.table
        _set(self, expression=as_expression(self.expression), table=as_table(table, "grid"))


@dataclass(frozen=True, eq=False)
class Total(Values):
    """As `Values`, and their sum with `weights`, for each value of the columns `by`."""

    _: KW_ONLY
    weights: Any = "area"
    by: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        _set(self, weights=_of_data(self.weights, "Total", "weights"), by=column_names(self.by))


Source: TypeAlias = Likelihood | LogDensity | Process
"""A term of the joint log density."""


def as_table(source: Any, role: str) -> pd.DataFrame:
    """A table or a file, checked. One that densurf has read already keeps its name and row numbers."""
    if isinstance(source, pd.DataFrame) and "source" in source.attrs:
        table = source.copy()
    else:
        table = read_table(source, role=role, labels=())
    require_rows(table)
    return table


def _set(part: Any, **fields: Any) -> None:
    for name, value in fields.items():
        object.__setattr__(part, name, value)


def _prepare(source: Source, key: str) -> None:
    require_name(source)
    _set(source, table=as_table(source.table, source.name), **{key: as_expression(getattr(source, key))})


def column_names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given or ())


def _of_data(given: Any, owner: str, key: str) -> Expression:
    expression = Column(given) if isinstance(given, str) else as_expression(given)
    if degree(expression):
        raise InputError(f"{owner}: `{key}` holds something to be estimated. Give columns and numbers alone.")
    return expression


def _require_basis(part: Latent | Process) -> None:
    if isinstance(part.basis, type) or not isinstance(part.basis, Basis):
        raise InputError(f"{part.name}: {part.basis!r} is not a basis. Give one such as densurf.SPDE().")
