"""The Laplace approximation of a joint density, with its exact gradient.

With f(eta, theta) the pieces' loss, eta = A u, H = Q + A'f''A and Sigma = H^-1:

    L = f + u'Qu / 2 + log|H| / 2 - log|Q| / 2
    dL/dtheta = df/dtheta + <A Sigma A', df''/dtheta> / 2 - (A r) . df'/dtheta
    r = Sigma A' d<A Sigma A', f''>/deta / 2, with Sigma held

Only the entries of Sigma in the pattern of H are needed. The coefficients of Q are as in `engine.laplace`.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from densurf.engine.backend import Factor, Matrix
from densurf.engine.backends import get_backend
from densurf.engine.contracts import Evaluation
from densurf.engine.joint.density import Member
from densurf.engine.joint.model import PieceBatch, PieceModel
from densurf.engine.joint.pieces import Curvature, stacked
from densurf.engine.joint.updates import Update, UpdatedSystem
from densurf.engine.mode import TOLERANCE, JointDensity, ModeFinder, Point
from densurf.engine.parameter import prior_loss
from densurf.engine.prior import Prior
from densurf.engine.structure import hessian_structure

_DAMPING = (0.01, 0.15, 1.0, 2.0)
"""Shares of the curvature's absolute value to add to an indefinite Hessian. From 1 on, the sum is convex."""


class PieceInputs(NamedTuple):
    """One evaluation's members: their data, `theta` (batch, parameters) and the coefficients of Q."""

    data: Sequence[Member]
    theta: np.ndarray
    coefficients: np.ndarray


class PieceMode(NamedTuple):
    """The Gaussian approximation at `latent`. `shift` is r: the mean is u - r."""

    inputs: PieceInputs
    latent: np.ndarray
    factor: Factor
    inverse: Any
    shift: np.ndarray


class Hessian(NamedTuple):
    """The pieces' part of H: each probe's weight (batch, probes), and each member's J and D, or none."""

    weights: np.ndarray
    low_rank: list[tuple[np.ndarray, np.ndarray]]


