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

from densurf.engine.backend import Array, Backend, Factor, Factorising, Matrix
from densurf.engine.contracts import Evaluation
from densurf.engine.family import Derivatives
from densurf.engine.mode import TOLERANCE, JointDensity, ModeFinder, NewtonState, Point
from densurf.engine.model import Batch, LatentModel
from densurf.engine.observations import Data, Observations
from densurf.engine.parameter import prior_loss
from densurf.engine.prior import Prior
from densurf.engine.structure import hessian_structure

_ARRAYS_A_ROW = 24
"""About how many arrays of an observation or a latent value are alive at once in an evaluation."""

_WAITING_MATRICES = 3
_WAITING_ARRAYS = 30
"""What a device also holds for each slot: the mode before, those of slow members, and the pool's data.

They were set from the peaks that tests/engine/backends/test_families.py prints.
"""

_ARRAYS_A_TERM = 3
"""Those of a series' terms that XLA may hold: their indices, their weights and their derivatives."""

_LEADING = 2
"""A request's columns before theta: the member, and the tolerance of its mode."""

_STAND_IN = 1e300
"""The log determinant that marks the factor of a matrix that stands in for H."""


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


class Laplace:
    """A model on a backend. `others` are further designs whose leverages will be asked for.

    Evaluations are padded to a multiple of `width` rows. With fixed shapes, data are to `depth` of those.
    """

    holds_short_of_mode = True

    def __init__(self, model: LatentModel, backend: Backend, others: Iterable[Matrix] = ()) -> None:
        self.model = model
        self.backend = backend
        self.xp = backend.xp
        self.observations = Observations(model, backend)
        self.prior = Prior(model, backend)
        self.system = backend.system(hessian_structure(self.prior.matrices, model.design, others))
        self.design = backend.operator(model.design)
        self.rows = self.system.rows(model.design)
        self.fixed = backend.send(model.fixed)
        self._find_mode = ModeFinder(backend, self.system)
        self._step = backend.compile(self._evaluate)
        self._no_preconditioner = backend.compile(self._blank_factor)
        self.width = 1
        self.depth = 1
        coefficients, parameters = self.prior.jacobian_positions(len(model.parameters)).T
        direct = np.arange(model.block_parameters[-1].stop)
        self._jacobian_entries = len(parameters)
        self._entry_columns = backend.send(1 + len(direct) + coefficients)
        self._to_parameters = backend.send(np.eye(len(model.parameters))[np.append(direct, parameters)])
        self._convex = all(block.convex for block in model.blocks)
        flat = model.latent - sum(precision.size for precision in model.precisions)
        self._constant = -flat * math.log(2 * math.pi) / 2

    @property
    def member_bytes(self) -> int:
        values = _ARRAYS_A_ROW * (self.model.rows + self.model.latent)
        if self.backend.name != "cpu":
            matrix = min(self.system.member_bytes // 8, self.model.latent**2)
            values += _WAITING_MATRICES * matrix + _WAITING_ARRAYS * (self.model.rows + self.model.latent)
            values += self._over_rows("working_arrays")
        if self.backend.fixed_shapes:  # The CPU sums a series by parts, and CuPy in registers.
            values += _ARRAYS_A_TERM * self._over_rows("series_terms")
        return 3 * self.system.member_bytes + 8 * values

    @property
    def request_columns(self) -> int:
        return _LEADING + len(self.model.parameters) + self.prior.columns + self._jacobian_entries

    def pad(self, values: np.ndarray, rows: int | None = None) -> np.ndarray:
        """Repeat the last row up to `rows`, or to the number that the backend runs."""
        rows = rows or len(values) + -len(values) % self.width
        return values if rows == len(values) else values[np.minimum(np.arange(rows), len(values) - 1)]

    def load(self, batch: Batch) -> Data:
        if self.backend.fixed_shapes:
            # Even what members share is spread out, so that every kind of batch has the one shape.
            rows = len(batch) + -len(batch) % (self.width * self.depth)
            arrays = (batch.response, batch.offset, batch.weights)
            batch = Batch(*(self.pad(values, rows) for values in arrays))
        return self.observations.load(batch)

    def request(
        self, members: np.ndarray, theta: np.ndarray, tolerance: float | np.ndarray = TOLERANCE
    ) -> np.ndarray:
        """All that an evaluation needs from the host, as one array: (rows, `request_columns`)."""
        with np.errstate(all="ignore"):
            coefficients = self.prior.coefficients(theta)
            jacobian = self.prior.jacobian_entries(theta)
        return np.column_stack([members, np.full(len(theta), tolerance), theta, coefficients, jacobian])

    def evaluate(
        self,
        data: Data,
        members: np.ndarray,
        theta: np.ndarray,
        latent: Array,
        *,
        preconditioner: Factor | None = None,
        tolerance: float = TOLERANCE,
    ) -> Evaluation[Mode]:
        """Evaluate `members` (rows,) of `data` at `theta` (rows, parameters).

        The search for the mode starts from `latent`, which has a row for each padded row.
        """
        request = self.pad(self.request(members, theta, tolerance), latent.shape[0])
        return self.answer(data, self.backend.send(request), theta, latent, preconditioner)

    def answer(
        self, data: Data, request: Array, theta: np.ndarray, latent: Array, preconditioner: Factor | None
    ) -> Evaluation[Mode]:
        """As `evaluate`, for a padded `request` at `theta` that is already on the device."""
        if preconditioner is None and self.backend.fixed_shapes:
            preconditioner = self._no_preconditioner(latent)
        return self._on_host(theta, *self._step(data, request, latent, preconditioner))

    def evaluate_at(
        self, data: Data, theta: np.ndarray, latent: Array, system: Factorising
    ) -> Evaluation[Mode]:
        """As `evaluate` for one member whose mode is known to be `latent`, with other kernels."""

        def at_mode(data: Data, request: Array, latent: Array) -> tuple[Array, Mode]:
            inputs = self._inputs(data, request)
            point = self._joint(inputs).evaluate(latent)
            factor = system.factorise(self.hessian(inputs, point.local), 1)
            zero = self.xp.zeros_like(point.value)
            newton = NewtonState(point, factor, self.xp.zeros_like(latent), zero, zero > 0, zero == 0, zero)
            results, mode = self._at_mode(inputs, newton, system)
            return self._in_theta(results, request), mode

        request = self.backend.send(self.request(np.zeros(1), theta))
        return self._on_host(theta, *self.backend.compile(at_mode)(data, request, latent))

    def decrement(self, mode: Mode) -> np.ndarray:
        """The inner Newton decrement (rows,) that is left at a mode."""

        def left(mode: Mode) -> Array:
            gradient = self._joint(mode.inputs).evaluate(mode.latent).gradient
            return self.xp.vecdot(gradient, self.system.solve(mode.factor, gradient), axis=-1)

        return self.backend.fetch(self.backend.compile(left)(mode))

    def _over_rows(self, count: str) -> int:
        """The total of a count that a density may state for each of its rows."""
        return sum(block.rows * getattr(block.density, count, 0) for block in self.model.blocks)

    def _on_host(self, theta: np.ndarray, results: Array, mode: Mode) -> Evaluation[Mode]:
        """Add the priors."""
        results = self.backend.fetch(results)[: len(theta)]
        with np.errstate(all="ignore"):
            value, gradient = prior_loss(self.model.parameters, theta)
            return Evaluation(value + results[:, 0], gradient + results[:, 1:], mode)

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

    def _joint(self, inputs: Inputs) -> JointDensity:
        xp = self.xp

        def evaluate(latent: Array) -> Point:
            loss = self.loss(inputs, latent)
            prior_gradient = self.prior.times(inputs.coefficients, latent)
            value = xp.sum(loss.value, axis=1) + xp.vecdot(latent, prior_gradient, axis=-1) / 2
            return Point(latent, value, self.design.adjoint(loss.first) + prior_gradient, loss)

        def factorise(point: Point) -> Factor:
            factor = self.system.factorise(self.hessian(inputs, point.local), point.latent.shape[0])
            return factor if self._convex else self._definite(inputs, point.local, factor)

        def among(rows: Array) -> JointDensity:
            data = self.observations.select(inputs.data, rows)
            return self._joint(Inputs(data, *(xp.take(values, rows, axis=0) for values in inputs[1:])))

        return JointDensity(evaluate, factorise, among)

    def _definite(self, inputs: Inputs, loss: Derivatives, factor: Factor) -> Factor:
        """Where H is not positive definite, factorise it without its negative weights, for a step down."""
        xp = self.xp
        failed = xp.isnan(factor.log_determinant)

        def stand_in(_: tuple[Factor, Array]) -> tuple[Factor, Array]:
            weights = xp.where(failed[:, None] & (loss.second < 0), 0.0, loss.second)
            other = self.system.factorise(
                self.hessian(inputs, loss._replace(second=weights)), failed.shape[0]
            )
            marked = xp.where(failed & xp.isfinite(other.log_determinant), _STAND_IN, other.log_determinant)
            return other._replace(log_determinant=marked), failed & ~failed

        # A loop of at most one step, which every backend skips when no member needs it.
        return self.backend.repeat(lambda state: state[1], stand_in, (factor, failed))[0]

    def _evaluate(
        self, data: Data, request: Array, latent: Array, preconditioner: Factor | None
    ) -> tuple[Array, Mode]:
        inputs = self._inputs(data, request)
        newton = self._find_mode(self._joint(inputs), latent, preconditioner, request[:, 1])
        results, mode = self._at_mode(inputs, newton, self.system)
        return self._in_theta(results, request), mode

    def _in_theta(self, results: Array, request: Array) -> Array:
        """L and its gradient in theta (batch, 1 + parameters), by the chain rule from the coefficients."""
        xp = self.xp
        jacobian = request[:, self.request_columns - self._jacobian_entries :]
        direct = results[:, 1 : 1 + self.model.block_parameters[-1].stop]
        terms = xp.concat([direct, xp.take(results, self._entry_columns, axis=1) * jacobian], axis=1)
        return xp.concat([results[:, :1], terms @ self._to_parameters], axis=1)

    def _inputs(self, data: Data, request: Array) -> Inputs:
        end = _LEADING + len(self.model.parameters)
        data = self.observations.select(data, self.xp.astype(request[:, 0], self.xp.int64))
        theta = request[:, _LEADING:end]
        offset = data.offset + theta[:, : len(self.model.effects)] @ self.fixed.T
        return Inputs(data, theta, request[:, end : end + self.prior.columns], offset)

    def _at_mode(self, inputs: Inputs, newton: NewtonState, system: Factorising) -> tuple[Array, Mode]:
        """L, then its gradient in beta, the families' parameters and the coefficients: (batch, columns)."""
        xp = self.xp
        point = newton.point
        loss = point.local
        batch = point.latent.shape[0]

        # 1. The leverages h, and the shift r + s.
        inverse = system.invert(newton.factor)
        leverage = system.leverages(inverse, self.rows, batch)
        skew = system.solve(newton.factor, self.design.adjoint(leverage * loss.third)) / 2
        shift = skew + newton.step
        eta_shift = self.design.apply(shift)

        # 2. The value.
        eta = inputs.offset + self.design.apply(point.latent)
        normaliser, family_gradient = self.observations.finish(
            inputs.data, eta, inputs.theta, leverage, eta_shift
        )
        log_prior_determinant, determinant_gradients = self.prior.log_determinant(inputs.coefficients)
        log_determinants = newton.factor.log_determinant - log_prior_determinant
        value = point.value + normaliser + self._constant + log_determinants / 2
        value = value - xp.sum(shift * point.gradient, axis=1) + newton.decrement / 2

        if not self._convex:  # The search may have stopped at a saddle.
            value = xp.where(newton.factor.log_determinant < _STAND_IN, value, xp.nan)

        # 3. The gradient.
        eta_gradient = loss.first + leverage * loss.third / 2 - eta_shift * loss.second
        products = self.prior.products(point.latent)
        quadratic = xp.vecdot(products, (point.latent / 2 - shift)[:, None, :], axis=-1)
        results = [
            xp.where(newton.converged, value, xp.nan)[:, None],
            eta_gradient @ self.fixed,
            *(derivative[:, None] for derivative in family_gradient),
            quadratic + system.traces(inverse, batch) / 2,
            *(-gradient / 2 for gradient in determinant_gradients),
        ]
        mode = Mode(inputs, point.latent - newton.step, newton.factor, inverse, leverage, skew)
        return xp.concat(results, axis=1), mode
