"""Segments and cells as patches of ground, and the covariance between averages over such patches.

A patch is a normal density with a variance along each of two axes. The field is a sum of normal-shaped
covariances at scales an octave apart, so that its average over any patch has a closed form: in one
dimension, two patches with variances a and b, a distance d apart, have at the scale l the covariance

    l / sqrt(l^2 + a + b) * exp(-d^2 / (2 (l^2 + a + b))).
"""

from dataclasses import dataclass

import numpy as np

_BIN_GROWTH = 1.1
"""Bins widen by this factor until few enough are occupied. It leaves at most a sixth of them unused."""


@dataclass(frozen=True, eq=False)
class Patches:
    """`centres` and `variances` are (patches, 2), along and across the transects. `sizes` are (patches,)."""

    centres: np.ndarray
    variances: np.ndarray
    sizes: np.ndarray

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, rows: np.ndarray) -> "Patches":
        return Patches(self.centres[rows], self.variances[rows], self.sizes[rows])

    def pooled(self, most: int) -> tuple["Patches", np.ndarray]:
        """At most `most` patches, each the union of those in a square, and the one that each has joined."""
        if len(self) <= most:
            return self, np.arange(len(self))
        pools = _squares(self.centres, most)
        sizes = np.bincount(pools, self.sizes)

        def mean(values: np.ndarray) -> np.ndarray:
            sums = [np.bincount(pools, self.sizes * axis) for axis in values.T]
            return np.column_stack(sums) / sizes[:, None]

        centres = mean(self.centres)
        variances = mean(self.variances + (self.centres - centres[pools]) ** 2)
        return Patches(centres, variances, sizes), pools


def axis_covariances(first: Patches, second: Patches, axis: int, scales: np.ndarray) -> np.ndarray:
    """The covariance along one axis at each scale: (first, scales, second)."""
    gaps = first.centres[:, None, None, axis] - second.centres[:, axis]
    spread = scales[:, None] ** 2 + (first.variances[:, None, None, axis] + second.variances[:, axis])
    return np.asarray(scales[:, None] / np.sqrt(spread) * np.exp(-(gaps**2) / (2 * spread)))


def covariance_with_total(patches: Patches, cells: Patches, scales: np.ndarray) -> np.ndarray:
    """Each patch's covariance with the cells' sum, weighted by their sizes: (patches, scales, scales).

    The second axis is the scale along the transects, and the third is the scale across them.
    """
    along, across = (axis_covariances(patches, cells, axis, scales) for axis in (0, 1))
    return np.asarray((along * cells.sizes) @ across.transpose(0, 2, 1))


def _squares(points: np.ndarray, most: int) -> np.ndarray:
    """The square of each point, in the finest lattice of which at most `most` squares are occupied."""
    offsets = points - points.mean(axis=0)
    width = np.ptp(offsets, axis=0).max() / most
    if width == 0:
        return np.zeros(len(points), dtype=int)
    while True:
        # Rounding keeps a row of points that lies on an edge in one square, in any units.
        column, row = np.floor(np.round(offsets / width, 6) + 0.5).astype(np.int64).T
        occupied, squares = np.unique(column * (2 * most + 3) + row, return_inverse=True)
        if len(occupied) <= most:
            return squares
        width *= max(_BIN_GROWTH, np.sqrt(len(occupied) / most) / _BIN_GROWTH)
