"""The Laplace approximation of the marginal likelihood, with its exact gradient.

With l the negative log density of an observation, l1 to l3 its derivatives in eta, u the joint mode,
H = Q + A' diag(l2) A, h = diag(A H^-1 A') and r = H^-1 A'(h l3) / 2:

    L = sum l + u'Qu / 2 + log|H| / 2 - log|Q| / 2
    dL/dt = sum (dl/dt + h dl2/dt / 2 - (A r) dl1/dt)               for a parameter t of the family or eta
    dL/dc_k = u'S_k u / 2 + tr((H^-1 - Q^-1) S_k) / 2 - r'S_k u     for a coefficient of Q

Where u stops short of the mode, the Newton step s that was not taken is added to r, and L falls by
(r - s / 2)'Hs. That carries L, and all of its gradient but the terms in H^-1, to the mode to first order.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from densurf.engine.backend import Array, Backend, Factor, Matrix
from densurf.engine.family import Derivatives
from densurf.engine.mode import TOLERANCE, Joint, ModeFinder, Point
from densurf.engine.model import Batch, LatentModel
from densurf.engine.observations import Data, Observations
from densurf.engine.parameter import prior_loss
from densurf.engine.prior import Prior
from densurf.engine.structure import hessian_structure

_ARRAYS_A_ROW = 24
_LEADING = 2


class Inputs(NamedTuple):
    """One evaluation's data and parameters on the device. `offset` includes X beta."""

    data: Data
    theta: Array
    coefficients: Array
    offset: Array


class Mode(NamedTuple):
    """The Gaussian approximation at the joint mode, on the device. `shift` is r: the mean is u - r."""

    inputs: Inputs
    latent: Array
    factor: Factor
    inverse: Any
    leverage: Array
    shift: Array


class Evaluation(NamedTuple):
    """L (rows,) and its gradient (rows, parameters) on the host. L is NaN where no mode was found.

    `mode` may hold more rows than were asked for, where the backend pads its batches.
    """

    value: np.ndarray
    gradient: np.ndarray
    mode: Mode


