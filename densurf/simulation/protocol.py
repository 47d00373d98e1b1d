"""What every true density provides."""

import math
from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

Reader: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""From a surface's draws (batch, size) to its densities at some points: (batch, points), or (1, points)."""


class TrueSurface(Protocol):
    """A density on a region, which may depend on a random draw."""

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """(size,)."""

    def at(self, table: pd.DataFrame) -> Reader: ...


def bearing_axes(angle: float) -> np.ndarray:
    """(2, 2): as columns, the unit vectors across and along a bearing in degrees clockwise from north."""
    sine, cosine = math.sin(math.radians(angle)), math.cos(math.radians(angle))
    return np.array([[cosine, sine], [-sine, cosine]])
