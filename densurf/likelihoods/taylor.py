"""Arithmetic that carries its own derivatives, so that a family with several predictors states only its loss.

A value is a polynomial in small changes of the predictors and of the family's parameters, cut off after the
third degree (Griewank and Walther 2008, chapter 13). Only the terms that arise are held.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import TypeAlias

from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Density

Monomial: TypeAlias = tuple[int, ...]
"""The variables of a product, in order. Predictors count up from 0, and parameters down from -1."""

_DEGREE = 3


class Taylor:
    """An array of values (batch, rows) with their derivatives.

    It takes `+`, `-`, `*` and `/` with another or with a number, and `>` gives a plain array for `where`.

    Parameters
    ----------
    ops : Mathematics
        The backend's functions.
    terms : dict
        The coefficient of each product of changes. That of `()` is the value.

    Examples
    --------
    >>> import numpy as np
    >>> from densurf.engine.cpu.backend import CpuBackend
    >>> eta = densurf.extend.Taylor.variable(CpuBackend(), np.zeros((1, 1)), 0)
    >>> (2 * eta).exp().terms[0, 0].item()  # Half the second derivative.
    2.0
    """

    __array_ufunc__ = None

    def __init__(self, ops: Mathematics, terms: dict[Monomial, Array]) -> None:
        self.ops = ops
        self.terms = terms

    @classmethod
    def constant(cls, ops: Mathematics, value: Array) -> "Taylor":
        """A value that depends on nothing."""
        return cls(ops, {(): value})

    @classmethod
    def variable(cls, ops: Mathematics, value: Array, number: int) -> "Taylor":
        """The predictor or parameter of this number."""
        return cls(ops, {(): value, (number,): 1.0})

    @property
    def value(self) -> Array:
        """The plain array."""
        return self.terms[()]

    def exp(self) -> "Taylor":
        """e^x."""
        return self._composed([self.ops.xp.exp(self.value)] * 4)

    def log(self) -> "Taylor":
        """The natural logarithm."""
        inverse = 1 / self.value
        square = inverse * inverse
        return self._composed([self.ops.xp.log(self.value), inverse, -square, 2 * square * inverse])

    def softplus(self) -> "Taylor":
        """log(1 + e^x), without overflow. For a logit, it is minus the log chance of a failure."""
        xp = self.ops.xp
        value = xp.logaddexp(self.value, xp.zeros_like(self.value))
        success = xp.exp(self.value - value)
        failure = xp.exp(-value)
        variance = success * failure
        return self._composed([value, success, variance, variance * (failure - success)])

    def where(self, condition: Array, otherwise: "Taylor | float") -> "Taylor":
        """This where `condition` is true, and `otherwise` elsewhere. What is left out may be NaN."""
        xp = self.ops.xp
        other = self._lifted(otherwise)
        ones = xp.ones_like(xp.astype(condition, xp.float64))

        def chosen(monomial: Monomial) -> Array:
            first, second = self.terms.get(monomial, 0.0), other.terms.get(monomial, 0.0)
            # Between two plain numbers, a backend might choose single precision.
            return xp.where(condition, first * ones if isinstance(first, float) else first, second)

        return Taylor(self.ops, {monomial: chosen(monomial) for monomial in self.terms | other.terms})

    def loss(self, family: Density, y: "Taylor", theta: Sequence["Taylor"] = ()) -> "Taylor":
        """The loss of a `family` with one predictor, here, for responses `y` and parameters `theta`."""
        ops = self.ops
        values = (
            ops.xp.concat([parameter.value for parameter in theta], axis=1) if theta else self.value[:, :0]
        )
        total = self._composed(family.loss(ops, y.value, self.value, values))
        if any(len(parameter.terms) > 1 for parameter in theta):
            sensitivities = family.sensitivities(ops, y.value, self.value, values)
            for parameter, sensitivity in zip(theta, sensitivities, strict=True):
                total = total + parameter._change() * self._composed(sensitivity)
        return total

    def __add__(self, other: "Taylor | float") -> "Taylor":
        return _summed(self.ops, [*self.terms.items(), *self._lifted(other).terms.items()])

    def __mul__(self, other: "Taylor | float") -> "Taylor":
        products = [
            (monomial, _times(first, second))
            for left, first in self.terms.items()
            for right, second in self._lifted(other).terms.items()
            if (monomial := _product(left, right)) is not None
        ]
        return _summed(self.ops, products)

    def __neg__(self) -> "Taylor":
        return self * -1.0

    def __sub__(self, other: "Taylor | float") -> "Taylor":
        return self + -other

    def __rsub__(self, other: float) -> "Taylor":
        return -self + other

    def __truediv__(self, other: "Taylor | float") -> "Taylor":
        return self * (other._inverse() if isinstance(other, Taylor) else 1 / other)

    def __rtruediv__(self, other: float) -> "Taylor":
        return self._inverse() * other

    def __gt__(self, other: float) -> Array:
        return self.value > other

    __radd__ = __add__
    __rmul__ = __mul__

    def _lifted(self, other: "Taylor | float") -> "Taylor":
        if isinstance(other, Taylor):
            return other
        return Taylor.constant(self.ops, float(other) if isinstance(other, int) else other)

    def _change(self) -> "Taylor":
        return Taylor(self.ops, {monomial: term for monomial, term in self.terms.items() if monomial})

    def _inverse(self) -> "Taylor":
        inverse = 1 / self.value
        square = inverse * inverse
        return self._composed([inverse, -square, 2 * square * inverse, -6 * square * square])

    def _composed(self, derivatives: Sequence[Array]) -> "Taylor":
        """f(self), from f and its derivatives at the value, by Horner's rule."""
        change = self._change()
        total = Taylor.constant(self.ops, derivatives[-1])
        for order in range(len(derivatives) - 1, 0, -1):
            total = total * (change * (1 / order)) + Taylor.constant(self.ops, derivatives[order - 1])
        return total


@cache
def _product(first: Monomial, second: Monomial) -> Monomial | None:
    """None for a term that no fit needs: past the third degree, or the first in the parameters."""
    product = tuple(sorted(first + second))
    needed = len(product) <= _DEGREE and sum(variable < 0 for variable in product) <= 1
    return product if needed else None


def _times(first: Array, second: Array) -> Array:
    if isinstance(second, float) and second == 1:
        return first
    return second if isinstance(first, float) and first == 1 else first * second


def _summed(ops: Mathematics, terms: Iterable[tuple[Monomial, Array]]) -> Taylor:
    sums: dict[Monomial, Array] = {}
    for monomial, term in terms:
        sums[monomial] = sums[monomial] + term if monomial in sums else term
    return Taylor(ops, sums)
