"""Whether each smooth has enough basis functions."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

from densurf.bases.protocol import Term
from densurf.bases.traits import traits
from densurf.model.check import Check
from densurf.model.checks.scores import TINY, correlation
from densurf.model.fit import Fit
from densurf.model.terms import inputs_of

_NEIGHBOURS = 3
_MOST_USED = 0.8
_LOW_INDEX = 0.78
_RARE = 1e-3


def basis_table(fit: Fit, scores: np.ndarray) -> pd.DataFrame:
    """Each term's `size`, `edf`, `k_index` and `p_value`, from the residuals' mean `scores` (segments,).

    The k-index (Wood 2017, section 5.9) is the variance of residuals by differences between neighbours in the
    term's variables, over their whole variance. Under 1, it shows a pattern that the term has missed.
    """
    terms = fit.problem.predictor.terms
    tests = [_k_index(scores, _neighbours(term, fit.survey.segments)) for term in terms] * fit.problem.parts
    rows = [(term["size"], term["edf"], *test) for term, test in zip(fit.terms.values(), tests, strict=True)]
    return pd.DataFrame(rows, index=list(fit.terms), columns=["size", "edf", "k_index", "p_value"])


def check_bases(fit: Fit, scores: np.ndarray) -> Iterator[Check]:
    sized = [traits(term).truncated for term in fit.problem.predictor.terms]
    if not any(sized):
        return
    for label, row in basis_table(fit, scores)[sized * fit.problem.parts].iterrows():
        patterned = row["k_index"] < _LOW_INDEX and row["p_value"] < _RARE
        # `k` counts the smooth's mean, which the intercept holds.
        if patterned or row["edf"] + 1 > _MOST_USED * (row["size"] + 1):
            yield Check(
                "basis_size",
                f"{label} uses {row['edf']:.1f} of its {row['size']:.0f} degrees of freedom, and its k-index "
                f"is {row['k_index']:.2f}{', so that neighbours have like residuals' if patterned else ''}.",
                "The basis is probably too small for the pattern in the data.",
                "Double `k` (and add knots to a soap film) until the total stops changing.",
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


def _k_index(scores: np.ndarray, pairs: np.ndarray) -> tuple[float, float]:
    """The products of independent scores with mean zero are uncorrelated, so their sum is nearly normal."""
    if pairs.size == 0:
        return np.nan, np.nan
    products = scores[pairs[0]] * scores[pairs[1]]
    tail = special.ndtr(-products.sum() / (np.linalg.norm(products) + TINY))
    return 1 - float(correlation(scores, pairs)), float(tail)
