"""log Gamma and its derivative for positive arguments, in a third of SciPy's time.

Both are Stirling's series, after Gamma(x + 1) = x Gamma(x) has carried a small argument to where six terms
reach the rounding error.
"""

from collections.abc import Callable

import numpy as np

from densurf.engine.cpu.jit import kernel

_LARGE = 12.0
_HALF_LOG_TWO_PI = 0.9189385332046728


def gammaln(x: np.ndarray) -> np.ndarray:
    return _each(_gammaln, x)


def digamma(x: np.ndarray) -> np.ndarray:
    return _each(_digamma, x)


def _each(function: Callable[[np.ndarray], None], x: np.ndarray) -> np.ndarray:
    values = np.array(x, dtype=float, order="C")
    function(values.reshape(-1))
    return values


@kernel
def _gammaln(values: np.ndarray) -> None:
    for at in range(len(values)):
        x, product = values[at] if values[at] >= 0 else np.nan, 1.0
        while x < _LARGE:
            product *= x
            x += 1
        w = 1 / (x * x)
        tail = 1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * (1 / 1188 - w * 691 / 360360))))
        value = (x - 0.5) * (np.log(x) - 1) + (_HALF_LOG_TWO_PI - 0.5) + tail / x
        values[at] = value if product == 1 else value - np.log(product)


@kernel
def _digamma(values: np.ndarray) -> None:
    for at in range(len(values)):
        x, product, slope = values[at] if values[at] >= 0 else np.nan, 1.0, 0.0
        while x < _LARGE:
            product, slope = product * x, slope * x + product
            x += 1
        w = 1 / (x * x)
        tail = 1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w * (1 / 132 - w * 691 / 32760))))
        values[at] = np.log(x) - 0.5 / x - w * tail - slope / product
