"""Expressions: a value for each row of a table, from its columns, the parameters and the latent terms."""

import math
import uuid
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from densurf._support.errors import InputError

Renames: TypeAlias = tuple[tuple[str, str], ...]
"""Pairs of a column that an expression reads, and the table's column that stands for it."""

BUILT_IN: dict[str, Callable[..., Any]] = {
    "+": lambda xp, a, b: a + b,
    "*": lambda xp, a, b: a * b,
    "/": lambda xp, a, b: a / b,
    "**": lambda xp, a, b: a**b,
    "exp": lambda xp, a: xp.exp(a),
    "log": lambda xp, a: xp.log(a),
    "logistic": lambda xp, a: xp.exp(-xp.logaddexp(0.0, -a)),
}


class Expression:
    """A value for each row of whatever table it is used on.

    Combine expressions and numbers with `+ - * / **`, or with `exp`, `log`, `logistic` and `apply`. A term is
    shared between likelihoods by using the same object in each.

    Examples
    --------
    >>> from densurf import joint
    >>> density = joint.Effects("density", "depth") + joint.log(joint.Column("effort"))
    >>> deeper = density.at(depth="max_depth")
    """

    __array_ufunc__ = None  # So that a NumPy number on the left defers to the methods below.

    def at(self, **columns: str) -> "Expression":
        """The same expression, reading other columns.

        Parameters
        ----------
        **columns : str
            For each column that it reads, the one to read instead, as in `at(year="last_year")`.

        Returns
        -------
        Expression
            It has the same unknowns.
        """
        if not all(isinstance(column, str) for column in columns.values()):
            raise InputError(f'at: give the names of columns, as in at(year="last_year"), and not {columns}.')
        return Renamed(self, tuple(columns.items()))

    def __add__(self, other: "Operand") -> "Expression":
        return _operation("+", self, other)

    def __radd__(self, other: "Operand") -> "Expression":
        return _operation("+", other, self)

    def __neg__(self) -> "Expression":
        return -1.0 * self

    def __sub__(self, other: "Operand") -> "Expression":
        return self + -as_expression(other)

    def __rsub__(self, other: "Operand") -> "Expression":
        return other + -self

    def __mul__(self, other: "Operand") -> "Expression":
        return _operation("*", self, other)

    def __rmul__(self, other: "Operand") -> "Expression":
        return _operation("*", other, self)

    def __truediv__(self, other: "Operand") -> "Expression":
        return _operation("/", self, other)

    def __rtruediv__(self, other: "Operand") -> "Expression":
        return _operation("/", other, self)

    def __pow__(self, other: "Operand") -> "Expression":
        return _operation("**", self, other)

    def __rpow__(self, other: "Operand") -> "Expression":
        return _operation("**", other, self)


Operand: TypeAlias = Expression | float


@dataclass(frozen=True, eq=False)
class Constant(Expression):
    value: float


@dataclass(frozen=True, eq=False)
class Column(Expression):
    """A column of numbers in the table.

    Parameters
    ----------
    name : str
        The column's.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> predictor = joint.Scalar("log density") + joint.log(joint.Column("area"))
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", predictor)])
    >>> round(fit.coefficients.loc["log density", "estimate"].item(), 1)
    1.6
    """

    name: str


@dataclass(frozen=True, eq=False)
class Unknown(Expression):
    """Something that the fit estimates. Use the same object wherever it is shared."""

    name: str
    _token: uuid.UUID = field(default_factory=uuid.uuid4, init=False, repr=False)

    def __post_init__(self) -> None:
        require_name(self)

    def same_as(self, other: "Unknown | None") -> bool:
        """Whether `other` is this very object, or a copy of it that was pickled."""
        return other is not None and other._token == self._token


@dataclass(frozen=True, eq=False)
class Scalar(Unknown):
    """One parameter. For a positive one, use `exp(Scalar("log b"))`.

    Parameters
    ----------
    name : str
        Its name in the fit's `coefficients`.
    start : float
        Where the search begins.
    lower, upper : float
        Its limits.
    scale : float
        A change in it that is large but not absurd.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", joint.Scalar("level", 1.0, lower=-5))])
    >>> list(fit.coefficients.index)
    ['level']
    """

    start: float = 0.0
    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf
    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        given = (self.start, self.lower, self.upper, self.scale)
        if not (
            all(isinstance(each, Real) for each in given)
            and math.isfinite(self.start)
            and self.lower <= self.start <= self.upper
            and 0 < self.scale < math.inf
        ):
            raise InputError(
                f"{self.name}: start, lower, upper and scale are {given}. Give numbers, with the start "
                "between the limits and a scale above zero."
            )


@dataclass(frozen=True, eq=False)
class Renamed(Expression):
    expression: Expression
    renames: Renames

    def within(self, outer: Renames) -> Renames:
        own = {name: dict(outer).get(column, column) for name, column in self.renames}
        return tuple(sorted((dict(outer) | own).items()))


