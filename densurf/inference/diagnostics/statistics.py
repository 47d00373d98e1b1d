"""Tests of residuals, each calibrated by where its statistic falls among those of the simulations."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from densurf._support.reporting import shown
from densurf.inference.diagnostics.residuals import Residuals
from densurf.model.check import Check
from densurf.model.checks.remedies import more_dispersion
from densurf.model.checks.scores import correlation
from densurf.model.fit import Fit

_LEVEL = 0.01
_OUTLYING = 0.005
_TWO_SIDED = ("dispersion", "zeros")


def statistics(residuals: Residuals, pairs: np.ndarray) -> pd.DataFrame:
    """A row a data set, and a column a test. `pairs` (2, pairs) are the successive segments of transects."""
    ordered, scores = np.sort(residuals.pit, axis=1), residuals.scores
    count, zeros = ordered.shape[1], residuals.zero.sum(axis=1)
    gaps = np.abs(ordered - (np.arange(count) + 0.5) / count)
    found = {
        "uniformity": gaps.max(axis=1) + 0.5 / count,
        "dispersion": np.mean(scores**2, axis=1),
        "zeros": np.sum(residuals.observed == 0, axis=1) - zeros,
        "outliers": np.sum(np.minimum(1 - residuals.below, residuals.upto) < _OUTLYING, axis=1),
    }
    if pairs.size:
        found["autocorrelation"] = correlation(scores, pairs)
    return pd.DataFrame(found, dtype=float)


def calibrated(observed: pd.Series, simulated: pd.DataFrame) -> pd.DataFrame:
    """Monte Carlo p-values, which count the survey among its simulations and so are never too small."""
    above, below = (
        (1 + side.sum()) / (1 + len(simulated)) for side in (simulated >= observed, simulated <= observed)
    )
    p_value = above.where(~above.index.isin(_TWO_SIDED), np.minimum(2 * np.minimum(above, below), 1))
    return pd.DataFrame({"statistic": observed, "expected": simulated.mean(), "p_value": p_value})


def check_residuals(fit: Fit, tests: pd.DataFrame) -> Iterator[Check]:
    """A departure must be large as well as significant, since a large survey rejects every model."""
    zeros = np.count_nonzero(fit.observed == 0)
    least = {
        "uniformity": 0.02,
        "dispersion": 0.2 * tests["expected"]["dispersion"],
        "zeros": 0.1 * min(zeros, len(fit.observed) - zeros),
        "outliers": tests["expected"]["outliers"],
        "autocorrelation": 0.3,
    }
    for name, row in tests[tests["p_value"].round(2) <= _LEVEL].iterrows():
        if abs(row["statistic"] - row["expected"]) < least[str(name)]:
            continue
        symptom, cause, remedy = _meaning(fit, str(name), row["statistic"] > row["expected"])
        evidence = f"{shown(row['statistic'])} against {shown(row['expected'])} in simulations"
        yield Check(str(name), f"{symptom} ({name} {evidence}, p = {row['p_value']:.2g}).", cause, remedy)


def _meaning(fit: Fit, name: str, high: bool) -> tuple[str, str, str]:
    family = f"the {fit.problem.family.name} family"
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
            more_dispersion(fit.problem.family, fit.observed)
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
            more_dispersion(fit.problem.family, fit.observed),
        ),
        "autocorrelation": (
            "Successive segments of a transect have like residuals",
            "The model misses a pattern on a fine scale, so the CV may be too small.",
            "Use a larger basis or a finer mesh, longer segments, or a nonparametric bootstrap of transects.",
        ),
    }[name]
