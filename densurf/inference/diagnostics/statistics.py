"""Tests of residuals, each calibrated by where its statistic falls among those of the simulations."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from densurf._support.reporting import shown
from densurf.inference.diagnostics.residuals import Residuals
from densurf.likelihoods.parts import AnyFamily
from densurf.model.check import Check
from densurf.model.checks.remedies import more_dispersion
from densurf.model.checks.scores import correlation

_LEVEL = 0.01
_OUTLYING = 0.005
_QUARTILES = (0.25, 0.5, 0.75)
_QUANTILE_DEGREE = 3
_TWO_SIDED = ("dispersion", "zeros")


def statistics(residuals: Residuals, pairs: np.ndarray) -> pd.DataFrame:
    """A row a data set, and a column a test. `pairs` (2, pairs) are the successive segments of transects."""
    ordered = np.sort(residuals.pit, axis=1)
    scores = residuals.scores
    count = ordered.shape[1]
    zeros = residuals.zero.sum(axis=1)
    gaps = np.abs(ordered - (np.arange(count) + 0.5) / count)
    found = {
        "uniformity": gaps.max(axis=1) + 0.5 / count,
        "dispersion": np.mean(scores**2, axis=1),
        "zeros": np.sum(residuals.observed == 0, axis=1) - zeros,
        "outliers": np.sum(np.minimum(1 - residuals.below, residuals.upto) < _OUTLYING, axis=1),
    }
    found["quantile_deviation"] = quantile_deviation(residuals)
    if pairs.size:
        found["autocorrelation"] = correlation(scores, pairs)
    return pd.DataFrame(found, dtype=float)


def quantile_deviation(residuals: Residuals) -> np.ndarray:
    """How far the quartiles of the PIT residuals stray from level lines over the fitted values: (data sets,).

    The share of residuals below each quartile is regressed on a cubic in the rank of the fitted value. This
    is the largest root mean square departure of those curves from their quartiles, in the manner of the
    combined quantile test of DHARMa (Hartig 2022).
    """
    count = residuals.pit.shape[1]
    order = np.argsort(residuals.fitted, axis=1, kind="stable")
    ordered = np.take_along_axis(residuals.pit, order, axis=1)
    powers = np.linalg.qr(np.vander(np.linspace(-1, 1, count), _QUANTILE_DEGREE + 1))[0]
    departures = [np.linalg.norm(((ordered < share) - share) @ powers, axis=1) for share in _QUARTILES]
    return np.asarray(np.max(departures, axis=0) / np.sqrt(count))


def calibrated(observed: pd.Series, simulated: pd.DataFrame) -> pd.DataFrame:
    """Monte Carlo p-values, which count the survey among its simulations and so are never too small."""
    above, below = (
        (1 + side.sum()) / (1 + len(simulated)) for side in (simulated >= observed, simulated <= observed)
    )
    p_value = above.where(~above.index.isin(_TWO_SIDED), np.minimum(2 * np.minimum(above, below), 1))
    return pd.DataFrame({"statistic": observed, "expected": simulated.mean(), "p_value": p_value})


def check_residuals(family: AnyFamily, observed: np.ndarray, tests: pd.DataFrame) -> Iterator[Check]:
    """A departure must be large as well as significant, since a large survey rejects every model."""
    zeros = np.count_nonzero(observed == 0)
    least = {
        "uniformity": 0.02,
        "dispersion": 0.2 * tests["expected"]["dispersion"],
        "zeros": 0.1 * min(zeros, len(observed) - zeros),
        "outliers": tests["expected"]["outliers"],
        "quantile_deviation": 0.03,
        "autocorrelation": 0.3,
    }
    for name, row in tests[tests["p_value"].round(2) <= _LEVEL].iterrows():
        if abs(row["statistic"] - row["expected"]) < least[str(name)]:
            continue
        symptom, cause, remedy = _meaning(family, observed, str(name), row["statistic"] > row["expected"])
        evidence = f"{shown(row['statistic'])} against {shown(row['expected'])} in simulations"
        yield Check(str(name), f"{symptom} ({name} {evidence}, p = {row['p_value']:.2g}).", cause, remedy)


def _meaning(given: AnyFamily, observed: np.ndarray, name: str, high: bool) -> tuple[str, str, str]:
    family = f"the {given.name} family"
    return {
        "uniformity": (
            "The PIT residuals are not uniform",
            f"The responses do not have the shape of {family}.",
            "Compare other families by their residuals.",
        ),
        "dispersion": (
            f"The residuals vary {'more' if high else 'less'} than they should",
            f"The responses are {'over' if high else 'under'}dispersed for {family}, so the CV is too "
            f"{'small' if high else 'large'}.",
            more_dispersion(given, observed)
            if high
            else "Try a family with a free dispersion, such as tweedie.",
        ),
        "zeros": (
            f"There are {'more' if high else 'fewer'} zeros than the model expects",
            "The animals are more clumped than it allows."
            if high
            else f"The dispersion of {family} is too great.",
            "Compare other families by their residuals. A delta family fits the zeros apart.",
        ),
        "outliers": (
            "Too many responses lie outside their 99% intervals",
            f"The tails of {family} are too light for them, or some are errors.",
            more_dispersion(given, observed),
        ),
        "quantile_deviation": (
            "The quartiles of the PIT residuals change with the fitted value",
            f"The scatter of {family} does not grow with the mean as the data's does, or the surface follows "
            "single counts.",
            "Compare other families by their residuals, and a coarser mesh or a smaller basis.",
        ),
        "autocorrelation": (
            "Successive segments of a transect have like residuals",
            "The model misses a pattern on a fine scale, so the CV may be too small.",
            "Use a larger basis or a finer mesh, longer segments, or a jackknife of the transects.",
        ),
    }[name]