class PieceLaplace:
    """`engine.laplace.Laplace` for a PieceModel. JAX differentiates, and the CPU's kernels factorise."""

    width = 1
    holds_short_of_mode = False

    def __init__(self, model: PieceModel, others: Iterable[Matrix] = ()) -> None:
        self.model, self.density, self.backend = model, model.density, get_backend("cpu")
        self.prior, send = Prior(model, self.backend), get_backend("jax").send
        self._shared = tuple({name: send(values) for name, values in each.items()} for each in model.data)
        self.anchors = model.anchors if self.density.rank else model.anchors[:0]
        self._units = sparse.eye_array(model.latent, format="csr")[self.anchors]
        self.probes = stacked([self.density.probes, self._units])
        self.base = self.backend.system(hessian_structure(self.prior.matrices, self.probes, others))
        self.system = UpdatedSystem(self.base, self.density.rank)
        self.design, self.rows = self.backend.operator(self.density.design), self.base.rows(self.probes)
        self._find_mode = ModeFinder(self.backend, self.system)
        flat = model.latent - sum(precision.size for precision in model.precisions)
        self._constant = -flat * math.log(2 * math.pi) / 2

    @property
    def member_bytes(self) -> int:
        held = 6 * self.probes.shape[0] + 3 * self.density.rank * self.model.latent
        return 3 * self.base.member_bytes + 8 * held

    @property
    def request_columns(self) -> int:
        return 1

    def pad(self, values: np.ndarray) -> np.ndarray:
        return values

    def load(self, batch: PieceBatch) -> PieceBatch:
        return batch

    def request(self, members: np.ndarray, theta: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
        return members[:, None]

    def answer(
        self,
        data: PieceBatch,
        request: np.ndarray,
        theta: np.ndarray,
        latent: np.ndarray,
        preconditioner: Factor | None,
    ) -> Evaluation[PieceMode]:
        return self.evaluate(data, request[:, 0].astype(int), theta, latent, preconditioner=preconditioner)

    def evaluate(
        self,
        data: PieceBatch,
        members: np.ndarray,
        theta: np.ndarray,
        latent: np.ndarray,
        *,
        preconditioner: Factor | None = None,
        tolerance: float = TOLERANCE,
    ) -> Evaluation[PieceMode]:
        """Evaluate `members` (rows,) of `data` at `theta` (rows, parameters), searching from `latent`."""
        with np.errstate(all="ignore"):
            own = [data.member(self._shared, member) for member in members]
            inputs = PieceInputs(own, np.array(theta), self.prior.coefficients(theta))
            at = self._find_mode(self._joint(inputs), latent, preconditioner, np.full(len(theta), tolerance))
            point, inverse = at.point, self.base.invert(at.factor.values.base)
            skew, gradient = self.skew(inputs, point.latent, at.factor, inverse)
            mode = PieceMode(inputs, point.latent, at.factor, inverse, self.system.solve(at.factor, skew) / 2)
            slots = zip(point.local, inputs.theta, own, self.design.apply(mode.shift), strict=True)
            constant, direct = map(
                np.array, zip(*(self.density.finish(*each) for each in slots), strict=True)
            )
            log_prior_determinant, slopes = self._prior_terms(mode)
            value, from_priors = prior_loss(self.model.parameters, theta)
            value += point.value + constant + self._constant
            value += (at.factor.log_determinant - log_prior_determinant) / 2
            value -= np.sum(mode.shift * point.gradient, axis=1)
            gradient = gradient / 2 + direct + from_priors + self.prior.chain(theta, slopes)
        found = at.converged & at.factor.values.exact
        return Evaluation(np.where(found, value, np.nan), gradient, mode)

    def hessian(self, inputs: PieceInputs, latent: np.ndarray) -> Hessian:
        slots = zip(self.design.apply(latent), inputs.theta, inputs.data, strict=True)
        found = [self.density.curvature(*each) for each in slots]
        weights = np.array([self.density.fold @ each.entries for each in found])
        if not self.density.rank:
            return Hessian(weights, [])
        # What the anchors add to the sparse part, the update takes away again.
        rows = [self.density.linked(each.links) for each in found]
        held = np.array(
            [_stiffness(own[:, self.anchors], each.bends) for own, each in zip(rows, found, strict=True)]
        )
        low_rank = [
            (np.vstack([own, self._units.toarray()]), linalg.block_diag(each.bends, np.diag(-extra)))
            for own, each, extra in zip(rows, found, held, strict=True)
        ]
        return Hessian(np.hstack([weights, held]), low_rank)

    def assemble(self, inputs: PieceInputs, weights: np.ndarray) -> Any:
        """The sparse part of H, in the kernels' layout."""
        return self.base.add(
            self.base.assemble(inputs.coefficients[:, : self.prior.count]), self.rows, weights
        )

    def skew(
        self, inputs: PieceInputs, latent: np.ndarray, factor: Factor, inverse: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of tr(Sigma H) with Sigma held: in u (batch, latent), and in theta but for Q."""
        density, updates = self.density, factor.values.updates
        leverages = self.system.leverages(factor, inverse, self.probes, self.rows)[:, : density.fold.shape[0]]
        found = []
        for member, eta in enumerate(self.design.apply(latent)):
            low_rank = self._low_rank_weights(updates[member]) if updates else (np.empty(0), np.empty((0, 0)))
            weights = Curvature(leverages[member] @ density.fold, *low_rank)
            found.append(density.skew(eta, inputs.theta[member], inputs.data[member], weights))
        in_slots, in_theta = map(np.array, zip(*found, strict=True))
        return self.design.adjoint(in_slots), in_theta

    def _low_rank_weights(self, update: Update) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of tr(Sigma J'DJ) in the links and in D."""
        rank, (row, slot) = self.density.rank, self.density.links
        rows, solved = update.rows[:rank], update.solved
        spread = solved[:rank] - rows @ solved.T @ update.middle @ solved
        return 2 * self.design.apply(update.bends[:rank, :rank] @ spread)[row, slot], spread @ rows.T

    def _prior_terms(self, mode: PieceMode) -> tuple[np.ndarray, np.ndarray]:
        """log|Q|, and the gradient of L in the prior's coefficients."""
        log_determinant, slopes = self.prior.log_determinant(mode.inputs.coefficients)
        traces = self.base.traces(mode.inverse, len(mode.latent))
        for member, update in enumerate(mode.factor.values.updates):
            products = self.prior.products(update.solved)
            traces[member] -= np.einsum("ikn,in->k", products, update.middle @ update.solved)
        quadratic = np.einsum("bkn,bn->bk", self.prior.products(mode.latent), mode.latent / 2 - mode.shift)
        return log_determinant, np.hstack([quadratic + traces / 2, *(-slope / 2 for slope in slopes)])

    def _joint(self, inputs: PieceInputs) -> JointDensity:
        batch = len(inputs.theta)
        seen, losses = np.full((batch, self.model.latent), np.nan), np.zeros(batch)
        slopes = np.zeros((batch, self.density.design.shape[0]))

        def at(latent: np.ndarray) -> Point:
            eta, pull = self.design.apply(latent), self.prior.times(inputs.coefficients, latent)
            # A member that has finished stays where it is while the others go on.
            for member in np.flatnonzero((latent != seen).any(axis=1) | (latent.size == 0)).tolist():
                found = self.density.slope(eta[member], inputs.theta[member], inputs.data[member])
                (losses[member], slopes[member]), seen[member] = found, latent[member]
            return Point(
                latent, losses + np.sum(latent * pull, axis=1) / 2, self.design.adjoint(slopes) + pull, eta
            )

        return JointDensity(at, lambda point: self._safeguarded(inputs, self.hessian(inputs, point.latent)))

    def _safeguarded(self, inputs: PieceInputs, hessian: Hessian) -> Factor:
        """The factor of H, or where that is indefinite, of the least damped H that gives a step downhill."""
        weights, batch = hessian.weights, len(hessian.weights)
        factor = self.system.factorise(self.assemble(inputs, weights), batch, hessian.low_rank)
        exact, damping = np.isfinite(factor.log_determinant), np.zeros(batch)
        for share in _DAMPING:
            failed = ~np.isfinite(factor.log_determinant) & np.isfinite(weights).all(axis=1)
            if not failed.any():
                break
            damping[failed] = share
            low_rank = [
                (rows, bends + np.diag(own * np.abs(bends).sum(axis=1)))
                for (rows, bends), own in zip(hessian.low_rank, damping, strict=False)
            ]
            matrix = self.assemble(inputs, weights + damping[:, None] * np.abs(weights))
            factor = self.system.factorise(matrix, batch, low_rank)
        return Factor(factor.values._replace(exact=exact), factor.log_determinant)


def _stiffness(columns: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """About the diagonal of J'|D|J, for some columns of J."""
    return np.asarray(np.abs(np.diagonal(bends)) @ columns**2)
