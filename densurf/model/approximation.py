"""The Laplace approximation about an optimum: the standard errors and warm refits of every kind of fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from densurf.engine.backend import Factor
from densurf.engine.joint.model import PieceModel
from densurf.engine.optimiser import FLAT
from densurf.engine.solver import BaseSolver, Start
from densurf.engine.uncertainty import Sensitivities, latent_covariances, sensitivities
from densurf.model.optimum import Optimum, blanked


@dataclass(frozen=True, eq=False)
class Approximation:
    """An `optimum` of the data in `batch`, which has one member, with the cells of `solver`.

    `known` holds the derivatives there, if they have been taken with these cells.
    """

    solver: BaseSolver[Any, Any]
    batch: Any
    optimum: Optimum
    known: Sensitivities | None = None

    @cached_property
    def mode(self) -> Any:
        return self.solver.evaluate(self.batch, self.optimum.theta[None], self.optimum.latent).mode

    @cached_property
    def preconditioner(self) -> Factor:
        return self.solver.preconditioner(self.batch, self.optimum.theta, self.optimum.latent)

    @cached_property
    def sensitivities(self) -> Sensitivities:
        if self.known is not None:
            return self.known
        theta, latent = self.optimum.theta[None], self.optimum.latent[None]
        return sensitivities(self.solver, self.batch, theta, latent, self.preconditioner)

    @property
    def mean_latent(self) -> np.ndarray:
        """The approximate mean of the latent values given theta, which lies off their mode."""
        fetch = self.solver.backend.fetch
        return np.asarray(fetch(self.mode.latent)[0] - fetch(self.mode.shift)[0])

    def warm_start(self, count: int) -> Start:
        """Where `count` refits to other data begin."""
        optimum = self.optimum
        return Start(
            np.tile(optimum.theta, (count, 1)),
            np.broadcast_to(optimum.latent, (count, len(optimum.latent))),
            optimum.curvature,
            self.preconditioner,
            optimum.latent_slopes,
        )

    def total_covariances(self, shares: sparse.csr_array) -> np.ndarray:
        """The plug-in and corrected covariances (2, totals, totals) of `shares` (totals, cells)."""
        cells = self.sensitivities.plug_in[0], self.sensitivities.corrected[0]
        pairs = zip(cells, self._totals_given_theta(shares), strict=True)
        return np.array([self.optimum.covariance_of(shares @ jacobian.T, given) for jacobian, given in pairs])

    def coefficient_covariance(
        self, transform: np.ndarray, positions: np.ndarray, unpenalised: np.ndarray
    ) -> np.ndarray:
        """That of `transform` @ (theta, latent[`positions`]), with NaN for what the data do not determine.

        `unpenalised` marks the positions that have no prior, as the fixed effects have none under REML.
        """
        outer, inner = np.split(transform, [len(self.optimum.theta)], axis=1)
        given = self._latent_given_theta(positions)
        jacobian = outer + inner @ self.optimum.latent_slopes[:, positions].T
        covariance = self.optimum.covariance_of(jacobian, inner @ given @ inner.T)
        # Effects that were integrated out without a prior have flat directions of their own.
        variances, vectors = np.linalg.eigh(given * np.outer(unpenalised, unpenalised))
        flat = variances > 1 / FLAT
        along_flat = (inner @ vectors[:, flat]) ** 2 @ variances[flat]
        return blanked(covariance, along_flat > np.diagonal(covariance) - along_flat)

    def _totals_given_theta(self, shares: sparse.csr_array) -> np.ndarray:
        solver, optimum = self.solver, self.optimum
        if not isinstance(solver.model, PieceModel) or not shares.shape[0]:
            theta, latent = optimum.theta[None], optimum.latent[None]
            return latent_covariances(solver, self.batch, theta, latent, shares)[:, 0]
        # A joint density gains little from a batch, so the one mode serves every total.
        rows = [solver.tilt.covariances(self.mode, shares[[row]].toarray()) for row in range(shares.shape[0])]
        covariances = np.array([shares @ np.vstack(cells).T for cells in zip(*rows, strict=True)])
        return np.asarray((covariances + covariances.transpose(0, 2, 1)) / 2)

    def _latent_given_theta(self, positions: np.ndarray) -> np.ndarray:
        if not len(positions):
            return np.empty((0, 0))
        backend, laplace = self.solver.backend, self.solver.laplace
        solve = backend.compile(laplace.system.solve)
        rows = []
        for position in positions:
            unit = np.eye(1, len(self.optimum.latent), position)
            rows.append(backend.fetch(solve(self.mode.factor, backend.send(laplace.pad(unit))))[0, positions])
        return np.array(rows)
