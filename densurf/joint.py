"""Joint models: several likelihoods, each with its own data and family, on terms that they share."""

from densurf.analysis.joint.estimates import Estimates
from densurf.analysis.joint.expressions import Column, Expression, Scalar, apply, exp, log, logistic
from densurf.analysis.joint.fit import JointFit
from densurf.analysis.joint.fitting import fit
from densurf.analysis.joint.parts import (
    Effects,
    Integral,
    Latent,
    Likelihood,
    LogDensity,
    Process,
    States,
    Total,
    Values,
)
from densurf.analysis.joint.refit_results import Refits

__all__ = [
    "Column",
    "Effects",
    "Estimates",
    "Expression",
    "Integral",
    "JointFit",
    "Latent",
    "Likelihood",
    "LogDensity",
    "Process",
    "Refits",
    "Scalar",
    "States",
    "Total",
    "Values",
    "apply",
    "exp",
    "fit",
    "log",
    "logistic",
]
