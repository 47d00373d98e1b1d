"""Functions that would otherwise take much of a refit's time.

log Gamma and its derivative, for positive arguments, are Stirling's series. Gamma(x + 1) = x Gamma(x) first
carries a small argument to where six terms reach the rounding error.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from densurf.engine.cpu.vector import call
from densurf.engine.jit import inner, lean

_LARGE = 12.0
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)
"""In two parts, of which the first times any exponent is exact."""
_TAYLOR = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_EXP_RANGE = (-746.0, 710.0)
"""Beyond these, the result is 0 or infinite."""
_EXPONENT_BIAS = 1023
_FRACTION_BITS = 52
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


def emit_exp(builder: Any, x: Any) -> Any:
    """Emit 2^k exp(r) for a float or a vector, with 2^k in two factors so that it may overflow by degrees."""
    is_vector = isinstance(x.type, ir.VectorType)
    integers = ir.VectorType(ir.IntType(64), x.type.count) if is_vector else ir.IntType(64)

    def constant(value: float, kind: Any = x.type) -> Any:
        return ir.Constant(kind, [value] * kind.count if is_vector else value)

    def power_of_two(k: Any) -> Any:
        low_bits = builder.bitcast(builder.fadd(k, constant(_ROUNDER)), integers)
        exponent = builder.add(low_bits, constant(_EXPONENT_BIAS, integers))
        return builder.bitcast(builder.shl(exponent, constant(_FRACTION_BITS, integers)), x.type)

    for relation, limit in zip("<>", _EXP_RANGE, strict=True):
        x = builder.select(builder.fcmp_ordered(relation, x, constant(limit)), constant(limit), x)
    k = call(builder, "rint", [builder.fmul(x, constant(1 / math.log(2)))])
    r = x
    for part in _LOG_TWO:
        r = call(builder, "fmuladd", [k, constant(-part), r])
    total = constant(_TAYLOR[0])
    for coefficient in _TAYLOR[1:]:
        total = call(builder, "fmuladd", [total, r, constant(coefficient)])
    half = call(builder, "floor", [builder.fmul(k, constant(0.5))])
    return builder.fmul(builder.fmul(total, power_of_two(half)), power_of_two(builder.fsub(k, half)))


@intrinsic
def _exp_of(typing: Any, x: Any) -> Any:
    return types.float64(types.float64), lambda context, builder, signature, given: emit_exp(builder, *given)


@lean
def _exp(values: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(values)):
        out[at] = _exp_of(values[at])  # type: ignore[call-arg]


@inner
def gammaln_of(x: float) -> float:
    x, product = x if x >= 0 else np.nan, 1.0
    while x < _LARGE:
        product *= x
        x += 1
    w = 1 / (x * x)
    tail = 1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * (1 / 1188 - w * 691 / 360360))))
    value = (x - 0.5) * (math.log(x) - 1) + (_HALF_LOG_TWO_PI - 0.5) + tail / x
    return value if product == 1 else value - math.log(product)


@inner
def digamma_of(x: float) -> float:
    x, product, slope = x if x >= 0 else np.nan, 1.0, 0.0
    while x < _LARGE:
        product, slope = product * x, slope * x + product
        x += 1
    w = 1 / (x * x)
    tail = 1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w * (1 / 132 - w * 691 / 32760))))
    return math.log(x) - 0.5 / x - w * tail - slope / product


@lean
def _gammaln(values: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(values)):
        out[at] = gammaln_of(values[at])


@lean
def _digamma(values: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(values)):
        out[at] = digamma_of(values[at])
