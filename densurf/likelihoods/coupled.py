"""A family whose predictors are coupled, as the engine's rows and cells.

The engine wants each row's loss to depend on one predictor, so that H = Q + A' diag(w) A. But any quadratic
form in two predictors a and b is a weighted sum of a^2, b^2 and (a + b)^2, and any cubic form one of the
cubes of a, b, a + b and a - b. So an observation gets a row for each such direction, and the weights stand in
for the derivatives. Every formula and kernel of the engine then holds as it is, on every backend.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, combinations_with_replacement
from types import SimpleNamespace
from typing import Any, ClassVar, cast

import numpy as np

from densurf.engine.backend import Array, Mathematics
from densurf.engine.cells import Link, LinkDerivatives, LogLink
from densurf.engine.family import Derivatives, Sensitivity
from densurf.likelihoods.protocol import Coupling
from densurf.likelihoods.taylor import Monomial, Taylor


@cache
def directions(predictors: int, order: int = 3) -> np.ndarray:
    """(directions, predictors): those whose powers span the forms of an order. Lower orders' come first."""
    units = np.eye(predictors)
    pairs = list(combinations(units, 2))
    spanning = [*units]
    if order >= 2:
        spanning += [first + second for first, second in pairs]
    if order >= 3:
        spanning += [first - second for first, second in pairs]
        spanning += [sum(three) for three in combinations(units, 3)]
    return np.array(spanning)


def weights_along(terms: Mapping[Monomial, Array], predictors: int, order: int) -> list[Array]:
    """The w_d with which the `terms` of an order are a sum over directions d of w_d (d'x)^order / order!."""
    return [
        sum((factor * terms[monomial] for monomial, factor in factors if monomial in terms), 0.0)
        for factors in _conversion(predictors, order)
    ]


@cache
def _conversion(predictors: int, order: int) -> list[list[tuple[Monomial, float]]]:
    monomials = list(combinations_with_replacement(range(predictors), order))
    powers = [
        directions(predictors, order)[:, list(monomial)].prod(axis=1)
        / math.prod(map(math.factorial, Counter(monomial).values()))
        for monomial in monomials
    ]
    inverse = np.linalg.inv(powers).round(12)  # Its entries are small whole numbers and halves.
    return [
        [(monomial, float(factor)) for monomial, factor in zip(monomials, row, strict=True) if factor]
        for row in inverse
    ]


@dataclass(frozen=True)
class CoupledDensity:
    """The density of a block that has all the observations for each of the `directions` in turn."""

    coupling: Coupling

    working_arrays: ClassVar[int] = 90
    """Those of its Taylor coefficients that a device holds for each row, from the emulated peak."""

    @property
    def copies(self) -> int:
        return len(directions(len(self.coupling.predictors)))

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        parameters = [Taylor.constant(ops, theta[:, at : at + 1]) for at in range(theta.shape[1])]
        terms = self._expanded(ops, y, eta, parameters).terms
        return Derivatives(*(self._rows(ops, eta, terms, order) for order in range(4)))

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        numbers = [-1 - at for at in range(theta.shape[1])]
        if not numbers:
            return []
        parameters = [
            Taylor.variable(ops, theta[:, at : at + 1], number) for at, number in enumerate(numbers)
        ]
        terms = self._expanded(ops, y, eta, parameters).terms
        sensitivities = []
        for number in numbers:
            own = {monomial[1:]: term for monomial, term in terms.items() if monomial[:1] == (number,)}
            sensitivities.append(Sensitivity(*(self._rows(ops, eta, own, order) for order in range(3))))
        return sensitivities

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        """Each of an observation's rows takes an equal share."""
        value, slopes = self.coupling.normaliser(ops, y, theta)
        return value / self.copies, [slope / self.copies for slope in slopes]

    def _expanded(self, ops: Mathematics, y: Array, eta: Array, theta: Sequence[Taylor]) -> Taylor:
        rows = eta.shape[1] // self.copies
        etas = [
            Taylor.variable(ops, eta[:, part * rows : (part + 1) * rows], part)
            for part in range(len(self.coupling.predictors))
        ]
        return self.coupling.joint_loss(Taylor.constant(ops, y[:, :rows]), etas, theta)

    def _rows(self, ops: Mathematics, eta: Array, terms: Mapping[Monomial, Array], order: int) -> Array:
        """The derivatives of one order (batch, copies * observations)."""
        zeros = ops.xp.zeros_like(eta[:, : eta.shape[1] // self.copies])
        weights = (
            weights_along(terms, len(self.coupling.predictors), order) if order else [terms.get((), 0.0)]
        )
        unused = [zeros] * (self.copies - len(weights))
        return ops.xp.concat([*(zeros + weight for weight in weights), *unused], axis=1)


@dataclass(frozen=True)
class CoupledLink:
    """A cell's density, for cells whose predictors are the `directions` of the second order."""

    coupling: Coupling

    def __call__(self, xp: Any, etas: Sequence[Array]) -> LinkDerivatives:
        count, ops = len(self.coupling.predictors), _only(xp)
        log_mean = self.coupling.log_mean([Taylor.variable(ops, etas[part], part) for part in range(count)])
        # The density over its own value, whose derivatives stay finite where the density underflows.
        relative = Taylor(ops, log_mean.terms | {(): xp.zeros_like(log_mean.value)}).exp().terms
        first = weights_along(relative, count, 1) + [0.0] * (len(etas) - count)
        third = [weights_along(_derivative(relative, part), count, 2) for part in range(count)]
        third += [[0.0] * len(etas)] * (len(etas) - count)
        return LinkDerivatives(xp.exp(log_mean.value), first, weights_along(relative, count, 2), third)

    def log_variance(self, local: LinkDerivatives, leverages: Sequence[Array]) -> Array:
        count = len(self.coupling.predictors)
        gradient = local.first
        pairs = combinations_with_replacement(range(count), 2)
        half_square: dict[tuple[int, ...], Array] = {
            (j, k): gradient[j] * gradient[k] / (1 + (j == k)) for j, k in pairs
        }
        weights = weights_along(half_square, count, 2)
        return sum(weight * leverage for weight, leverage in zip(weights, leverages, strict=True))


def link_of(coupling: Coupling) -> tuple[Link, np.ndarray]:
    """The link of a family's cells, and the combinations (any, predictors) that it reads.

    A log mean that is linear in the predictors, as under the Poisson link, needs just that one combination.
    """
    count, ops = len(coupling.predictors), _only(np)
    terms = coupling.log_mean([Taylor.variable(ops, np.zeros((1, 1)), part) for part in range(count)]).terms
    if all(len(monomial) <= 1 for monomial in terms) and not terms[()].any():
        return LogLink(), np.array([[terms.get((part,), 0.0) for part in range(count)]])
    return CoupledLink(coupling), directions(count, 2)


def _derivative(terms: Mapping[Monomial, Array], variable: int) -> dict[Monomial, Array]:
    derivative = {}
    for monomial, term in terms.items():
        if variable in monomial:
            at = monomial.index(variable)
            derivative[monomial[:at] + monomial[at + 1 :]] = monomial.count(variable) * term
    return derivative


def _only(xp: Any) -> Mathematics:
    """A link is given the array namespace alone, which is all that the arithmetic of a mean needs."""
    return cast(Mathematics, SimpleNamespace(xp=xp))
