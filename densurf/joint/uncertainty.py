"""One optimum of a joint model, and the estimates and standard errors that follow from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from densurf.engine.joint.solver import PieceSolver
from densurf.engine.optimiser import FLAT
from densurf.engine.solver import Solver
from densurf.engine.uncertainty import Sensitivities, latent_covariances, sensitivities
from densurf.joint.estimates import Coefficients, Estimates, Quantities, cell_moments, root
from densurf.joint.identification import Information, involved


@dataclass(frozen=True, eq=False)
class Peak:
    """The optimum of one member: `theta` (parameters,), `latent`, and which parameters are `held` at a bound.

    `known` holds the derivatives there, if they have been taken with this solver's cells.
    """

    solver: Solver
    batch: Any
    theta: np.ndarray
    latent: np.ndarray
    held: np.ndarray
    known: Sensitivities | None = None

    @cached_property
    def mode(self) -> Any:
        return self.solver.evaluate(self.batch, self.theta[None], self.latent).mode

    @cached_property
    def slopes(self) -> Sensitivities:
        return self.known or sensitivities(
            self.solver, self.batch, self.theta[None], self.latent[None], self.mode.factor
        )

    @cached_property
    def information(self) -> Information:
        return Information.of(self.slopes.hessian[0], self.held)

    def covariance(self, coefficients: Coefficients) -> tuple[np.ndarray, np.ndarray]:
        """That of the coefficients, and which of them the data do not determine. Those have NaN."""
        information, count, at = self.information, len(self.theta), coefficients.positions
        through = np.hstack([np.eye(count), self.slopes.latent[0][:, at]])
        working, given = through.T @ information.covariance @ through, self._given_theta(at)
        working[count:, count:] += given
        # Integrated effects without a prior have flat directions of their own.
        values, vectors = np.linalg.eigh(given * coefficients.flat * coefficients.flat[:, None])
        loose = np.pad(vectors[:, values > 1 / FLAT], ((count, 0), (0, 0)))
        transform = coefficients.transform
        unknown = involved(np.hstack([through.T @ information.flat, loose]), transform)
        return np.where(unknown | unknown[:, None], np.nan, transform @ working @ transform.T), unknown

    def totals(self, quantities: Quantities) -> np.ndarray:
        """The covariances (2, totals, totals) of the plug-in totals and the corrected ones."""
        regions, information = quantities.regions(self.solver), self.information
        found = self._totals_given_theta(regions)
        for covariance, cells in zip(found, (self.slopes.plug_in, self.slopes.corrected), strict=True):
            slopes = regions @ cells[0].T
            covariance += slopes @ information.covariance @ slopes.T
            unknown = information.undetermined(slopes, np.diagonal(covariance))
            covariance[unknown | unknown[:, None]] = np.nan
        return found

    def estimates(self, quantities: Quantities) -> dict[str, Estimates]:
        cells, slopes = cell_moments(self.solver, self.mode), self.slopes.plug_in[0].T
        cells[2] = np.maximum(cells[2], 0) + np.sum((slopes @ self.information.covariance) * slopes, axis=1)
        cells[2, self.information.undetermined(slopes, cells[2])] = np.nan
        return quantities.estimates(
            cells, (quantities.regions(self.solver) @ cells[:2].T).T, self.totals(quantities)
        )

    def errors(self, coefficients: Coefficients, quantities: Quantities) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors of the coefficients, and of the corrected totals."""
        return root(np.diagonal(self.covariance(coefficients)[0])), root(
            np.diagonal(self.totals(quantities)[1])
        )

    def _totals_given_theta(self, regions: sparse.csr_array) -> np.ndarray:
        solver = self.solver
        if not isinstance(solver, PieceSolver) or not regions.shape[0]:
            return latent_covariances(solver, self.batch, self.theta[None], self.latent[None], regions)[:, 0]
        # This path gains little from a batch, so the one mode serves every total.
        rows = [solver.tilt.covariances(self.mode, regions[[at]].toarray()) for at in range(regions.shape[0])]
        found = np.array([(regions @ np.vstack(cells).T) for cells in zip(*rows, strict=True)])
        return np.asarray((found + found.transpose(0, 2, 1)) / 2)

    def _given_theta(self, positions: np.ndarray) -> np.ndarray:
        """The covariance of some latent values, given theta."""
        if not len(positions):
            return np.empty((0, 0))
        backend, laplace = self.solver.backend, self.solver.laplace
        units = (positions[:, None] == np.arange(len(self.latent))).astype(float)
        solve = backend.compile(laplace.system.solve)
        return np.array(
            [
                backend.fetch(solve(self.mode.factor, backend.send(laplace.pad(unit[None]))))[0, positions]
                for unit in units
            ]
        )
