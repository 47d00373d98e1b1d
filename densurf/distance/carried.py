"""Errors of detection as effects inside a model: each segment's log offset moves along its loadings.

This is first order in the detection parameters, as in Bravington, Miller and Hedley (2021).
"""

from dataclasses import dataclass

import numpy as np

from densurf._support.errors import InputError
from densurf.distance.counts import Counts
from densurf.distance.detection import Detection
from densurf.distance.factors import Factor
from densurf.distance.multipliers import Multiplier
from densurf.distance.platforms import Platforms
from densurf.distance.platforms.fitted import PlatformMultiplier, loadings_on

_EVEN = 1e-12
_NEGLIGIBLE = 1e-6
"""An error in log p so small needs no effect."""


@dataclass(frozen=True, eq=False)
class OffsetError:
    """The error of one detection function or multiplier, the `source`, which acts on the segments `rows`.

    `loadings` (segments, errors) are the changes in the log offset for one SD of each independent error.
    The columns are the source's own, so they line up between surveys that share it.
    """

    name: str
    source: Detection | Multiplier
    rows: np.ndarray
    loadings: np.ndarray


def offset_errors(counts: Counts) -> list[OffsetError]:
    """Those of every detection function and multiplier. One whose variance is unknown is refused."""
    segments, detection = counts.covariates, counts.detection
    everywhere = np.arange(len(segments))
    sources: list[tuple[str, Detection | Multiplier, np.ndarray]] = []
    if isinstance(detection, Platforms):
        for name, function in detection.functions.items():
            sources.append((f"{name}: detection", function, detection.rows(segments, name)))
    elif detection is not None:
        sources.append(("detection", detection, everywhere))
    for name, factor in counts.factors.items():
        if isinstance(factor, PlatformMultiplier):
            assert isinstance(detection, Platforms)
            sources.append((name, factor.multiplier, detection.rows(segments, factor.platform)))
        else:
            sources.append((name, factor, everywhere))
    errors = [
        OffsetError(name, source, rows, loadings_on(segments, rows, source)) for name, source, rows in sources
    ]
    if unknown := [error.name for error in errors if not np.isfinite(error.loadings).all()]:
        raise InputError(
            f"The variance of {unknown[0]} cannot be estimated, so the model would understate its own. "
            "Attend to the warnings of the detection function, and fit a simpler one."
        )
    return errors


def is_even(multiplier: Factor, counts: Counts) -> bool:
    """Whether a stated multiplier errs alike on every segment, so that the counts can say nothing of it."""
    inner = multiplier.multiplier if isinstance(multiplier, PlatformMultiplier) else multiplier
    return inner.model is None and bool(
        np.all(np.ptp(multiplier.loadings(counts.covariates), axis=0) < _EVEN)
    )


def carried_columns(counts: Counts) -> np.ndarray:
    """The loadings (segments, errors) of a fit that propagates. They leave out the even multipliers.

    Their rotation is fixed by their covariance, so that stored latent values suit them on any machine.
    """
    even = {name for name, factor in counts.factors.items() if is_even(factor, counts)}
    count = len(counts.survey.segments)
    loadings = [error.loadings for error in offset_errors(counts) if error.name not in even]
    columns = independent_columns(np.hstack([np.zeros((count, 1)), *loadings]))
    probes = np.sin(np.outer(np.arange(1, count + 1), np.sqrt(2 + np.arange(columns.shape[1]))))
    rotation, triangle = np.linalg.qr(columns.T @ probes)
    return np.asarray(columns @ rotation * np.where(np.diagonal(triangle) < 0, -1, 1))


def independent_columns(loadings: np.ndarray) -> np.ndarray:
    """The fewest columns (segments, errors) whose errors have the same covariance as those of `loadings`."""
    left, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
    columns = left * sizes * np.where(left.sum(axis=0) < 0, -1, 1)
    return np.asarray(columns[:, sizes > _NEGLIGIBLE * len(left) ** 0.5])