@dataclass(frozen=True, eq=False)
class Operation(Expression):
    """`function` is a key of BUILT_IN, or a user's function of one row's arguments."""

    function: str | Callable[..., Any]
    arguments: tuple[Expression, ...]

    def __call__(self, xp: Any, *values: Any) -> Any:
        if isinstance(self.function, str):
            return BUILT_IN[self.function](xp, *values)
        values = tuple(xp.broadcast_arrays(*values))
        flat = [value.ravel() for value in values]
        return (self._on_host if xp is np else self._by_row)(*flat).reshape(values[0].shape)

    def _by_row(self, *values: Any) -> Any:
        import jax

        function: Any = self.function
        found = jax.vmap(function)(*values)
        if getattr(found, "shape", None) != values[0].shape:
            name = getattr(self.function, "__name__", self.function)
            raise InputError(
                f"apply: {name} must give one number for each row. Sum its results, or split it."
            )
        return found * 1.0

    @cached_property
    def _on_host(self) -> Callable[..., Any]:
        from densurf.engine.joint.density import on_host

        return on_host(self._by_row)

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "arguments": self.arguments}


def exp(value: Operand) -> Expression:
    """e to the power of an expression.

    Parameters
    ----------
    value : Expression or float
        The argument.

    Returns
    -------
    Expression
        The function's value at each row.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
    >>> animals = fit.predict(joint.Total(joint.exp(density), plots))
    >>> round(animals.totals["estimate"].item()), sum(plots["seen"])
    (994, 994)
    """
    return _operation("exp", value)


def log(value: Operand) -> Expression:
    """The natural logarithm.

    Parameters
    ----------
    value : Expression or float
        The argument.

    Returns
    -------
    Expression
        The function's value at each row.

    Examples
    --------
    >>> offset = densurf.joint.log(densurf.joint.Column("effort"))
    """
    return _operation("log", value)


def logistic(value: Operand) -> Expression:
    """The inverse of the logit, 1 / (1 + exp(-value)).

    Parameters
    ----------
    value : Expression or float
        The argument.

    Returns
    -------
    Expression
        The function's value at each row.

    Examples
    --------
    >>> chance = densurf.joint.logistic(densurf.joint.Effects("detection", "visibility"))
    """
    return _operation("logistic", value)


def apply(function: Callable[..., Any], *arguments: Operand) -> Expression:
    """Your own function of expressions, row by row.

    Parameters
    ----------
    function : callable
        It takes one row's numbers and gives one. Write it with `jax.numpy`, smooth in the unknowns.
    *arguments : Expression or float
        Its arguments.

    Returns
    -------
    Expression
        Its value at each row.

    Examples
    --------
    >>> from densurf import joint
    >>> prey, half = joint.Column("prey"), joint.Scalar("half", 1.0)
    >>> saturating = joint.apply(lambda prey, half: prey / (prey + half), prey, half)
    """
    if not callable(function) or not arguments:
        raise InputError("apply: give a function, then the expressions that are its arguments.")
    return _operation(function, *arguments)


def as_expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    if isinstance(value, Real) and math.isfinite(value):
        return Constant(float(value))
    raise InputError(
        f"{value!r:.60} is not an expression or a finite number. Write a column as Column(name), a formula "
        "as Effects(name, formula) and a basis as Latent(name, basis)."
    )


def require_name(part: Any) -> None:
    if not isinstance(part.name, str) or not part.name.strip():
        raise InputError(f"{type(part).__name__}: its first argument is its name, but is {part.name!r:.60}.")


def leaves(expression: Expression, renames: Renames = ()) -> Iterator[tuple[Expression, Renames]]:
    """An expression's columns, constants, unknowns and integrals, each with the columns that it reads."""
    if isinstance(expression, Renamed):
        yield from leaves(expression.expression, expression.within(renames))
    elif isinstance(expression, Operation):
        for argument in expression.arguments:
            yield from leaves(argument, renames)
    else:
        yield expression, renames


def degree(expression: Expression) -> float:
    """0 for data alone, 1 for an expression that is linear in the unknowns, and more for any other."""
    if isinstance(expression, Renamed):
        return degree(expression.expression)
    if not isinstance(expression, Operation):
        return 0 if isinstance(expression, Constant | Column) else 1 if isinstance(expression, Unknown) else 2
    degrees = [degree(argument) for argument in expression.arguments]
    if expression.function == "+" or not any(degrees):
        return max(degrees)
    if expression.function == "*" or (expression.function == "/" and not degrees[1]):
        return sum(degrees)
    return math.inf


def _operation(function: str | Callable[..., Any], *arguments: Operand) -> Expression:
    return Operation(function, tuple(map(as_expression, arguments)))
