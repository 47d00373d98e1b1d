"""What the checks read of a fit, whether it is plain or joint."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from densurf.bases.protocol import Term
from densurf.engine.parameter import Parameter, Role
from densurf.model.checks.scores import mean_scores
from densurf.model.optimum import Optimum
from densurf.model.sources import DataSource

_NEAR_BOUND = 0.05
"""On a working scale, where a change of 1 is large. A search slows as the likelihood levels off there."""


@dataclass(frozen=True)
class Estimated:
    """An outer parameter's `value` at the optimum, and its full `name` in the fit."""

    name: str
    parameter: Parameter
    value: float

    @property
    def role(self) -> Role | None:
        return self.parameter.role

    @property
    def free(self) -> bool:
        return not self.parameter.fixed

    @property
    def level(self) -> str:
        """Such as "[west]", where each level of a factor has its own copy of the parameter."""
        brackets = re.search(r"\[.*\]$", self.parameter.name)
        return brackets[0] if brackets else ""

    @property
    def bound(self) -> str | None:
        """The bound that it has reached, if it is free."""
        if self.free and self.value <= self.parameter.lower + _NEAR_BOUND:
            return "lower"
        if self.free and self.value >= self.parameter.upper - _NEAR_BOUND:
            return "upper"
        return None


@dataclass(frozen=True, eq=False)
class FittedSource:
    """A table of responses, with the predictor `eta` and the family's `parameters` at the optimum.

    `where` tells it from the fit's other sources in a message, as " of 'boats'" does, and may be empty.
    """

    source: DataSource
    eta: np.ndarray
    parameters: Sequence[Estimated]
    where: str = ""

    @classmethod
    def of(
        cls, source: DataSource, optimum: Optimum, parameters: Sequence[Estimated], where: str = ""
    ) -> "FittedSource":
        """`parameters` are all of the fit's."""
        eta = source.predictor(optimum.theta, optimum.latent[None])[0]
        return cls(source, eta, [parameters[position] for position in source.parameters], where)

    @property
    def theta(self) -> np.ndarray:
        return np.array([estimated.value for estimated in self.parameters])

    @property
    def used(self) -> np.ndarray:
        """The rows that are in the likelihood."""
        return np.asarray(self.source.weights > 0)

    @property
    def responses(self) -> np.ndarray:
        """Those of the rows that are used."""
        return np.asarray(self.source.observed[self.used])

    @cached_property
    def tails(self) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < y) and P(Y <= y) in each row."""
        return self.source.family.cdf(self.source.observed, self.eta, self.theta)

    @cached_property
    def scores(self) -> np.ndarray:
        """The mean normal score of each row's residual, which is zero where the row is not used."""
        return np.where(self.used, mean_scores(*self.tails), 0.0)


@dataclass(frozen=True, eq=False)
class FittedTerm:
    """A term with its `parameters` at the optimum, and the `source` that says most of it, if any does.

    `edf` is its effective degrees of freedom out of `size`, and is NaN where that is not known.
    """

    label: str
    term: Term
    parameters: Sequence[Estimated]
    size: int
    edf: float
    source: FittedSource | None


@dataclass(frozen=True, eq=False)
class Evidence:
    """A fit, as the checks see it.

    parameters: all the outer parameters. Those of `sources` and `terms` are among them.
    undetermined: the names of the parameters and effects that have no standard error.
    separated: the names of the effects that may already be known to be infinite.
    correction: the factor by which the bias correction raises the total, or the largest of several.
    unit: that of the coordinates, where it is known.
    """

    optimum: Optimum
    parameters: Sequence[Estimated]
    sources: Sequence[FittedSource]
    terms: Sequence[FittedTerm]
    undetermined: Sequence[str]
    separated: Sequence[str] = ()
    correction: float = 1.0
    unit: str = ""
