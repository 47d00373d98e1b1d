"""An outer Hessian from the model's structure, for the price of one solve a parameter.

With b_s the derivative of the joint density's gradient in a parameter s, the mode moves by -H^-1 b_s, and

    fixed effects            X'WX - b'H^-1 b
    families' parameters     sum d2l/ds dt - b'H^-1 b / 2
    precisions' parameters   b'(Q^-1 - H^-1) b / 2

The last two are the average of the observed and the expected information (Gilmour, Thompson and Cullis 1995),
in which the traces cancel. It is close enough to the Hessian to guide a search, but gives no standard error.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from densurf.engine.backend import Array
from densurf.engine.laplace import Laplace, Mode
from densurf.engine.parameter import prior_loss

_DIFFERENCE = 1e-6
"""The step in a parameter of a family or a prior, whose derivatives are exact to rounding."""


class Information(NamedTuple):
    """`hessian` is (parameters, parameters), and `latent_jacobian` the mode's (parameters, latent)."""

    hessian: np.ndarray
    latent_jacobian: np.ndarray


class AverageInformation:
    """Takes the mode of a single member. The batch axis runs over the parameters."""

    def __init__(self, laplace: Laplace) -> None:
        self.laplace = laplace
        self.backend = laplace.backend
        self.xp = laplace.xp
        model = laplace.model
        self._effects = len(model.effects)
        self._observed = model.block_parameters[-1].stop
        steps = np.eye(len(model.parameters))[self._effects : self._observed]
        self._family_steps = self.backend.send(_DIFFERENCE * np.vstack([np.zeros(steps.shape[1]), steps]))
        # Latent values with a flat prior would leave Q singular. No precision's parameter touches them.
        penalised = sum(precision.size for precision in model.precisions)
        flat = sparse.eye_array(model.latent, format="csr")[penalised:]
        self._flat = laplace.system.rows(flat), self.backend.send(np.ones((1, flat.shape[0])))
        self._of_joint = self.backend.compile(self._joint_terms)
        self._of_prior = self.backend.compile(self._prior_terms)

    def __call__(self, mode: Mode, theta: np.ndarray, *, precisions: bool = True) -> Information:
        """Without `precisions`, their own block is left incomplete, which saves a factorisation of Q."""
        prior, fetch = self.laplace.prior, self.backend.fetch
        effects, observed = self._effects, self._observed
        with np.errstate(all="ignore"):
            jacobian = prior.chain(np.tile(theta, (prior.count, 1)), np.eye(prior.count, prior.columns))
        direct, changes, paths = self._of_joint(mode, self.backend.send(jacobian.T[observed:]))

        latent_jacobian = -fetch(paths)
        hessian = fetch(changes) @ latent_jacobian.T
        hessian[effects:, effects:] /= 2
        hessian[:observed, :observed] += fetch(direct)
        if precisions and observed < len(theta):
            hessian[observed:, observed:] += fetch(self._of_prior(mode, changes)) / 2

        moved = theta + _DIFFERENCE * np.eye(len(theta) + 1, len(theta), k=-1)
        gradients = prior_loss(self.laplace.model.parameters, moved)[1]
        hessian += (gradients[1:] - gradients[0]) / _DIFFERENCE
        return Information((hessian + hessian.T) / 2, latent_jacobian)

    def _joint_terms(self, mode: Mode, coefficient_jacobian: Array) -> tuple[Array, Array, Array]:
        """The observations' second derivatives with u held, then each b and H^-1 b (parameters, latent)."""
        xp, laplace, inputs = self.xp, self.laplace, mode.inputs

        # 1. The observations at the mode, and with each family parameter moved.
        theta = inputs.theta + self._family_steps
        eta = inputs.offset + laplace.design.apply(mode.latent) + xp.zeros_like(theta[:, :1])
        loss = laplace.observations.loss(inputs.data, eta, theta)
        zeros = xp.zeros_like(eta)
        in_family = laplace.observations.finish(inputs.data, eta, theta, zeros, zeros)[1]
        gradients = xp.concat([loss.first @ laplace.fixed, *(each[:, None] for each in in_family)], axis=1)

        # 2. The derivatives of l1, and those of the gradient with u held.
        of_effects = loss.second[:1, :] * laplace.fixed.T
        of_families = (loss.first[1:, :] - loss.first[:1, :]) / _DIFFERENCE
        first_changes = xp.concat([of_effects, of_families], axis=0)
        family_rows = (gradients[1:, :] - gradients[:1, :]) / _DIFFERENCE
        direct = xp.concat([first_changes @ laplace.fixed, family_rows.T], axis=1)

        # 3. The mode's paths.
        of_precisions = coefficient_jacobian @ laplace.prior.products(mode.latent)[0, ...]
        changes = xp.concat([laplace.design.adjoint(first_changes), of_precisions], axis=0)
        return direct, changes, laplace.system.solve(mode.factor, changes)

    def _prior_terms(self, mode: Mode, changes: Array) -> Array:
        """b'Q^-1 b, among the precisions' parameters."""
        system = self.laplace.system
        precision = system.assemble(mode.inputs.coefficients[:, : self.laplace.prior.count])
        factor = system.factorise(system.add(precision, *self._flat), 1)
        changes = changes[self._observed :, :]
        return changes @ system.solve(factor, changes).T
