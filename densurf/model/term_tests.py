"""Tests that a term is zero, given the estimated variances.

A term with an unpenalised part has a Wald test whose rank follows its degrees of freedom (Wood 2013a). One
that is wholly penalised is tested as a variance at its boundary (Wood 2013b), with the other terms random.
"""

import math

import numpy as np
from scipy import linalg, optimize, sparse, special

from densurf.engine.backend import Matrix
from densurf.engine.structure import as_dense
from densurf.model.information import FisherInformation

_MOST_EXACT = 600
"""Each coefficient costs a solve. A larger term is tested on `_DIRECTIONS` combinations of them."""
_DIRECTIONS = 64
_NEGLIGIBLE = 1e-12
_AT_THE_MEAN = 1e-3
"""The saddlepoint formula is 0/0 at the mean, so within this many SDs its limit is used."""


def p_value(
    information: FisherInformation,
    estimates: np.ndarray,
    picks: sparse.csr_array,
    columns: Matrix,
    freedom: float,
    *,
    is_penalised: bool,
) -> float:
    """The test of one term, whose coefficients are `picks` (size, all) times all the `estimates`.

    `columns` (rows, size) are the term's on the engine's rows. `freedom` is the residual degrees of freedom
    behind an estimated dispersion, or infinite. `is_penalised` says that the term has no fixed part.
    """
    size, weights = picks.shape[0], information.weights
    own = np.zeros(picks.shape[1])
    own[picks.indices] = 1.0
    is_exact = size <= _MOST_EXACT
    contrasts = picks.toarray() if is_exact else _informed(information, picks, columns, own)
    solved = information.solve(contrasts)
    covariance, penalised = solved @ contrasts.T, information.penalised(solved)
    if not np.isfinite(covariance).all():
        return math.nan
    if is_exact and not is_penalised:
        # The rank is the term's part of tr(2E - EE), for E = I - F^-1 Q.
        squared = information.solve(penalised)
        taken = np.sum(information.penalised(squared) * contrasts)
        centred = _centred(as_dense(columns), weights)
        metric = centred.T @ (np.abs(weights)[:, None] * centred)
        return _wald(contrasts @ estimates, covariance, metric, size - taken, freedom)
    # Were the term zero, its estimates would vary with the data and with the other terms alone.
    predictors = information.predictors(solved)
    if_zero = (predictors * weights) @ predictors.T + (penalised * (1 - own)) @ solved.T
    whitening = _inverse_root(covariance)
    shares, vectors = np.linalg.eigh(whitening.T @ if_zero @ whitening)
    shares = np.clip(shares, 0, 1)
    scores = contrasts @ estimates @ whitening @ vectors
    return chi_squared_tail(float(shares @ scores**2), shares**2, freedom)


def _centred(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Less their mean over the rows that the term acts on, unless the term has a level of its own."""
    rows = columns.any(axis=1)
    if np.any(np.ptp(columns[rows], axis=0) == 0):
        return columns
    return np.asarray(columns - np.outer(rows, columns[rows].mean(axis=0)))


def _informed(
    information: FisherInformation, picks: sparse.csr_array, columns: Matrix, own: np.ndarray
) -> np.ndarray:
    """Combinations of a term's coefficients on which the design, whatever the counts, says the most."""
    roots = np.sqrt(np.abs(information.weights))
    noise = np.random.default_rng(0).standard_normal((len(roots), _DIRECTIONS))
    contrasts = (picks.T @ (columns.T @ (roots[:, None] * noise))).T
    # One step of subspace iteration with the matrix whose trace is the term's degrees of freedom.
    contrasts = contrasts - own * information.penalised(information.solve(contrasts))
    return np.asarray(linalg.orth(contrasts.T).T)


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.diagonal(covariance))
    variances, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    kept = variances > _NEGLIGIBLE * variances[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(variances[kept]) / scales[:, None])


def _wald(
    estimates: np.ndarray, covariance: np.ndarray, metric: np.ndarray, rank: float, freedom: float
) -> float:
    """A Wald test of the term's values on their leading `rank` components, where `rank` need not be whole."""
    sizes, vectors = np.linalg.eigh(metric)
    root = (vectors * np.sqrt(np.maximum(sizes, 0))).T
    variances, vectors = np.linalg.eigh(root @ covariance @ root.T)
    kept = np.flatnonzero(variances > _NEGLIGIBLE * variances[-1])[::-1]
    scores = root @ estimates @ vectors[:, kept] / np.sqrt(variances[kept])
    whole, part = divmod(float(np.clip(rank, 1, len(kept))), 1)
    count = int(whole)
    squares = float(scores[:count] @ scores[:count])
    if part == 0:
        return chi_squared_tail(squares, np.ones(count), freedom)
    # The last two components are mixed so that the statistic has the mean and variance of a chi-squared.
    mixing = math.sqrt(part * (1 - part) / 2)
    mixed = np.linalg.eigvalsh([[1, mixing], [mixing, part]])
    squares += part * scores[count] ** 2
    cross = 2 * mixing * scores[count - 1] * scores[count]
    weights = np.append(np.ones(count - 1), mixed)
    # A component's sign is arbitrary, so both are tried.
    return float(np.mean([chi_squared_tail(squares + sign * cross, weights, freedom) for sign in (-1, 1)]))


def chi_squared_tail(statistic: float, weights: np.ndarray, freedom: float = math.inf) -> float:
    """P(sum of weights * chi2(1) > statistic * chi2(freedom) / freedom), by the saddlepoint (Kuonen 1999)."""
    if not (weights.max(initial=0) > 0 and statistic > _NEGLIGIBLE * weights.max()):
        return 1.0
    level, weights, counts = statistic / weights.max(), weights / weights.max(), np.ones(len(weights))
    lowest = -len(weights) / level
    if math.isfinite(freedom):
        lowest = -(1 - _NEGLIGIBLE) * freedom / level / 2
        weights = np.append(weights, -level / freedom)
        counts = np.append(counts, freedom)
        level = 0.0

    def cumulant(order: int, point: float) -> float:
        terms = (weights / (1 - 2 * point * weights)) ** order
        return float(2 ** (order - 1) * math.factorial(order - 1) * counts @ terms)

    spread = math.sqrt(cumulant(2, 0))
    if abs(level - cumulant(1, 0)) < _AT_THE_MEAN * spread:
        return 0.5 - cumulant(3, 0) / spread**3 / (6 * math.sqrt(2 * math.pi))
    highest = (1 - _NEGLIGIBLE) / 2
    if cumulant(1, highest) < level:
        return 0.0
    point = optimize.brentq(lambda point: cumulant(1, point) - level, lowest, highest, xtol=1e-14)
    root = math.copysign(math.sqrt(2 * point * level + counts @ np.log1p(-2 * point * weights)), point)
    return float(special.ndtr(-root - math.log(point * math.sqrt(cumulant(2, point)) / root) / root))
