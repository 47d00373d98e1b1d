"""Test a joint model against a larger one that contains it."""

import math
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import scipy

from densurf._support.arguments import takes_r_values
from densurf._support.display import Displayed
from densurf._support.errors import InputError, announce
from densurf._support.reporting import shown
from densurf.jobs.compute import ComputeOptions
from densurf.joint.parts import Likelihood, LogDensity
from densurf.joint.refits import Replicate
from densurf.joint.result import JointFit
from densurf.joint.tables import observed

_ROUNDING = 1e-3
_SCALES = ("sd", "range", "smoothing")


@dataclass(frozen=True, eq=False)
class LikelihoodRatio(Displayed):
    """A test of nested models, from `likelihood_ratio`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    degrees_of_freedom : int
        How many more parameters the full model has.
    p_value : float
        From the `simulated` statistics where there are any, and otherwise `chi_square_p_value`. A replicate
        that failed counts as beyond the statistic.
    chi_square_p_value : float
        From the chi-square distribution.
    aic_difference : float
        The null model's AIC less the full one's.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> null = joint.fit([joint.Likelihood("counts", plots, "seen", joint.Effects("density"))])
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", joint.Effects("density", "depth"))])
    >>> joint.likelihood_ratio(null, fit).degrees_of_freedom
    1
    """

    statistic: float
    degrees_of_freedom: int
    simulated: np.ndarray
    warnings: tuple[str, ...]

    @property
    def aic_difference(self) -> float:
        return self.statistic - 2 * self.degrees_of_freedom

    @property
    def chi_square_p_value(self) -> float:
        return float(scipy.stats.chi2.sf(self.statistic, self.degrees_of_freedom))

    @property
    def p_value(self) -> float:
        """A replicate that failed counts as beyond the statistic, so that it cannot make a finding."""
        if not len(self.simulated):
            return self.chi_square_p_value
        return float((1 + np.sum(~(self.simulated < self.statistic))) / (1 + len(self.simulated)))

    def __str__(self) -> str:
        source = f"{len(self.simulated):,} simulations" if len(self.simulated) else "chi-square"
        line = (
            f"Likelihood ratio {self.statistic:.2f} on {self.degrees_of_freedom} degrees of freedom: p = "
            f"{shown(self.p_value)} by {source}. AIC difference {self.aic_difference:.2f}"
        )
        return "\n".join([line, *(f"Warning: {warning}" for warning in self.warnings)])


@takes_r_values
def likelihood_ratio(
    null: JointFit,
    full: JointFit,
    data: Replicate | None = None,
    replicates: int = 199,
    **compute: Unpack[ComputeOptions],
) -> LikelihoodRatio:
    """Test a model against a special case of it, on the same data.

    Parameters
    ----------
    null, full : JointFit
        The special case, and the model.
    data : callable, optional
        It simulates a replicate from the null model, as `Population.simulator(null)` does. Without it the
        test uses the chi-square distribution, which does not suit density dependence or a variance of zero.
    replicates : int
        With `data`, how many both models are refitted to.
    **compute
        `threads`, `client` and `progress`, as for `JointFit.bootstrap`.

    Returns
    -------
    LikelihoodRatio
        The statistic and its p-value.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> null = joint.fit([joint.Likelihood("counts", plots, "seen", joint.Effects("density"))])
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", joint.Effects("density", "depth"))])
    >>> joint.likelihood_ratio(null, fit).p_value < 0.001
    True
    """
    degrees = _degrees_of_freedom(null, full)
    statistic = 2 * (full.log_likelihood - null.log_likelihood)
    if statistic < -_ROUNDING:
        raise InputError(
            f"The larger model's log-likelihood is {-statistic / 2:.3g} below the null's. Either it does not "
            "contain the null, or its search ended at a lower peak. Fit it with `start=` the null, or "
            "compare their AICs."
        )
    if compute.get("checkpoint"):
        raise InputError("Two models cannot share a checkpoint. Leave it out, or `refit` each with its own.")
    simulated, warnings = np.empty(0), [_irregular(null, full)] if data is None else []
    if data is not None:
        smaller, larger = (each.refit(data, replicates, **compute).log_likelihood for each in (null, full))
        simulated = 2 * (larger - smaller)
        simulated[simulated < -_ROUNDING] = math.nan
        if failed := np.isnan(simulated).sum():
            warnings.append(
                f"{failed:,} simulations failed. They count against a finding, so p may be too large."
            )
    if undetermined := dict.fromkeys((*null.undetermined, *full.undetermined)):
        warnings.append(
            f"The data do not determine {', '.join(map(repr, undetermined))}, so the degrees of freedom may "
            "be wrong."
        )
    found = LikelihoodRatio(max(statistic, 0.0), degrees, simulated, tuple(filter(None, warnings)))
    announce(found.warnings)
    return found


def _degrees_of_freedom(null: JointFit, full: JointFit) -> int:
    if not all(isinstance(each, JointFit) and each.method == "ml" for each in (null, full)):
        raise InputError('Give two joint fits, each made with method="ml".')
    ours, theirs = _responses(null), _responses(full)
    if ours != theirs:
        differing = sorted(name for name in ours.keys() | theirs.keys() if ours.get(name) != theirs.get(name))
        raise InputError(
            f"The fits differ in the data of {', '.join(map(repr, differing))}, so their likelihoods cannot "
            "be compared. Fit both to the same responses, under the same names."
        )
    if full.degrees_of_freedom <= null.degrees_of_freedom:
        raise InputError(
            f"The null model has {null.degrees_of_freedom} parameters, and the other "
            f"{full.degrees_of_freedom}. Give the smaller first. If neither contains the other, compare AICs."
        )
    return full.degrees_of_freedom - null.degrees_of_freedom


def _responses(fit: JointFit) -> dict[str, list[tuple[float, ...]]]:
    """Each likelihood's responses and weights, in any order of rows. A LogDensity shows only its name."""
    sources = fit.live().problem.sources
    return {
        each.name: sorted(zip(*observed(each), strict=True)) if isinstance(each, Likelihood) else []
        for each in sources
        if isinstance(each, Likelihood | LogDensity)
    }


def _irregular(null: JointFit, full: JointFit) -> str:
    free = [each.coefficients.index[~each.coefficients["fixed"]] for each in (full, null)]
    roles = {parameter.name: parameter.role for parameter in full.live().problem.layout.parameters}
    added = [name for name in free[0] if name not in free[1]]
    faults = [
        (name, "too small, since a population without density dependence is a random walk")
        for name in added
        if name.endswith(" density dependence")
    ]
    faults += [
        (name, "too large, if the null model has a variance or a range of zero")
        for name in added
        if roles.get(name) in _SCALES
    ]
    for name, fault in faults:
        return f"The chi-square p-value for '{name}' is {fault}. Give a simulator of the null as `data`."
    return ""
