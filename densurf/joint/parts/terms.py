"""The terms that predictors are made of: effects, latent terms, states and integrals."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import pandas as pd

from densurf._support.errors import InputError
from densurf.bases.protocol import Basis
from densurf.joint.expressions import (
    Expression,
    Unknown,
    as_expression,
)
from densurf.joint.parts.arguments import as_table, column_names, data_expression, require_basis, set_fields


@dataclass(frozen=True, eq=False)
class Effects(Unknown):
    """The fixed effects of a formula. With `sd` or `prior`, they are integrated out like latent values.

    Parameters
    ----------
    name : str
        It goes before each effect's name in the fit's `coefficients`.
    formula : str
        The right-hand side of an R formula, such as "depth + factor(year)". Begin with "0 +" for no
        intercept.
    sd : float, optional
        Give each effect a normal prior about zero, with this standard deviation.
    prior : callable, optional
        In place of `sd`, the negative log density of each. Write it with arithmetic or `jax.numpy`.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
    >>> list(fit.coefficients.index)
    ['density Intercept', 'density depth']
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
    """A term of any basis, such as a field. It is built on every table that uses it.

    Parameters
    ----------
    name : str
        It goes before the names of its parameters.
    basis : Basis
        Such as `densurf.SPDE()` or `densurf.RandomWalk(on="year")`.
    grid : table or path, optional
        Further rows that it must cover, for later predictions.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> smooth = joint.Latent("smooth", densurf.ThinPlate(on="depth", k=6, shrink=True))
    >>> density = joint.Effects("density") + smooth
    >>> list(joint.fit([joint.Likelihood("counts", plots, "seen", density)]).parameters["smooth"])
    ['lambda']
    """

    basis: Basis
    _: KW_ONLY
    grid: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_basis(self)
        if self.grid is not None:
            set_fields(self, grid=as_table(self.grid, self.name))


@dataclass(frozen=True, eq=False)
class States(Unknown):
    """A latent value for each row of a table, such as a population's log size in each year.

    They have no prior but what a `Process` or a `LogDensity` gives them.

    Parameters
    ----------
    name : str
        Their name, for messages.
    table : table or path
        One row a state.
    on : str or sequence of str
        The columns by which other tables find a state.
    start : float, str or Expression
        Where the search begins: a number, a column, or an expression of columns.

    Examples
    --------
    >>> from densurf import joint
    >>> years = pd.DataFrame({"year": range(4), "seen": [20, 26, 31, 45]})
    >>> now = joint.States("log size", years, on="year", start=joint.log(joint.Column("seen") + 1))
    >>> growth = now - now.at(year="last_year")
    """

    table: pd.DataFrame
    on: Any
    _: KW_ONLY
    start: Any = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        start = data_expression(self.start, self.name, "start")
        set_fields(self, table=as_table(self.table, self.name), on=column_names(self.on), start=start)


@dataclass(frozen=True, eq=False)
class Integral(Expression):
    """For each row, a weighted sum of an expression over the rows of another table.

    Parameters
    ----------
    expression : Expression
        What to sum. It may not hold another `Integral`.
    points : table or path
        Where it is evaluated.
    weights : str, Expression or matrix
        A column of the points, such as their areas. Or a matrix of shape (rows, points), dense or sparse.
    on : str or sequence of str
        With a column of weights, a row sums over the points that agree with it in these columns.

    Examples
    --------
    >>> from densurf import joint
    >>> points = pd.DataFrame({"quadrat": [1, 1, 2, 2], "depth": [5.0, 8.0, 20.0, 30.0], "area": 0.5})
    >>> density = joint.exp(joint.Effects("density", "depth"))
    >>> expected = joint.Integral(density, points, "area", on="quadrat")
    >>> quadrats = pd.DataFrame({"quadrat": [1, 2], "seen": [12, 3]})
    >>> counts = joint.Likelihood("counts", quadrats, "seen", joint.log(expected))
    """

    expression: Expression
    points: pd.DataFrame
    weights: Any
    _: KW_ONLY
    on: Any = ()

    def __post_init__(self) -> None:
        points = as_table(self.points, "points")
        set_fields(self, expression=as_expression(self.expression), points=points, on=column_names(self.on))
        if isinstance(self.weights, str | Expression | Real):
            set_fields(self, weights=data_expression(self.weights, "Integral", "weights"))
        elif self.on:
            raise InputError("Integral: a matrix of weights says which points a row has. Leave out `on`.")
