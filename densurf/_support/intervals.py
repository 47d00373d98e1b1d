"""Confidence intervals."""

import math

from scipy import special

Z_95 = float(special.ndtri(0.975))
"""The half-width of a normal 95% interval, in standard errors."""


def log_normal_interval(
    estimate: float, cv: float, level: float = 0.95, degrees_of_freedom: float = math.inf
) -> tuple[float, float]:
    """(estimate / C, estimate * C), with C = exp(t sqrt(log(1 + cv^2))). A CV of NaN gives NaN."""
    tail = (1 + level) / 2
    quantile = (
        special.ndtri(tail) if math.isinf(degrees_of_freedom) else special.stdtrit(degrees_of_freedom, tail)
    )
    exponent = float(quantile) * math.sqrt(math.log1p(cv * cv))
    factor = math.inf if exponent > 700 else math.exp(exponent)
    return float(estimate / factor), float(estimate * factor)


def log_scale_interval(estimate: float, log_se: float) -> tuple[float, float]:
    """The 95% interval of an estimate whose log has this standard error."""
    factor = math.inf if Z_95 * log_se > 700 else math.exp(Z_95 * log_se)
    return float(estimate / factor), float(estimate * factor)
