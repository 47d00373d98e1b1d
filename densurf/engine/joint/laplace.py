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
from densurf.engine.backends import get_backend, jax_on_host
from densurf.engine.contracts import Evaluation
from densurf.engine.joint.density import Member
from densurf.engine.joint.model import PieceBatch, PieceModel
from densurf.engine.joint.pieces import SlotHessian, stacked
from densurf.engine.joint.updates import Update, UpdatedSystem
from densurf.engine.mode import TOLERANCE, JointDensity, ModeFinder, Point
from densurf.engine.parameter import prior_loss
from densurf.engine.prior import Prior
from densurf.engine.structure import hessian_structure

_DAMPING = (0.01, 0.15, 1.0, 2.0)
"""Shares of the pieces' absolute Hessian to add to an indefinite one. From 1 on, the sum is convex."""
_MOVED = (16, 128)
"""How many of the most negative probes to move into the update, in turn. A few hot spots hold most."""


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


class ProbeHessian(NamedTuple):
    """The pieces' part of H: each probe's weight (batch, probes), and each member's J and D, or none."""

    weights: np.ndarray
    low_rank: list[tuple[np.ndarray, np.ndarray]]


class PieceLaplace:
    """`engine.laplace.Laplace` for a PieceModel. JAX differentiates, and the CPU's kernels factorise."""

    width = 1
    depth = 1
    holds_short_of_mode = False

    def __init__(self, model: PieceModel, others: Iterable[Matrix] = ()) -> None:
        self.model = model
        self.density = model.density
        self.backend = get_backend("cpu")
        self.prior = Prior(model, self.backend)
        send = jax_on_host().send
        self.shared = tuple({name: send(values) for name, values in data.items()} for data in model.data)
        self.anchors = model.anchors if self.density.rank else model.anchors[:0]
        self._units = sparse.eye_array(model.latent, format="csr")[self.anchors]
        self.probes = stacked([self.density.probes, self._units])
        self.base = self.backend.system(hessian_structure(self.prior.matrices, self.probes, others))
        self.system = UpdatedSystem(self.base, self.density.rank)
        self.design = self.backend.operator(self.density.design)
        self.rows = self.base.rows(self.probes)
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
            pieces_data = [data.member(self.shared, member) for member in members]
            inputs = PieceInputs(pieces_data, np.array(theta), self.prior.coefficients(theta))

            # 1. Find the mode.
            tolerances = np.full(len(theta), tolerance)
            search = self._find_mode(self._joint(inputs), latent, preconditioner, tolerances)
            point, factor = search.point, search.factor

            # 2. Take r, from the entries of the inverse in the pattern of H.
            inverse = self.base.invert(factor.values.base)
            skew, trace_gradient = self.skew(inputs, point.latent, factor, inverse)
            mode = PieceMode(inputs, point.latent, factor, inverse, self.system.solve(factor, skew) / 2)

            # 3. Add up the objective and its gradient.
            arguments = zip(
                point.local, inputs.theta, pieces_data, self.design.apply(mode.shift), strict=True
            )
            outer_terms = [self.density.outer_terms(*member) for member in arguments]
            constant, direct_gradient = map(np.array, zip(*outer_terms, strict=True))
            log_prior_determinant, coefficient_gradient = self._prior_terms(mode)
            value, gradient = prior_loss(self.model.parameters, theta)
            value += point.value + constant + self._constant
            value += (factor.log_determinant - log_prior_determinant) / 2
            value -= np.sum(mode.shift * point.gradient, axis=1)
            gradient += trace_gradient / 2 + direct_gradient + self.prior.chain(theta, coefficient_gradient)
        at_mode = search.converged & factor.values.exact
        return Evaluation(np.where(at_mode, value, np.nan), gradient, mode)

    def hessian(self, inputs: PieceInputs, latent: np.ndarray) -> ProbeHessian:
        arguments = zip(self.design.apply(latent), inputs.theta, inputs.data, strict=True)
        hessians = [self.density.hessian(*member) for member in arguments]
        weights = np.array([self.density.fold @ hessian.entries for hessian in hessians])
        if not self.density.rank:
            return ProbeHessian(weights, [])
        # What the anchors add to the sparse part, the update takes away again.
        anchoring, low_rank = [], []
        for hessian in hessians:
            rows = self.density.linked(hessian.links)
            added = _stiffness(rows[:, self.anchors], hessian.core)
            anchoring.append(added)
            core = linalg.block_diag(hessian.core, np.diag(-added))
            low_rank.append((np.vstack([rows, self._units.toarray()]), core))
        return ProbeHessian(np.hstack([weights, np.array(anchoring)]), low_rank)

    def factorise(self, inputs: PieceInputs, hessian: ProbeHessian, added: Any = None) -> Factor:
        """The factor of H, with any further `added` (rows, weights) in its sparse part.

        Where an integral falls short of its count, the sparse part can be indefinite although H is not. The
        probes with the most negative weights then join the update, which leaves H as it is.
        """
        factor = self._factor_of(inputs, hessian, added)
        for count in _MOVED if hessian.low_rank and np.isfinite(hessian.weights).all() else ():
            if np.isfinite(factor.values.base.log_determinant).all():
                break
            factor = self._factor_of(inputs, self._relieved(hessian, count), added)
        return factor

    def _factor_of(self, inputs: PieceInputs, hessian: ProbeHessian, added: Any = None) -> Factor:
        matrix = self.base.assemble(inputs.coefficients[:, : self.prior.count])
        matrix = self.base.add(matrix, self.rows, hessian.weights)
        matrix = matrix if added is None else self.base.add(matrix, *added)
        return self.system.factorise(matrix, hessian.weights, hessian.low_rank)

    def _relieved(self, hessian: ProbeHessian, count: int) -> ProbeHessian:
        weights, low_rank = hessian.weights.copy(), []
        for member, (rows, core) in enumerate(hessian.low_rank):
            worst = np.argsort(weights[member])[:count]
            moved = np.minimum(weights[member, worst], 0.0)
            weights[member, worst] -= moved
            low_rank.append(
                (np.vstack([rows, self.probes[worst].toarray()]), linalg.block_diag(core, np.diag(moved)))
            )
        return ProbeHessian(weights, low_rank)

    def skew(
        self, inputs: PieceInputs, latent: np.ndarray, factor: Factor, inverse: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of tr(Sigma H) with Sigma held: in u (batch, latent), and in theta but for Q."""
        density, updates = self.density, factor.values.updates
        leverages = self.system.leverages(factor, inverse, self.probes, self.rows)[:, : density.fold.shape[0]]
        results = []
        for member, eta in enumerate(self.design.apply(latent)):
            low_rank = self._low_rank_weights(updates[member]) if updates else (np.empty(0), np.empty((0, 0)))
            weights = SlotHessian(leverages[member] @ density.fold, *low_rank)
            results.append(density.skew(eta, inputs.theta[member], inputs.data[member], weights))
        in_slots, in_theta = map(np.array, zip(*results, strict=True))
        return self.design.adjoint(in_slots), in_theta

    def _low_rank_weights(self, update: Update) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of tr(Sigma J'DJ) in the links and in D."""
        rank, (row, slot) = self.density.rank, self.density.links
        rows, solved = update.rows[:rank], update.solved
        spread = solved[:rank] - rows @ solved.T @ update.middle @ solved
        return 2 * self.design.apply(update.core[:rank, :rank] @ spread)[row, slot], spread @ rows.T

    def _prior_terms(self, mode: PieceMode) -> tuple[np.ndarray, np.ndarray]:
        """log|Q|, and the gradient of L in the prior's coefficients."""
        log_determinant, gradients = self.prior.log_determinant(mode.inputs.coefficients)
        traces = self.base.traces(mode.inverse, len(mode.latent))
        for member, update in enumerate(mode.factor.values.updates):
            products = self.prior.products(update.solved)
            traces[member] -= np.einsum("ikn,in->k", products, update.middle @ update.solved)
        quadratic = np.einsum("bkn,bn->bk", self.prior.products(mode.latent), mode.latent / 2 - mode.shift)
        return log_determinant, np.hstack(
            [quadratic + traces / 2, *(-gradient / 2 for gradient in gradients)]
        )

    def _joint(self, inputs: PieceInputs) -> JointDensity:
        batch = len(inputs.theta)
        seen, losses = np.full((batch, self.model.latent), np.nan), np.zeros(batch)
        gradients = np.zeros((batch, self.density.design.shape[0]))

        def at(latent: np.ndarray) -> Point:
            eta = self.design.apply(latent)
            precision_times_latent = self.prior.times(inputs.coefficients, latent)
            # A member that has finished stays where it is while the others go on.
            for member in np.flatnonzero((latent != seen).any(axis=1) | (latent.size == 0)).tolist():
                results = self.density.loss_and_gradient(
                    eta[member], inputs.theta[member], inputs.data[member]
                )
                losses[member], gradients[member] = results
                seen[member] = latent[member]
            return Point(
                latent,
                losses + np.sum(latent * precision_times_latent, axis=1) / 2,
                self.design.adjoint(gradients) + precision_times_latent,
                eta,
            )

        return JointDensity(at, lambda point: self._safeguarded(inputs, self.hessian(inputs, point.latent)))

    def _safeguarded(self, inputs: PieceInputs, hessian: ProbeHessian) -> Factor:
        """The factor of H, or where that is indefinite, of the least damped H that gives a step downhill."""
        weights, batch = hessian.weights, len(hessian.weights)
        factor = self.factorise(inputs, hessian)
        exact, damping = np.isfinite(factor.log_determinant), np.zeros(batch)
        for share in _DAMPING:
            failed = ~np.isfinite(factor.log_determinant) & np.isfinite(weights).all(axis=1)
            if not failed.any():
                break
            damping[failed] = share
            low_rank = [
                (rows, core + np.diag(own * np.abs(core).sum(axis=1)))
                for (rows, core), own in zip(hessian.low_rank, damping, strict=False)
            ]
            factor = self.factorise(
                inputs, ProbeHessian(weights + damping[:, None] * np.abs(weights), low_rank)
            )
        return Factor(factor.values._replace(exact=exact), factor.log_determinant)


def _stiffness(columns: np.ndarray, core: np.ndarray) -> np.ndarray:
    """About the diagonal of J'|D|J, for some columns of J."""
    return np.asarray(np.abs(np.diagonal(core)) @ columns**2)
