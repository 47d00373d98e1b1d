"""A sparse system with an update of low rank, H = H0 + J'DJ, by Woodbury's identity. D may be indefinite."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from densurf.engine.backend import Factor, Matrix, System
from densurf.engine.joint.solves import solve_many


class Update(NamedTuple):
    """One member's J (rank, latent) and D (rank, rank). H^-1 = H0^-1 - solved' middle solved."""

    rows: np.ndarray
    core: np.ndarray
    solved: np.ndarray
    middle: np.ndarray

    def quadratic(self, design: Matrix) -> np.ndarray:
        """What the update takes from diag(A H^-1 A')."""
        product = design @ self.solved.T
        return np.asarray(np.einsum("ij,ij->i", product @ self.middle, product))


class Updated(NamedTuple):
    """The factor of H0, and each member's update, or none. `exact` is false where H had to be damped.

    `weights` (batch, probes) are those that H0 was made with.
    """

    base: Factor
    updates: Sequence[Update]
    exact: np.ndarray
    weights: np.ndarray


class UpdatedSystem:
    """Solves with factors whose values are `Updated`."""

    def __init__(self, base: System, rank: int) -> None:
        self.base = base
        self.solves_a_factorisation = base.solves_a_factorisation + rank

    def factorise(
        self, matrix: Any, weights: np.ndarray, low_rank: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> Factor:
        """`low_rank` has each member's J and D, or is empty. H0 must be positive definite as well as H."""
        batch = len(weights)
        base = self.base.factorise(matrix, batch)
        total, updates = base.log_determinant.copy(), []
        if low_rank:
            rows = np.array([each[0] for each in low_rank])
            solved = solve_many(self.base, base, rows) if np.isfinite(total).any() else rows * np.nan
            for member, (own, core) in enumerate(low_rank):
                middle, change = _capacitance(own @ solved[member].T, core)
                updates.append(Update(own, core, solved[member], middle))
                total[member] += change
        return Factor(Updated(base, updates, np.ones(batch, dtype=bool), weights), total)

    def solve(self, factor: Factor, vectors: np.ndarray) -> np.ndarray:
        base, updates = factor.values.base, factor.values.updates
        found = self.base.solve(base, vectors)
        for member, update in enumerate(updates):
            own = slice(None) if len(updates) == 1 else slice(member, member + 1)
            found[own] -= vectors[own] @ update.solved.T @ update.middle @ update.solved
        return np.asarray(found)

    def leverages(self, factor: Factor, inverse: Any, design: Matrix, rows: Any) -> np.ndarray:
        """diag(A H^-1 A'), from the base's `inverse` and its prepared `rows` of the design A."""
        found = self.base.leverages(inverse, rows, len(factor.log_determinant))
        for member, update in enumerate(factor.values.updates):
            found[member] -= update.quadratic(design)
        return np.asarray(found)


def gram_root(gram: np.ndarray) -> np.ndarray:
    """R with R R' = gram, which is positive semi-definite. Rows of any scale keep their accuracy."""
    scale = np.sqrt(np.maximum(np.diagonal(gram), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)))


def _capacitance(gram: np.ndarray, core: np.ndarray) -> tuple[np.ndarray, float]:
    """(I + D G)^-1 D and log|I + D G| for G = J H0^-1 J', or NaN where H is not positive definite."""
    identity = np.eye(len(gram))
    if np.isfinite(gram).all() and np.isfinite(core).all():
        try:
            root = gram_root(gram)
            pivots = np.diagonal(np.linalg.cholesky(identity + root.T @ core @ root))
            middle = np.linalg.solve(identity + core @ gram, core)
            return (middle + middle.T) / 2, float(2 * np.log(pivots).sum())
        except np.linalg.LinAlgError:
            pass
    return identity * np.nan, np.nan
