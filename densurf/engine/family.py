"""What the engine needs of a response distribution."""

from typing import NamedTuple, Protocol

from densurf.engine.backend import Array, Mathematics


class Derivatives(NamedTuple):
    """A function of the predictor eta and its first three derivatives in eta, each (batch, rows)."""

    value: Array
    first: Array
    second: Array
    third: Array


class Sensitivity(NamedTuple):
    """The derivatives of `value`, `first` and `second` in one of the family's parameters."""

    value: Array
    first: Array
    second: Array


class Density(Protocol):
    """The negative log density of one observation, as loss(y, eta, theta) + normaliser(y, theta).

    `y` is (batch, rows) or (1, rows), `eta` is (batch, rows), and `theta` is (batch, parameters). The loss
    must be convex in eta. Compute with `ops` alone, and do not branch on values, so that every backend can.
    """

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives: ...

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        """One for each parameter."""

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        """The part free of eta, and its derivative in each parameter. It is run once a distinct y."""
