"""Which parameters of a joint model the data determine.

Data cloning (Lele, Nadeem and Schmuland 2010) finds a parameter estimable where its variance falls as the
data are copied, which is where the likelihood has a single peak in it. The Laplace approximation gives that
likelihood itself: its Hessian shows a flat direction, and its profile shows one that levels off nearby.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize
from threadpoolctl import threadpool_limits

from densurf._support.errors import InputError
from densurf.joint.result import JointFit
from densurf.model.approximation import Approximation

_ERRORS_AWAY = 2.0
_WEAK = 1.0
"""A rise in deviance that is a quarter of what the standard error promises."""


def estimability(fit: JointFit) -> pd.DataFrame:
    """Say how well the data determine each outer parameter that is not fixed. A prior counts as information.

    Parameters
    ----------
    fit : JointFit
        The fit.

    Returns
    -------
    pandas.DataFrame
        A row a parameter. `below` and `above` are the rises in deviance when it is held two standard errors
        from its estimate, or at a nearer bound, and the rest are fitted again. Both are 4 where the standard
        error tells the whole story. `partner` is the parameter that it is most correlated with, by
        `correlation`. The `verdict` is "estimable"; "weak" where a rise is under 1; "at a bound"; "not
        estimable" along a flat direction; or "unknown" where a profile could not be found.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
    >>> joint.estimability(fit)["verdict"].tolist()
    ['estimable', 'estimable']
    """
    if not isinstance(fit, JointFit):
        raise InputError("Give a fit from `joint.fit`.")
    problem, _, approximation = fit.live()
    table = fit.coefficients.iloc[: len(approximation.optimum.theta)]
    profile = _Profile(approximation, problem.layout.transform)
    correlation = profile.covariance / np.outer(profile.scales, profile.scales) - np.eye(len(table))
    correlation[approximation.optimum.held] = correlation[:, approximation.optimum.held] = 0.0
    rows = {}
    with threadpool_limits(1, "blas"):
        for at in np.flatnonzero(~table["fixed"]).tolist():
            name, partner = table.index[at], int(np.abs(correlation[at]).argmax())
            settled = (
                "at a bound"
                if approximation.optimum.held[at]
                else "not estimable"
                if name in fit.undetermined
                else ""
            )
            rises = [math.nan if settled else profile.rise(at, side * _ERRORS_AWAY) for side in (-1, 1)]
            related = abs(correlation[at, partner]) > 1e-6
            pair = (table.index[partner], correlation[at, partner]) if related else ("", math.nan)
            rows[name] = (*rises, *pair, settled or _verdict(rises))
    columns = ["below", "above", "partner", "correlation", "verdict"]
    return table.loc[list(rows), ["estimate", "se"]].join(pd.DataFrame(rows.values(), list(rows), columns))


def _verdict(rises: list[float]) -> str:
    if any(rise < _WEAK for rise in rises):
        return "weak"
    return "estimable" if np.isfinite(rises).all() else "unknown"


@dataclass(frozen=True, eq=False)
class _Profile:
    """The search moves the user's parameters, `transform` @ theta, in units of their standard errors."""

    approximation: Approximation
    transform: np.ndarray

    @cached_property
    def covariance(self) -> np.ndarray:
        """With the flat directions, so that those along one are seen to be correlated."""
        return np.asarray(self.transform @ self.approximation.optimum.covariance @ self.transform.T)

    @cached_property
    def scales(self) -> np.ndarray:
        return np.where(
            self.approximation.optimum.held, np.diag(self.transform), np.sqrt(np.diag(self.covariance))
        )

    def rise(self, at: int, errors: float) -> float:
        approximation, bounds = self.approximation, self.approximation.solver.model.bounds
        # A parameter that has bounds is only scaled by the transform.
        lower, upper = (
            (limit - approximation.optimum.theta) * np.abs(np.diag(self.transform)) / self.scales
            for limit in (bounds.lower, bounds.upper)
        )
        lower[at] = upper[at] = errors = float(np.clip(errors, lower[at], upper[at]))
        along = np.clip(errors * self.covariance[at] / (self.scales * self.scales[at]), lower, upper)
        alone = np.where(np.arange(len(along)) == at, errors, 0.0)
        # The line of the Gaussian approximation may leave a curved ridge far behind.
        value, begin = min(((self._loss(each)[0], each) for each in (along, alone)), key=lambda pair: pair[0])
        if not math.isfinite(value):
            return math.nan
        found = optimize.minimize(
            self._loss,
            begin,
            args=(value + 10,),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(lower, upper),
            options={"gtol": 0.02, "ftol": 0.0, "maxfun": 200},
        )
        return 2 * (float(found.fun) - self._least)

    @cached_property
    def _least(self) -> float:
        return self._loss(np.zeros(len(self.scales)))[0]

    def _loss(self, step: np.ndarray, failed: float = math.inf) -> tuple[float, np.ndarray]:
        approximation, directions = self.approximation, np.linalg.solve(self.transform, np.diag(self.scales))
        theta = approximation.solver.model.bounds.clip(
            (approximation.optimum.theta + directions @ step)[None]
        )
        found = approximation.solver.evaluate(approximation.batch, theta, approximation.optimum.latent)
        if not np.isfinite(found.value[0] + found.gradient[0].sum()):
            return failed, np.zeros(len(step))
        return float(found.value[0]), found.gradient[0] @ directions
