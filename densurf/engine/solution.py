"""Where the fits of a batch begin, and where they end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from densurf.engine.backend import Factor
from densurf.engine.contracts import CellAbundance
from densurf.engine.optimiser import Status
from densurf.engine.warm_start import WarmStartRegression

_SAME_OPTIMUM = 1e-5
"""Ends whose objectives differ by less are one optimum: a thousand times the search's own tolerance."""


@dataclass(frozen=True, eq=False)
class Start:
    """Where fits begin. `theta` and `latent` have one row, or one a member.

    `hessian` is an outer Hessian to begin with, and `preconditioner` the factor from `Solver.preconditioner`.
    `latent_jacobian` (parameters, latent) says how a nearby fit's mode moves with theta. A `near` start may
    be the optimum already. A `forecast` moves each member's start by what it predicts from the member's data.
    `wants_modes` is for a `TotalsSolver`, which otherwise leaves them on the device.
    """

    theta: np.ndarray
    latent: np.ndarray
    hessian: np.ndarray | None = None
    preconditioner: Factor | None = None
    latent_jacobian: np.ndarray | None = None
    near: bool = False
    forecast: WarmStartRegression | None = None
    wants_modes: bool = False

    def __getitem__(self, members: slice) -> "Start":
        def select(values: np.ndarray, shared_dimensions: int) -> np.ndarray:
            shared = values.ndim == shared_dimensions or len(values) == 1
            return values if shared else values[members]

        hessian = None if self.hessian is None else select(self.hessian, 2)
        return replace(self, theta=select(self.theta, 1), latent=select(self.latent, 1), hessian=hessian)


@dataclass(frozen=True, eq=False)
class Solution:
    """Each member's end: `theta` and `gradient` (batch, parameters), `latent` (batch, latent), and the rest.

    `value` is the Laplace objective. The surface of a member that did not converge is NaN.
    `cell_sums` are a `TotalsSolver`'s, over all the members.
    """

    theta: np.ndarray
    latent: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    status: np.ndarray
    evaluations: np.ndarray
    surface: CellAbundance
    cell_sums: np.ndarray | None = None

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @classmethod
    def joined(cls, solutions: Sequence["Solution"]) -> "Solution":
        """The members of several batches, one after another."""
        if len(solutions) == 1:
            return solutions[0]
        alike = zip(*(solution._arrays for solution in solutions), strict=True)
        joined = cls._from_arrays([np.concatenate(arrays) for arrays in alike])
        sums = [solution.cell_sums for solution in solutions if solution.cell_sums is not None]
        return replace(joined, cell_sums=np.sum(sums, axis=0)) if sums else joined

    def copy(self, members: slice | np.ndarray) -> "Solution":
        return self._from_arrays([values[members].copy() for values in self._arrays])

    def overwrite(self, members: np.ndarray, other: "Solution") -> None:
        """Give `members` the ends of `other`, which has a row for each of them."""
        for values, replacements in zip(self._arrays, other._arrays, strict=True):
            values[members] = replacements

    def keep_better(self, members: np.ndarray, other: "Solution") -> None:
        """As `overwrite`, where `other` found a lower optimum. The evaluations of both are counted."""
        lower = other.value < self.value[members] - _SAME_OPTIMUM
        better = other.converged & (lower | ~self.converged[members])
        evaluations = self.evaluations[members] + other.evaluations
        self.overwrite(members[better], other.copy(better))
        self.evaluations[members] = evaluations

    @property
    def _arrays(self) -> list[np.ndarray]:
        ends = [self.theta, self.latent, self.value, self.gradient, self.status, self.evaluations]
        return [*ends, *self.surface]

    @classmethod
    def _from_arrays(cls, arrays: list[np.ndarray]) -> "Solution":
        theta, latent, value, gradient, status, evaluations, *surface = arrays
        return cls(theta, latent, value, gradient, status, evaluations, CellAbundance(*surface))
