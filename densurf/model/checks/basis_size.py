"""Whether each smooth has enough basis functions."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

from densurf.bases.protocol import Term
from densurf.bases.traits import traits
from densurf.model.check import Check
from densurf.model.checks.evidence import FittedTerm
from densurf.model.checks.scores import TINY, correlation
from densurf.model.terms import inputs_of

_NEIGHBOURS = 3
_MOST_USED = 0.8
_LOW_INDEX = 0.78
"""Just under the lowest k-index of a sound smooth of the public surveys, which is 0.80."""
_RARE = 1e-3


def basis_table(terms: Sequence[FittedTerm]) -> pd.DataFrame:
    """Each term's `size`, `edf`, `k_index` and `p_value`."""
    rows = [(fitted.size, fitted.edf, *_k_index(fitted)) for fitted in terms]
    labels = [fitted.label for fitted in terms]
    return pd.DataFrame(rows, index=labels, columns=["size", "edf", "k_index", "p_value"])


def check_basis_size(fitted: FittedTerm) -> Iterator[Check]:
    if not traits(fitted.term).truncated or math.isnan(fitted.edf):
        return
    index, p_value = _k_index(fitted)
    patterned = index < _LOW_INDEX and p_value < _RARE
    # `k` counts the smooth's mean, which the intercept holds.
    if patterned or fitted.edf + 1 > _MOST_USED * (fitted.size + 1):
        yield Check(
            "basis_size",
            f"{fitted.label} uses {fitted.edf:.1f} of its {fitted.size} degrees of freedom, and its k-index "
            f"is {index:.2f}{', so that neighbours have like residuals' if patterned else ''}.",
            "The basis is probably too small for the pattern in the data.",
            "Double its size (`k`, and the knots of a soap film) until the total stops changing.",
        )


def _neighbours(term: Term, segments: pd.DataFrame) -> np.ndarray:
    """The pairs (2, pairs) of segments nearest in the term's variables, at one level of its factors."""
    columns, numeric = inputs_of(term, segments)
    if not numeric:
        return np.empty((2, 0), dtype=int)
    points = columns[numeric].to_numpy(float)
    spread = points.std(axis=0)
    scale = np.where(
        np.isin(numeric, ["x", "y"]), spread[np.isin(numeric, ["x", "y"])].max(initial=0), spread
    )
    points = (points - points.mean(axis=0)) / np.where(scale > 0, scale, 1)
    levels = [1e6 * pd.factorize(columns[name])[0] for name in term.on if name not in numeric]
    points = np.column_stack([points, *levels])
    # Tied segments would be paired by the order of their rows, which follows the track and not the term.
    points += 1e-7 * np.random.default_rng(0).standard_normal(points.shape)
    distance, nearest = KDTree(points).query(points, min(_NEIGHBOURS + 1, len(points)))
    own, rank = np.nonzero((distance < 1e5) & (nearest != np.arange(len(points))[:, None]))
    pairs = np.sort([own, nearest[own, rank]], axis=0)
    return np.array(np.divmod(np.unique(pairs[0] * len(points) + pairs[1]), len(points)))


def _k_index(fitted: FittedTerm) -> tuple[float, float]:
    """The k-index (Wood 2017, section 5.9) and its p-value.

    It is the variance of residuals by differences between neighbours in the term's variables, over their
    whole variance. Under 1, it shows a pattern that the term has missed. The products of independent scores
    with mean zero are uncorrelated, so their sum is nearly normal.
    """
    if fitted.source is None:
        return np.nan, np.nan
    used = fitted.source.used
    scores, pairs = fitted.source.scores[used], _neighbours(fitted.term, fitted.source.source.table[used])
    if pairs.size == 0:
        return np.nan, np.nan
    products = scores[pairs[0]] * scores[pairs[1]]
    tail = special.ndtr(-products.sum() / (np.linalg.norm(products) + TINY))
    return 1 - float(correlation(scores, pairs)), float(tail)
