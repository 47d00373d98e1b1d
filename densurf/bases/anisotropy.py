"""Geometric anisotropy: a field whose range depends on the direction, and traces an ellipse.

The Laplacian becomes div(H grad) for a symmetric H of determinant 1, so the ellipse keeps the area of the
circle whose radius is the range. H = M^2, with M = [[c + p, q], [q, c - p]] and c = sqrt(1 + p^2 + q^2).
That is smooth at the circle, and turning the coordinates only turns (p, q), through twice the angle.
"""

import math
from typing import Any

import numpy as np

from densurf.engine.parameter import Parameter

_LIMIT = 4.0
"""The axes then differ 66-fold, which is more than the triangles of any mesh resolve."""

PARAMETERS = (
    Parameter("stretch_axial", 0.0, -_LIMIT, _LIMIT, role="anisotropy"),
    Parameter("stretch_diagonal", 0.0, -_LIMIT, _LIMIT, role="anisotropy"),
)
"""p, which is positive for a longer range along x than y, and q, for one towards the north-east."""

UNIT_TENSORS = (np.array([[1.0, 0], [0, 0]]), np.array([[0, 0], [0, 1.0]]), np.array([[0, 1.0], [1.0, 0]]))


def tensor_weights(xp: Any, stretches: Any) -> list[Any]:
    """H as weights (batch,) on `UNIT_TENSORS`, from p and q (batch, 2)."""
    axial, diagonal = stretches[:, 0], stretches[:, 1]
    squared = axial * axial + diagonal * diagonal
    twice_c = 2 * xp.sqrt(1 + squared)
    mean = 1 + 2 * squared
    return [mean + twice_c * axial, mean - twice_c * axial, twice_c * diagonal]


def ellipse(mean_range: float, stretches: np.ndarray) -> dict[str, float]:
    """The longest and shortest ranges, and the `angle` of the longest in degrees clockwise from north."""
    axial, diagonal = map(float, stretches)
    factor = math.exp(math.asinh(math.hypot(axial, diagonal)))
    from_east = math.degrees(math.atan2(diagonal, axial)) / 2
    return {
        "range_max": mean_range * factor,
        "range_min": mean_range / factor,
        "angle": (90 - from_east) % 180,
    }
