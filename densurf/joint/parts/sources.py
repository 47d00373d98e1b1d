"""The terms of the joint log density: likelihoods, densities and processes."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, TypeAlias

import pandas as pd

from densurf._support.errors import InputError
from densurf.bases.protocol import Basis
from densurf.joint.expressions import (
    Expression,
    as_expression,
    require_name,
)
from densurf.joint.parts.arguments import as_table, data_expression, require_basis, set_fields
from densurf.likelihoods.parts import get_family, part_count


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
        set_fields(self, family=get_family(self.family))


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
            set_fields(self, shared=self.family, family=self.family.family)
        response, weights = (
            data_expression(getattr(self, key), self.name, key) for key in ("response", "weights")
        )
        set_fields(self, response=response, weights=weights, family=get_family(self.family))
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
        require_basis(self)

    @property
    def expression(self) -> Expression:
        return self.residual


Source: TypeAlias = Likelihood | LogDensity | Process
"""A term of the joint log density."""


def _prepare(source: Source, key: str) -> None:
    require_name(source)
    set_fields(
        source, table=as_table(source.table, source.name), **{key: as_expression(getattr(source, key))}
    )
