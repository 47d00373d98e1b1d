"""The derivatives that a large fit's standard errors need, with no evaluation for a fixed effect or a total.

A step in the fixed effects, or a tilt, moves the mode along a known path and changes H by a known D. All else
follows from the factor in hand, through the system's `Neighbourhood`. Only the parameters of the families and
the precisions are differenced, since their traces cancel too nearly to be probed.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from densurf.engine.backend import Extrapolating, Neighbourhood
from densurf.engine.contracts import Evaluation
from densurf.engine.correction import LatentGaussian
from densurf.engine.flatness import parameter_covariance
from densurf.engine.information import AverageInformation
from densurf.engine.laplace import Mode
from densurf.engine.mode import EXACT
from densurf.engine.model import Batch
from densurf.engine.optimiser import FLAT, restricted
from densurf.engine.tilt import Tilt

ERROR = 2e-3
"""The standard deviation that probes may leave in a variance, as a share of it: 0.1% of a standard error."""

_WORTH_PROBING = 4
"""With fewer effects or totals than this, probes would save a fit little, and each is factorised."""

_DIFFERENCE = 2e-5
"""A forward difference then errs by a few times this share of a derivative, and rounding by less."""

_SETTLED = 1e-18
"""The inner decrement above which the mode's own error would show in such a difference."""

_WELL_DETERMINED = 0.005
"""The least eigenvalue of a Hessian's correlations at which forward differences give its inverse to 1%."""

_MOST_INFLATION = 5.0
"""Where the other parameters multiply an effect's variance by more, they would so multiply its error."""

_DEPENDENT = 1e-12
"""The share of a total's squared length, outside the span of others, that is put down to rounding."""

_TOGETHER = 8
_CELLS_TOGETHER = 800_000
"""So many moves share a pass over the cells, if they have no more cells in all: 19 MB of surfaces."""


class _Move(NamedTuple):
    """The `gaussian` and the outer `gradient` after a small `step`, which is NaN if they were not found."""

    gaussian: LatentGaussian
    step: float
    gradient: np.ndarray


class Jacobians(NamedTuple):
    """Of the outer gradient, the mode, and the plug-in and corrected cells, each (parameters, ...)."""

    gradient: np.ndarray
    latent: np.ndarray
    plug_in: np.ndarray
    corrected: np.ndarray


