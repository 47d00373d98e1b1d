"""Periodic cubic splines on evenly spaced knots, in the Fourier basis that makes their penalty diagonal."""

import numpy as np


def periodic_splines(phase: np.ndarray, count: int) -> np.ndarray:
    """`count` functions (points, count) of `phase`, whose period is 1. The first is the constant 1."""
    position = np.mod(phase, 1) * count
    knot = np.floor(position).astype(int)
    t = (position - knot)[:, None]
    pieces = ((1 - t) ** 3, 3 * t**3 - 6 * t**2 + 4, 3 * (1 - t) ** 3 - 6 * (1 - t) ** 2 + 4, t**3)
    index = np.arange(count)
    angles = np.outer(index, _frequencies(count)) - np.where((index > 0) & (index % 2 == 0), np.pi / 2, 0)
    waves = np.cos(angles) / np.sqrt(np.square(np.cos(angles)).mean(axis=0))
    return np.einsum("pk,pkf->pf", np.hstack(pieces) / 6, waves[(knot[:, None] + np.arange(-1, 3)) % count])


def periodic_penalty(count: int, period: float) -> np.ndarray:
    """The integral (count,) of each function's squared second derivative. Cross terms vanish."""
    cosines = np.cos(_frequencies(count))
    return count * (2 - 2 * cosines) ** 2 * (2 + cosines) / 3 / (period / count) ** 3


def _frequencies(count: int) -> np.ndarray:
    return 2 * np.pi * ((np.arange(count) + 1) // 2) / count
