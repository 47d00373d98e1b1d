"""The Tweedie series on the CPU, where a member's responses share the ratios of consecutive terms.

Each sum starts at its largest term and runs both ways until the terms vanish, with a product for each.
"""

import math

import numpy as np

from densurf.engine.cpu.special import digamma_of, gammaln_of
from densurf.engine.jit import lean

_TERMS_A_RESPONSE = 40
"""A member's table costs less than windows would, while it has at most so many terms for each response."""

_MOST_TERMS = 20_000
"""With a power of 1.01, the ratios of so many terms still lie within exp(500) of their middle."""

_NEGLIGIBLE = 1e-17
_LOG_DIVISOR, _DIGAMMA, _RATIO, _RECIPROCAL = range(4)
"""The columns of a member's table, which has a row for each j."""


def sums_by_ratios(
    shape: np.ndarray, rate: np.ndarray, peak: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those (3, batch, responses) of `Series.sums`, and which members need few enough terms for this."""
    needed = np.ceil((peak + reach).max(axis=1))
    summed = needed <= min(_TERMS_A_RESPONSE * (rate.shape[1] + 1), _MOST_TERMS)
    terms = np.where(summed, needed, 0).astype(np.int64)
    sums = np.empty((3, *rate.shape))
    table = np.empty((terms.max(initial=0) + 2, 4))
    _sum(np.array(shape), np.array(rate, order="C"), np.array(peak, order="C"), terms, table, sums)
    return sums, summed


@lean
def _sum(
    shapes: np.ndarray,
    rates: np.ndarray,
    peaks: np.ndarray,
    terms: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
) -> None:
    for member in range(len(shapes)):
        shape, last = shapes[member], terms[member]
        if last == 0:
            continue

        # 1. Tabulate log(j! Gamma(j shape)), and the ratio of each term to the one before, about its middle.
        for j in range(1, last + 1):
            table[j, _LOG_DIVISOR] = gammaln_of(j + 1.0) + gammaln_of(j * shape)
            table[j, _DIGAMMA] = j * digamma_of(j * shape)
        middle = (1 + shape) * math.log(last) / 2 + shape * math.log(shape)
        for j in range(2, last + 1):
            table[j, _RATIO] = math.exp(middle + table[j - 1, _LOG_DIVISOR] - table[j, _LOG_DIVISOR])
            table[j, _RECIPROCAL] = 1 / table[j, _RATIO]

        # 2. Sum each response's terms, as shares of that at its peak.
        for response in range(rates.shape[1]):
            rate, peak = rates[member, response], peaks[member, response]
            top = int(peak + 0.5) if peak > 1 else 1
            total, count, digamma = 1.0, 1.0 * top, table[top, _DIGAMMA]
            rise = math.exp(rate - middle)
            j, term = top + 1, 1.0 if peak > 0 else 0.0  # A response of zero has no series.
            while j <= last and term > _NEGLIGIBLE:
                term *= rise * table[np.uint64(j), _RATIO]
                total += term
                count += term * j
                digamma += term * table[np.uint64(j), _DIGAMMA]
                j += 1
            fall = 1 / rise
            j, term = top - 1, 1.0
            while j >= 1 and term > _NEGLIGIBLE:
                term *= fall * table[np.uint64(j + 1), _RECIPROCAL]
                total += term
                count += term * j
                digamma += term * table[np.uint64(j), _DIGAMMA]
                j -= 1
            sums[0, member, response] = top * rate - table[top, _LOG_DIVISOR] + math.log(total)
            sums[1, member, response] = count / total
            sums[2, member, response] = digamma / total
