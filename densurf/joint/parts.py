"""The parts of a joint model, as the user states them: terms, likelihoods and quantities to estimate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, ClassVar, TypeAlias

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
        _require_basis(self)
        if self.grid is not None:
            _set(self, grid=as_table(self.grid, self.name))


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
        start = _of_data(self.start, self.name, "start")
        _set(self, table=as_table(self.table, self.name), on=column_names(self.on), start=start)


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
        _set(self, expression=as_expression(self.expression), points=points, on=column_names(self.on))
        if isinstance(self.weights, str | Expression | Real):
            _set(self, weights=_of_data(self.weights, "Integral", "weights"))
        elif self.on:
            raise InputError("Integral: a matrix of weights says which points a row has. Leave out `on`.")


@dataclass(frozen=True, eq=False)
class SharedFamily:
    """A family whose parameters are the same in every source that is given this object.

    Parameters
    ----------
    name : str
        It begins the names of those parameters.
    family : family or str
        Any family with one predictor.

    Examples
    --------
    >>> from densurf import joint
    >>> clumped = densurf.joint.SharedFamily("counts", "negative_binomial")
    >>> plots = pd.DataFrame({"spring": [0, 9, 2, 1, 14], "autumn": [3, 0, 0, 11, 1]})
    >>> level = joint.Effects("level")
    >>> fit = joint.fit([joint.Likelihood(name, plots, name, level, clumped) for name in plots])
    >>> list(fit.parameters)
    ['counts']
    """

    name: str
    family: Any

    def __post_init__(self) -> None:
        require_name(self)
        _set(self, family=get_family(self.family))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Responses that follow a family, one in each row of a table.

    Parameters
    ----------
    name : str
        Its name in `refit` and `assess`, and before its family's parameters.
    table : table or path
        The data. Coordinates are used as they are given, so project them first.
    response : str or Expression
        A column, or an expression of columns.
    predictor : Expression
        The log of the mean response, or a Gaussian's mean.
    family : Family or str
        One with a single predictor. State a delta model as two likelihoods.
    weights : float, str or Expression
        What multiplies each row's log density.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> visits = plots.assign(present=1.0 * (rng.poisson(0.1 * plots["seen"]) > 0))
    >>> counts = joint.Likelihood("counts", plots, "seen", density, "poisson")
    >>> presence = joint.Likelihood("visits", visits, "present", density + joint.Scalar("bias"), "bernoulli")
    >>> round(joint.fit([counts, presence]).coefficients.loc["bias", "estimate"].item())
    -2
    """

    name: str
    table: pd.DataFrame
    response: Any
    predictor: Expression
    family: Any = "poisson"
    _: KW_ONLY
    weights: Any = 1.0

    shared: ClassVar[SharedFamily | None] = None

    def __post_init__(self) -> None:
        _prepare(self, "predictor")
        if isinstance(self.family, SharedFamily):
            _set(self, shared=self.family, family=self.family.family)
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

    @property
    def owner(self) -> str:
        """The name that the family's parameters go by."""
        return self.name if self.shared is None else self.shared.name


@dataclass(frozen=True, eq=False)
class LogDensity:
    """Any density of your own. Fitting it needs JAX.

    Parameters
    ----------
    name : str
        Its name in `refit` and in messages.
    table : table or path
        The data.
    expression : Expression
        Each row's log density, or log probability, in full.

    Examples
    --------
    >>> from densurf import joint
    >>> dives = pd.DataFrame({"minutes": [3.0, 8.0, 4.0, 5.0]})
    >>> log_rate = joint.Scalar("log rate")
    >>> exponential = log_rate - joint.exp(log_rate) * joint.Column("minutes")
    >>> durations = joint.LogDensity("dives", dives, exponential)
    """

    name: str
    table: pd.DataFrame
    expression: Expression

    def __post_init__(self) -> None:
        _prepare(self, "expression")


@dataclass(frozen=True, eq=False)
class Process:
    """Dynamics: over the rows, a residual is a draw from the prior of a basis. Fitting it needs JAX.

    Parameters
    ----------
    name : str
        It goes before the names of its parameters.
    table : table or path
        One row a step.
    residual : Expression
        One of the `States`, less a function of earlier ones.
    basis : Basis
        The noise, which has a value for each row, such as `densurf.RandomIntercept(on="year")`.
    tied : dict, optional
        From parameters of the basis, such as "log_range", to the full names of others whose values they take.

    Examples
    --------
    >>> from densurf import joint
    >>> years = pd.DataFrame({"year": range(4), "seen": [20, 26, 31, 45]})
    >>> now = joint.States("log size", years, on="year", start=3.0)
    >>> residual = now - now.at(year="last_year") - joint.Scalar("growth")
    >>> steps = years.eval("last_year = year - 1")[1:]
    >>> noise = joint.Process("noise", steps, residual, densurf.RandomIntercept(on="year"))
    >>> model = [joint.Likelihood("counts", years, "seen", now), noise]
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

    Parameters
    ----------
    expression : Expression
        Any expression.
    table : table or path, optional
        Its rows. An expression of parameters alone needs none.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
    >>> depths = pd.DataFrame({"depth": [0.0, 1.0]})
    >>> fit.predict(joint.Values(joint.exp(density), depths)).cells["estimate"].round().tolist()
    [5.0, 8.0]
    """

    expression: Expression
    table: Any = None

    def __post_init__(self) -> None:
        table = pd.DataFrame({"row": [1.0]}) if self.table is None else self.table
        _set(self, expression=as_expression(self.expression), table=as_table(table, "grid"))


@dataclass(frozen=True, eq=False)
class Total(Values):
    """An expression to estimate at each row of a table, and its weighted sum.

    Parameters
    ----------
    expression : Expression
        Any expression, such as a density.
    table : table or path
        Its rows, such as a grid.
    weights : float, str or Expression
        What multiplies each row's value in the sum.
    by : str or sequence of str
        Columns with a total for each of their values. By default there is one total.
    time : str, optional
        A column, which joins `by`, for each value of which the cells are listed again. With `x` and `y`, any
        such column of `by` is found from them.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
    >>> by_side = joint.Total(joint.exp(density), plots.assign(deep=plots["depth"] > 0), by="deep")
    >>> len(fit.predict(by_side).totals)
    2
    """

    _: KW_ONLY
    weights: Any = "area"
    by: Any = ()
    time: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        by = tuple(dict.fromkeys((*column_names(self.by), *column_names(self.time))))
        _set(self, weights=_of_data(self.weights, "Total", "weights"), by=by)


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