class Linearisation:
    """One member's `batch` at `theta` (parameters,), whose mode is close to `latent`."""

    def __init__(
        self, tilt: Tilt, information: AverageInformation, batch: Batch, theta: np.ndarray, latent: np.ndarray
    ) -> None:
        self.tilt = tilt
        self.information = information
        self.laplace = tilt.laplace
        self.backend = tilt.backend
        self.theta = theta.copy()
        self.data = self.laplace.load(batch)
        self.evaluation = self.laplace.evaluate(
            self.data, np.zeros(1), self.theta[None], self.backend.send(latent[None]), tolerance=EXACT
        )
        self.mode = self.evaluation.mode

    @cached_property
    def usable(self) -> bool:
        """Whether the mode is known well enough. Rounding may forbid that, where H is ill-conditioned."""
        finite = np.isfinite(self.evaluation.value[0])
        return bool(finite and self.laplace.decrement(self.mode)[0] < _SETTLED)

    def derivatives(self) -> Jacobians:
        """Fixed parameters get zeros. The gradient's are symmetric: the outer Hessian."""
        model = self.laplace.model
        free = np.flatnonzero(model.bounds.lower < model.bounds.upper)
        effects, others = np.split(free, [np.searchsorted(free, len(model.effects))])
        held = model.bounds.held(self.theta[None], self.evaluation.gradient)
        structure, paths = self.information(self.mode, self.theta, precisions=False)
        found = Jacobians(*(np.zeros((len(self.theta), len(values))) for values in self._base))
        hessian = found.gradient

        # 1. Difference the parameters of the families and precisions.
        for parameter, changes in zip(others, self._differences(others, paths, _DIFFERENCE), strict=True):
            for rows, change in zip(found, changes, strict=True):
                rows[parameter] = change

        # 2. Follow the fixed effects along their own eigenvectors, so that each has the same relative error.
        curvatures, directions = np.linalg.eigh(structure[np.ix_(effects, effects)])

        def follow_effects(error: float) -> None:
            moves = self._along(effects, directions, curvatures, paths, error)
            for index, changes in enumerate(self._changes(moves)):
                for rows, change in zip(found, changes, strict=True):
                    rows[effects[index]] = change
            for rows in found:
                rows[effects] = directions @ rows[effects]

        def symmetric() -> np.ndarray:
            hessian[np.ix_(effects, others)] = hessian[np.ix_(others, effects)].T
            return np.asarray(hessian + hessian.T) / 2

        probed = len(effects) >= _WORTH_PROBING
        follow_effects(ERROR if probed else 0.0)

        # 3. Where the inverse would magnify an error, take more care.
        if not _well_determined(symmetric(), others, held):
            backward = self._differences(others, paths, -_DIFFERENCE)
            for parameter, changes in zip(others, backward, strict=True):
                for rows, change in zip(found, changes, strict=True):
                    rows[parameter] = (rows[parameter] + change) / 2
        covariance = parameter_covariance(symmetric()[None], held)[0][0][np.ix_(effects, effects)]
        inflation = curvatures * np.diagonal(directions.T @ covariance @ directions)
        if probed and np.any(inflation > _MOST_INFLATION):
            follow_effects(0.0)
        return found._replace(gradient=symmetric())

    def covariances(self, shares: sparse.csr_array) -> np.ndarray:
        """Those (2, totals, totals) of totals with `shares` (totals, cells), given theta."""
        tilted, weights = _spanning(shares)
        error = ERROR if len(tilted) >= _WORTH_PROBING else 0.0
        found = np.zeros((2, len(tilted), len(tilted)))
        spanning = shares[tilted]
        near = self._neighbourhood.anew()
        tilts = (
            self.tilt.near(self.mode, spanning[[index]].toarray(), near, error)
            for index in range(len(tilted))
        )
        moves = (_Move(gaussian, step, self._base[0]) for gaussian, step in tilts)
        for index, (_, _, *cells) in enumerate(self._changes(moves)):
            found[:, index] = [-(spanning @ change) for change in cells]
        return np.asarray(weights @ (found + found.transpose(0, 2, 1)) @ weights.T / 2)

    @cached_property
    def _surface(self) -> np.ndarray:
        """The plug-in and corrected cells (2, 1, cells)."""
        return np.array(self.tilt.correction(self.mode, 1)[:2])

    @property
    def _base(self) -> list[np.ndarray]:
        return [self.evaluation.gradient[0], self.backend.fetch(self.mode.latent)[0], *self._surface[:, 0]]

    @cached_property
    def _neighbourhood(self) -> Neighbourhood:
        laplace, mode = self.laplace, self.mode
        assert isinstance(laplace.system, Extrapolating)
        hessian = self.backend.compile(
            lambda: laplace.hessian(mode.inputs, laplace.loss(mode.inputs, mode.latent))
        )
        return laplace.system.near(hessian(), mode.factor, mode.inverse)

    def _differences(
        self, parameters: np.ndarray, paths: np.ndarray, step: float
    ) -> Iterator[list[np.ndarray]]:
        return self._changes(self._difference(parameter, paths, step) for parameter in parameters)

    def _difference(self, parameter: int, paths: np.ndarray, step: float) -> _Move:
        move = step * np.eye(1, len(self.theta), parameter)
        latent = self.backend.send(self._base[1] + move @ paths)
        moved = self.laplace.evaluate(
            self.data,
            np.zeros(1),
            self.theta + move,
            latent,
            preconditioner=self.mode.factor,
            tolerance=EXACT,
        )
        return _move(moved, step if np.isfinite(moved.value[0]) else np.nan)

    def _along(
        self,
        effects: np.ndarray,
        directions: np.ndarray,
        curvatures: np.ndarray,
        paths: np.ndarray,
        error: float,
    ) -> Iterator[_Move]:
        """A move along each column of `directions` (effects, any)."""
        near = self._neighbourhood.anew()
        for direction, curvature in zip(directions.T, curvatures, strict=True):
            # No observation's predictor moves by more than the difference.
            step = _DIFFERENCE / max(np.abs(self.laplace.model.fixed[:, effects] @ direction).max(), 1.0)
            move = np.zeros((1, len(self.theta)))
            move[0, effects] = step * direction
            latent = self.backend.send(self._base[1] + move @ paths)
            kernels = near.within(error, step**2 * max(curvature, 0.0))
            yield _move(self.laplace.evaluate_at(self.data, self.theta + move, latent, kernels), step)

    def _changes(self, moves: Iterable[_Move]) -> Iterator[list[np.ndarray]]:
        """The `Jacobians` along each move."""
        correction, waiting = self.tilt.correction, iter(moves)
        together = int(np.clip(_CELLS_TOGETHER // max(correction.cell_count, 1), 1, _TOGETHER))
        join = self.backend.compile(lambda *alike: self.backend.xp.concat(alike, axis=0))
        while some := list(islice(waiting, together)):
            joined = LatentGaussian(*map(join, *(move.gaussian for move in some)))
            surface = correction.surface(*joined, len(some))
            for move, *after in zip(some, self.backend.fetch(joined.latent), *surface[:2], strict=True):
                pairs = zip((move.gradient, *after), self._base, strict=True)
                yield [(values - before) / move.step for values, before in pairs]


def _move(moved: Evaluation[Mode], step: float) -> _Move:
    return _Move(LatentGaussian.of(moved.mode), step, moved.gradient[0])


def _well_determined(hessian: np.ndarray, parameters: np.ndarray, held: np.ndarray) -> bool:
    """Whether these `parameters` are far from flat, alone and together."""
    block = restricted(hessian[None], held)[0][np.ix_(parameters, parameters)]
    diagonal = np.diagonal(block)
    if not (np.isfinite(block).all() and np.all(diagonal > FLAT / _WELL_DETERMINED)):
        return False
    correlations = block / np.sqrt(np.outer(diagonal, diagonal))
    return bool(np.all(np.linalg.eigvalsh(correlations) > _WELL_DETERMINED))


def _spanning(shares: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Some totals that span all, and the weights (totals, those) that make each of all from them.

    Small totals are taken first, so that the others are sums of them, and their errors do not grow.
    """
    products = (shares @ shares.T).toarray()
    lengths = np.diagonal(products)
    residual = products.copy()
    chosen = []
    for total in np.argsort(np.diff(shares.indptr), kind="stable"):
        if residual[total, total] > _DEPENDENT * lengths[total]:
            chosen.append(total)
            residual -= np.outer(residual[total], residual[total] / residual[total, total])
    norms = np.sqrt(lengths[chosen])
    correlations = products[np.ix_(chosen, chosen)] / np.outer(norms, norms)
    weights = np.linalg.solve(correlations, products[chosen] / norms[:, None]).T / norms
    weights[chosen] = np.eye(len(chosen))
    return np.array(chosen, dtype=int), weights
