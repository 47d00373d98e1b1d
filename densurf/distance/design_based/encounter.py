"""Variances of an encounter rate between transects.

The names are those of Fewster et al. (2009), Biometrics 65: 225-236. Each estimator takes what was counted on
two or more transects and their efforts, both (transects,), and gives the variance of the total count at that
total effort, with its degrees of freedom. S2, O2 and Kingsley's need the transects in their order in space.
"""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import spatial

from densurf._support.errors import source_of
from densurf.survey.survey import Survey

_NEIGHBOURS = 12
_TOUCHING = 0.03


def _random(counts: np.ndarray, efforts: np.ndarray) -> tuple[float, int]:
    """R2: the variance of a ratio estimator under random placement."""
    k = len(counts)
    residuals = counts - efforts * counts.sum() / efforts.sum()
    return k / (k - 1) * float(residuals @ residuals), k - 1


def _mean_rate(counts: np.ndarray, efforts: np.ndarray) -> tuple[float, int]:
    """P2: the variance of the plain mean of the points' rates. With equal visits it is R2."""
    k = len(counts)
    return float(efforts.sum() ** 2 * np.var(counts / efforts, ddof=1) / k), k - 1


def _proportional(counts: np.ndarray, efforts: np.ndarray) -> tuple[float, int]:
    """R3 and P3, which take a count's variance to be proportional to its effort."""
    k = len(counts)
    residuals = counts - efforts * counts.sum() / efforts.sum()
    return float(efforts.sum() / (k - 1) * np.sum(residuals**2 / efforts)), k - 1


def _paired(counts: np.ndarray, efforts: np.ndarray) -> tuple[float, int]:
    """S2: R2 within pairs of neighbours, the last three together where the number is odd."""
    cuts = np.arange(2, len(counts) - 1, 2)
    parts = list(map(_random, np.split(counts, cuts), np.split(efforts, cuts)))
    return sum(variance for variance, _ in parts), sum(freedom for _, freedom in parts)


def _overlapping(counts: np.ndarray, efforts: np.ndarray) -> tuple[float, int]:
    """O2: as S2, over every pair of neighbours."""
    k = len(counts)
    differences = np.diff(counts / efforts) / (1 / efforts[:-1] + 1 / efforts[1:])
    return 2 * k / (k - 1) * float(differences @ differences), k - 1


def _serial(counts: np.ndarray, efforts: np.ndarray) -> tuple[float, int]:
    """Kingsley's: serial differences of the ratio estimator's residuals, which is also Fewster's O1."""
    k = len(counts)
    differences = np.diff(counts - efforts * counts.sum() / efforts.sum())
    return k / (2 * (k - 1)) * float(differences @ differences), k - 1


ESTIMATORS: dict[str, Callable[[np.ndarray, np.ndarray], tuple[float, int]]] = {
    "R2": _random,
    "P2": _mean_rate,
    "R3": _proportional,
    "P3": _proportional,
    "S2": _paired,
    "O2": _overlapping,
    "kingsley": _serial,
}


def transects_in_order(segments: pd.DataFrame) -> np.ndarray:
    """The transect of each of one stratum's segments, numbered from 0 across the survey: (segments,).

    Where coordinates show the transects to be roughly parallel, the order is theirs. Otherwise it is the
    labels', with numbers compared as numbers. The order of the rows never matters.
    """
    codes, labels = pd.factorize(segments["Transect.Label"].astype(str))
    order = np.array(sorted(range(len(labels)), key=lambda code: _natural(labels[code])))
    points = segments.reindex(columns=["x", "y"]).to_numpy(float)
    if np.isfinite(points).all() and len(labels) < len(segments):
        centres = (
            np.column_stack([np.bincount(codes, axis) for axis in points.T]) / np.bincount(codes)[:, None]
        )
        along = points - centres[codes]
        spreads, directions = np.linalg.eigh(along.T @ along)
        if spreads[0] < 0.25 * spreads[1]:
            across = (centres @ directions[:, 0])[order]
            # An eigenvector has no sign, and S2's pairs depend on the end from which they are counted.
            order = order[np.argsort(across if across[-1] >= across[0] else -across, kind="stable")]
    return np.argsort(order)[codes]


def unlabelled_transects(survey: Survey) -> list[str]:
    """A warning if each segment is taken for a transect, though most lie end to end with another."""
    segments, units = survey.segments, survey.units
    if survey.transect != "line" or not units.coordinates or not {"x", "y"} <= set(segments):
        return []
    points = segments[["x", "y"]].to_numpy(float)
    if len(points) <= _NEIGHBOURS or not np.isfinite(points).all():
        return []
    if not np.array_equal(segments["Transect.Label"], segments["Sample.Label"]):
        return []
    lengths = segments["Effort"].to_numpy(float) * units.metres("effort") / units.metres("coordinates")
    gaps, others = spatial.KDTree(points).query(points, _NEIGHBOURS)
    touching = np.abs(2 * gaps / (lengths[:, None] + lengths[others]) - 1) < _TOUCHING
    if touching.any(axis=1).mean() < 0.8:
        return []
    return [
        f"{source_of(segments)}: the segments lie end to end, but each is taken for an independent transect, "
        "so the CV is probably too small. Give each line's segments one 'Transect.Label'."
    ]


def _natural(label: str) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]{1,30})", label)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label
