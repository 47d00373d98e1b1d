"""A tether, for a search that has run into a fold of the latent values' posterior.

Where data can be explained in two ways, as calls can by a hot spot on either side of a hydrophone, that
posterior has two modes. As the parameters move, one of them flattens and vanishes. There log|H| falls without
limit, so the Laplace objective has a trench that the true one lacks, and no minimum near it.

A tether adds (a'u - c)^2 / 2 to the density, where a'u is the flat direction in the prior's own standard
deviations, and c is its value at the fold. That gives back the curvature that the data took away.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from densurf.engine.joint.laplace import PieceLaplace, PieceMode
from densurf.engine.joint.pieces import Piece, Rows, integral_piece

STRENGTH = "strength"
"""The key of a tether's datum: 1 where it holds, and 0 where the density is to be exact."""

_FLAT = 0.2
"""The share of the prior's curvature below which a direction is folding. Convex data leave 1 or more."""
_ITERATIONS = 20
"""Of inverse iteration. Each gains the ratio of the two least curvatures, which at a fold is tiny."""


class Tether(NamedTuple):
    """`row` is a (latent,), and `centre` is c."""

    row: np.ndarray
    centre: float

    @property
    def piece(self) -> Piece:
        size = len(self.row)
        latent = Rows(sparse.eye_array(size, format="csr"), size, lambda inputs, theta, data: inputs[0])
        return integral_piece(
            [(sparse.csr_array(self.row[None]), latent)],
            lambda sums, theta, data: data[STRENGTH] * (sums[0] - self.centre) ** 2 / 2,
        )


@np.errstate(all="ignore")
def tether_at(laplace: PieceLaplace, mode: PieceMode) -> Tether | None:
    """That of one member's flattest direction, if its mode is at a fold."""

    def prior_times(vector: np.ndarray) -> np.ndarray:
        return np.asarray(laplace.prior.times(mode.inputs.coefficients, vector))

    # The shift of the mean is H^-1 times a vector, so at a fold it already lies along that direction.
    row, spread = prior_times(mode.shift), 0.0
    for _ in range(_ITERATIONS):
        direction = laplace.system.solve(mode.factor, row)
        row = prior_times(direction)
        spread = np.sqrt(np.sum(direction * row))
        row = row / spread
    if not 1 / _FLAT < spread < np.inf:
        return None
    return Tether(row[0], float(row[0] @ mode.latent[0]))
