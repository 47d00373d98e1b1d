"""The half-normal and hazard-rate keys in a form that JAX can differentiate to any order.

`likelihoods.detection` chooses its panels by the data, which a traced function cannot.
Tests hold the two equal.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_NODES, _WEIGHTS = ((_NODES + 1) / 2) ** 2, _WEIGHTS * (_NODES + 1) / 2
"""A rule on [0, 1] whose nodes crowd towards 0, where a hazard-rate has its shoulder."""

_SATURATED = 3.2
"""Above this log hazard, the hazard-rate is 1 to ten digits."""
_NEAREST = 1e-300
_RAREST = 1e-70


@dataclass(frozen=True)
class TracedKey:
    """Each method takes one row's numbers. Round a `point`, animals lie at x with density x."""

    key: str
    point: bool

    def log_density(self, x: Any, log_scale: Any, log_shape: Any) -> Any:
        """log g(x), or log x g(x) round a point, where a distance of 0 leaves out the constant log x."""
        import jax.numpy as jnp

        log_x = jnp.log(jnp.maximum(x, _NEAREST))
        if self.key == "half_normal":
            log_key = -((x * jnp.exp(-log_scale)) ** 2) / 2
        else:
            log_key = jnp.log(_hazard_rate(log_x, log_scale, log_shape))
        return log_key + jnp.where(self.point & (x > 0), log_x, 0.0)

    def log_integral(self, lower: Any, upper: Any, log_scale: Any, log_shape: Any) -> Any:
        """The log of the integral of g(x), or of x g(x) round a point."""
        import jax.numpy as jnp
        from jax.scipy.special import erfc

        if self.key == "hazard_rate":
            return jnp.log(self._hazard_rate_integral(lower, upper, log_scale, log_shape))
        near, far = (x * jnp.exp(-log_scale) for x in (lower, upper))
        if self.point:
            return 2 * log_scale - near**2 / 2 + jnp.log(-jnp.expm1((near**2 - far**2) / 2))
        # An empty bin far out in the tail must not be zero times infinity.
        between = erfc(near / math.sqrt(2)) - erfc(far / math.sqrt(2)) + _RAREST
        return log_scale + math.log(math.pi / 2) / 2 + jnp.log(between)

    def _hazard_rate_integral(self, lower: Any, upper: Any, log_scale: Any, log_shape: Any) -> Any:
        """Exact up to the knee, below which g is 1, and by quadrature in log x from there."""
        import jax.numpy as jnp

        power = 1 + self.point
        near, far = jnp.log(jnp.maximum(lower, _NEAREST)), jnp.log(upper)
        knee = jnp.clip(log_scale - _SATURATED * jnp.exp(-log_shape), near, far)
        log_x = knee + (far - knee) * _NODES
        rest = (far - knee) * (_hazard_rate(log_x, log_scale, log_shape) * jnp.exp(power * log_x)) @ _WEIGHTS
        return jnp.exp(power * knee) * -jnp.expm1(power * (near - knee)) / power + rest


def _hazard_rate(log_x: Any, log_scale: Any, log_shape: Any) -> Any:
    import jax.numpy as jnp

    return -jnp.expm1(-jnp.exp(jnp.minimum(jnp.exp(log_shape) * (log_scale - log_x), 2 * _SATURATED)))
