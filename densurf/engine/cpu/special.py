"""Functions that would otherwise take much of a refit's time.

log Gamma and its derivative, for positive arguments, are Stirling's series. Gamma(x + 1) = x Gamma(x) first
carries a small argument to where six terms reach the rounding error.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from densurf.engine.jit import fusing, lean

_LARGE = 12.0
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)
"""In two parts, of which the first times any exponent is exact."""
_TAYLOR = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_ROUNDER = 1.5 * 2**52
"""Adding this leaves the nearest whole number in the low bits."""


def exp(x: Any) -> Any:
    """NumPy's own takes one float64 at a time, except with AVX-512."""
    if not (isinstance(x, np.ndarray) and x.dtype == np.float64 and x.ndim):
        return np.exp(x)
    return _each(_exp, x)


def gammaln(x: np.ndarray) -> np.ndarray:
    return _each(_gammaln, x)


def digamma(x: np.ndarray) -> np.ndarray:
    return _each(_digamma, x)


def _each(function: Callable[[np.ndarray, np.ndarray], None], x: np.ndarray) -> np.ndarray:
    out = np.empty(np.shape(x))
    # Numba would compile again for an array that cannot be written to.
    values = np.ascontiguousarray(x, dtype=float)
    function((values if values.flags.writeable else values.copy()).reshape(-1), out.reshape(-1))
    return out


@fusing
def _exp(values: np.ndarray, out: np.ndarray) -> None:
    """2^k exp(r), with 2^k in two factors so that it may overflow or underflow by degrees."""
    for at in range(len(values)):
        x = values[at]
        x = -746.0 if x < -746.0 else 710.0 if x > 710.0 else x
        k = np.rint(x * (1 / math.log(2)))
        r, total, half = (x - k * _LOG_TWO[0]) - k * _LOG_TWO[1], 0.0, np.floor(k / 2)
        for coefficient in _TAYLOR:
            total = total * r + coefficient
        out[at] = total * _power_of_two(half) * _power_of_two(k - half)


@fusing
def _power_of_two(k: float) -> Any:
    return np.int64((np.float64(k + _ROUNDER).view(np.int64) + 1023) << 52).view(np.float64)


@lean
def _gammaln(values: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(values)):
        x, product = values[at] if values[at] >= 0 else np.nan, 1.0
        while x < _LARGE:
            product *= x
            x += 1
        w = 1 / (x * x)
        tail = 1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * (1 / 1188 - w * 691 / 360360))))
        value = (x - 0.5) * (np.log(x) - 1) + (_HALF_LOG_TWO_PI - 0.5) + tail / x
        out[at] = value if product == 1 else value - np.log(product)


@lean
def _digamma(values: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(values)):
        x, product, slope = values[at] if values[at] >= 0 else np.nan, 1.0, 0.0
        while x < _LARGE:
            product, slope = product * x, slope * x + product
            x += 1
        w = 1 / (x * x)
        tail = 1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w * (1 / 132 - w * 691 / 32760))))
        out[at] = np.log(x) - 0.5 / x - w * tail - slope / product
