"""Thin-plate regression splines (Wood 2003): the leading eigenvectors of a full thin-plate spline."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.sparse.linalg import eigsh
from scipy.spatial import distance

from densurf._support.errors import InputError, source_of
from densurf._support.state import State
from densurf.bases.columns import numbers
from densurf.bases.footprint import Footprint, require_room

MOST_KNOTS = 2000
_BLOCK_ENTRIES = 2**17
_SHRINKAGE = 0.1
_RADIUS = 100.0
"""The data's root mean square radius in working coordinates.

In even dimensions the kernel holds log r, so its eigenvectors would otherwise depend on the units. They
settle as the radius grows, which keeps this basis close to one made from kilometres or metres.
"""


@dataclass(frozen=True, eq=False)
class Radial:
    """Kernels at `knots` (knots, dimensions), then polynomials, combined by `weights` (those, functions).

    The knots are in working coordinates, (point - centre) / unit.
    """

    on: tuple[str, ...]
    centre: np.ndarray
    unit: float
    knots: np.ndarray
    weights: np.ndarray

    def combine(self, table: pd.DataFrame, coefficients: np.ndarray) -> np.ndarray:
        return self.at(numbers(table, self.on), coefficients)

    def at(self, points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """As `combine`, at points (rows, dimensions)."""
        points = (points - self.centre) / self.unit
        weights = self.weights @ coefficients
        count = len(self.knots)
        values = _polynomials(points) @ weights[count:]
        if len(self.on) == 1:
            return values + _cubic_sums(points[:, 0], self.knots[:, 0], weights[:count])
        rows = max(_BLOCK_ENTRIES // count, 256)
        for start in range(0, len(points), rows):
            values[start : start + rows] += (
                _kernel(points[start : start + rows], self.knots) @ weights[:count]
            )
        return values

    def to_state(self) -> State:
        return vars(self) | {"on": list(self.on)}

    @classmethod
    def from_state(cls, state: State) -> "Radial":
        return cls(
            tuple(state["on"]), state["centre"], float(state["unit"]), state["knots"], state["weights"]
        )


def null_size(dimensions: int) -> int:
    """The number of polynomials that the penalty leaves alone."""
    return math.comb(_order(dimensions) + dimensions - 1, dimensions)


def thin_plate_spline(
    data: pd.DataFrame, on: tuple[str, ...], k: int | None, *, default: int, shrink: bool
) -> tuple[Radial, np.ndarray]:
    """`k` functions with unit root mean square at the data, the polynomials last, and their penalty (k, k).

    Without `k` there are `default`, or as many as there are distinct points if that is fewer.
    """
    points = numbers(data, on)
    centre = points.mean(axis=0)
    unit = math.sqrt(np.square(points - centre).sum(axis=1).mean()) / _RADIUS or 1.0
    # Points on a lattice give tied eigenvalues. Rounding breaks the ties alike in any units and order.
    distinct = np.unique(np.round((points - centre) / unit, 6), axis=0)
    null = null_size(len(on))
    k = k or max(min(default, len(distinct)), null + 1)
    if k > len(distinct):
        remedy = (
            f"Set k to {len(distinct)} or less" if len(distinct) > null else "Put it in the formula instead"
        )
        raise InputError(
            f"{source_of(data)}: a smooth of {', '.join(on)} with k = {k} needs as many distinct values, "
            f"and there are {len(distinct)}. {remedy}."
        )
    require_room([Footprint.of_dense(k)], rows=len(data))
    knots = spread_subset(distinct, max(MOST_KNOTS, k))
    values, vectors = _leading_eigenvectors(_kernel(knots, knots), k)
    # The kernels' coefficients must be orthogonal to the polynomials at the knots.
    allowed = linalg.qr((vectors.T @ _polynomials(knots))[::-1])[0][::-1, null:]
    weights = linalg.block_diag(vectors @ allowed, np.eye(null))
    penalty = linalg.block_diag(allowed.T @ (values[:, None] * allowed), np.zeros((null, null)))
    sizes = np.sqrt(np.square(Radial(on, centre, unit, knots, weights).at(points, np.eye(k))).mean(axis=0))
    sizes[sizes == 0] = 1
    penalty /= np.outer(sizes, sizes)
    eigenvalues = linalg.eigvalsh(penalty[:-null, :-null])
    if eigenvalues[0] < 1e-15 * eigenvalues[-1]:
        raise InputError(
            f"{source_of(data)}: the values of {', '.join(on)} are too tightly clustered for a smooth with "
            f"k = {k}. Lower k, or transform a skewed covariate."
        )
    if shrink:
        penalty[-null:, -null:] = _SHRINKAGE * eigenvalues[0] * np.eye(null)
    return Radial(on, centre, unit, knots, weights / sizes), penalty / eigenvalues[-1]


def spread_subset(points: np.ndarray, count: int, clearance: np.ndarray | float = np.inf) -> np.ndarray:
    """At most `count` of the points, each the farthest from those before it. No randomness is involved.

    `clearance` (points,) is each point's distance from something else to keep away from.
    """
    if len(points) <= count:
        return points
    chosen: list[int] = []
    nearest = np.full(len(points), np.square(clearance))
    while len(chosen) < count:
        # Ties, as on a lattice, go to the first point, whatever rounding has done to them.
        chosen.append(int(np.argmax(nearest >= nearest.max() * (1 - 1e-6))))
        np.minimum(nearest, distance.cdist(points[chosen[-1:]], points, "sqeuclidean")[0], out=nearest)
    return points[np.sort(chosen)]


def _order(dimensions: int) -> int:
    """The order of the penalised derivatives: the least from 2 with 2 order > dimensions + 1."""
    return max((dimensions + 3) // 2, 2)


def _polynomials(points: np.ndarray) -> np.ndarray:
    dimensions = points.shape[1]
    products = [
        points[:, list(factors)].prod(axis=1)
        for degree in range(_order(dimensions))
        for factors in itertools.combinations_with_replacement(range(dimensions), degree)
    ]
    return np.column_stack(products)


def _kernel(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """r^3 in odd dimensions and r^2 log r in even ones, up to a positive factor."""
    squares = distance.cdist(points, knots, "sqeuclidean")
    values = np.sqrt(squares) if points.shape[1] % 2 else np.log(squares + 1e-300)
    values *= squares
    return values


def _cubic_sums(points: np.ndarray, knots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The kernel times `weights` in one dimension, where it is a cubic between neighbouring knots."""
    intervals = np.searchsorted(knots, points)
    values = np.zeros((len(points), weights.shape[1]))
    for power, binomial in enumerate((1, -3, 3, -1)):
        below = np.cumsum(np.pad(binomial * knots[:, None] ** power * weights, ((1, 0), (0, 0))), axis=0)
        values *= points[:, None]
        values += (2 * below - below[-1])[intervals]
    return values


def _leading_eigenvectors(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Those with the `count` largest eigenvalues in magnitude, in descending order of value."""
    if len(matrix) > max(500, 10 * count):
        values, vectors = eigsh(matrix, count, v0=np.random.default_rng(0).standard_normal(len(matrix)))
    else:
        values, vectors = linalg.eigh(matrix, driver="evd")
    kept = np.argsort(-np.abs(values))[:count]
    kept = kept[np.argsort(-values[kept])]
    return values[kept], vectors[:, kept]
