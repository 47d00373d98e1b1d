"""Many solves with each member's factor."""

import numpy as np

from densurf.engine.backend import Factor, System
from densurf.engine.cpu.panel_system import PanelSystem


def solve_many(system: System, factor: Factor, vectors: np.ndarray) -> np.ndarray:
    """H^-1 b for (batch, count, size)."""
    if isinstance(system, PanelSystem):
        return np.array([system.solve_with(*member) for member in zip(factor.values, vectors, strict=True)])
    if len(vectors) == 1:
        return np.asarray(system.solve(factor, vectors[0])[None])
    return np.stack([system.solve(factor, each) for each in vectors.transpose(1, 0, 2)], axis=1)