class Laplace:
    """A model on a backend. `others` are further designs whose leverages will be asked for.

    Batches are padded to a multiple of `width` rows.
    """

    def __init__(self, model: LatentModel, backend: Backend, others: Iterable[Matrix] = ()) -> None:
        self.model, self.backend, self.xp = model, backend, backend.xp
        self.observations = Observations(model, backend)
        self.prior = Prior(model, backend)
        self.system = backend.system(hessian_structure(self.prior.matrices, model.design, others))
        self.design = backend.operator(model.design)
        self.rows = self.system.rows(model.design)
        self._fixed = backend.send(model.fixed)
        self._find_mode = ModeFinder(backend, self.system)
        self._step = backend.compile(self._evaluate)
        self._no_preconditioner = backend.compile(self._blank_factor)
        self.width = 1
        flat = model.latent - sum(precision.size for precision in model.precisions)
        self._constant = -flat * math.log(2 * math.pi) / 2

    @property
    def member_bytes(self) -> int:
        return 3 * self.system.member_bytes + 8 * _ARRAYS_A_ROW * (self.model.rows + self.model.latent)

    @property
    def request_columns(self) -> int:
        return _LEADING + len(self.model.parameters) + self.prior.columns

    def pad(self, values: np.ndarray, rows: int | None = None) -> np.ndarray:
        """Repeat the last row up to `rows`, or to the number that the backend runs."""
        rows = rows or len(values) + -len(values) % self.width
        return values if rows == len(values) else values[np.minimum(np.arange(rows), len(values) - 1)]

    def load(self, batch: Batch) -> Data:
        if self.backend.fixed_shapes:
            # Even what members share is spread out, so that every kind of batch has the one shape.
            rows = len(self.pad(np.arange(len(batch))))
            batch = Batch(*(self.pad(a, rows) for a in (batch.response, batch.offset, batch.weights)))
        return self.observations.load(batch)

    def request(
        self, members: np.ndarray, theta: np.ndarray, tolerance: float | np.ndarray = TOLERANCE
    ) -> np.ndarray:
        """All that an evaluation needs from the host, as one array: (rows, `request_columns`)."""
        with np.errstate(all="ignore"):
            coefficients = self.prior.coefficients(theta)
        return np.column_stack([members, np.full(len(theta), tolerance), theta, coefficients])

    def evaluate(
        self,
        data: Data,
        members: np.ndarray,
        theta: np.ndarray,
        latent: Array,
        *,
        preconditioner: Factor | None = None,
        tolerance: float = TOLERANCE,
    ) -> Evaluation:
        """Evaluate `members` (rows,) of `data` at `theta` (rows, parameters).

        The search for the mode starts from `latent`, which has a row for each padded row.
        """
        request = self.pad(self.request(members, theta, tolerance), latent.shape[0])
        return self.answer(data, self.backend.send(request), theta, latent, preconditioner)

    def answer(
        self, data: Data, request: Array, theta: np.ndarray, latent: Array, preconditioner: Factor | None
    ) -> Evaluation:
        """As `evaluate`, for a padded `request` at `theta` that is already on the device."""
        if preconditioner is None and self.backend.fixed_shapes:
            preconditioner = self._no_preconditioner(latent)
        results, mode = self._step(data, request, latent, preconditioner)
        results, count = self.backend.fetch(results)[: len(theta)], self.model.block_parameters[-1].stop
        with np.errstate(all="ignore"):
            value, gradient = prior_loss(self.model.parameters, theta)
            gradient += self.prior.chain(theta, results[:, 1 + count :])
            gradient[:, :count] += results[:, 1 : 1 + count]
        return Evaluation(value + results[:, 0], gradient, mode)

    def loss(self, inputs: Inputs, latent: Array) -> Derivatives:
        return self.observations.loss(inputs.data, inputs.offset + self.design.apply(latent), inputs.theta)

    def hessian(self, inputs: Inputs, loss: Derivatives) -> Any:
        """H, in the backend's layout."""
        prior = self.system.assemble(inputs.coefficients[:, : self.prior.count])
        return self.system.add(prior, self.rows, loss.second)

    def _blank_factor(self, latent: Array) -> Factor:
        """The factor of a zero matrix: a preconditioner that no step follows, in the shape of a real one."""
        batch = latent.shape[0]
        zeros = self.xp.broadcast_to(self.xp.sum(latent[:, :0], axis=1)[:, None], (batch, self.prior.count))
        return self.system.factorise(self.system.assemble(zeros), batch)

    def _joint(self, inputs: Inputs) -> Joint:
        xp = self.xp

        def at(latent: Array) -> Point:
            loss, pull = self.loss(inputs, latent), self.prior.times(inputs.coefficients, latent)
            value = xp.sum(loss.value, axis=1) + xp.vecdot(latent, pull, axis=-1) / 2
            return Point(latent, value, self.design.adjoint(loss.first) + pull, loss)

        def factorise(point: Point) -> Factor:
            return self.system.factorise(self.hessian(inputs, point.local), point.latent.shape[0])

        def among(rows: Array) -> Joint:
            data = self.observations.select(inputs.data, rows)
            return self._joint(Inputs(data, *(xp.take(values, rows, axis=0) for values in inputs[1:])))

        return Joint(at, factorise, among)

    def _evaluate(
        self, data: Data, request: Array, latent: Array, preconditioner: Factor | None
    ) -> tuple[Array, Mode]:
        xp, system, batch = self.xp, self.system, request.shape[0]
        end = _LEADING + len(self.model.parameters)
        data, theta = (
            self.observations.select(data, xp.astype(request[:, 0], xp.int64)),
            request[:, _LEADING:end],
        )
        offset = data.offset + theta[:, : len(self.model.effects)] @ self._fixed.T
        inputs = Inputs(data, theta, request[:, end:], offset)
        at = self._find_mode(self._joint(inputs), latent, preconditioner, request[:, 1])

        point, loss = at.point, at.point.local
        eta = offset + self.design.apply(point.latent)
        inverse = system.invert(at.factor)
        leverage = system.leverages(inverse, self.rows, batch)
        skew = system.solve(at.factor, self.design.adjoint(leverage * loss.third)) / 2
        shift = skew + at.step
        eta_shift = self.design.apply(shift)

        normaliser, family_slopes = self.observations.finish(data, eta, theta, leverage, eta_shift)
        log_prior_determinant, determinant_slopes = self.prior.log_determinant(inputs.coefficients)
        value = (
            point.value
            + normaliser
            + self._constant
            + (at.factor.log_determinant - log_prior_determinant) / 2
        )
        value = value - xp.sum(shift * point.gradient, axis=1) + at.decrement / 2
        quadratic = xp.vecdot(
            self.prior.products(point.latent), (point.latent / 2 - shift)[:, None, :], axis=-1
        )
        results = [
            xp.where(at.found, value, xp.nan)[:, None],
            (loss.first + leverage * loss.third / 2 - eta_shift * loss.second) @ self._fixed,
            *(slope[:, None] for slope in family_slopes),
            quadratic + system.traces(inverse, batch) / 2,
            *(-slope / 2 for slope in determinant_slopes),
        ]
        return xp.concat(results, axis=1), Mode(
            inputs, point.latent - at.step, at.factor, inverse, leverage, skew
        )
