"""Joint models: several likelihoods, each with its own data and family, on terms that they share."""

from densurf.analysis.joint.assessment import Assessment, assess
from densurf.analysis.joint.dynamics.distances import counts_and_distances
from densurf.analysis.joint.dynamics.population import Population
from densurf.analysis.joint.dynamics.trajectory import Trajectory
from densurf.analysis.joint.estimability import estimability
from densurf.analysis.joint.estimates import Estimates
from densurf.analysis.joint.expressions import Column, Expression, Scalar, apply, exp, log, logistic
from densurf.analysis.joint.fit import JointFit
from densurf.analysis.joint.fitting import fit
from densurf.analysis.joint.likelihood_ratio import LikelihoodRatio, likelihood_ratio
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
from densurf.analysis.joint.points.cells import MeshCells, mesh_cells
from densurf.analysis.joint.points.distances import distance_sampling
from densurf.analysis.joint.points.presence import presence_only
from densurf.analysis.joint.points.space_use import SpaceUse, space_use
from densurf.analysis.joint.refit_results import Refits
from densurf.survey.prepare.days import first_sightings
from densurf.survey.prepare.effort import search_effort

__all__ = [
    "Assessment",
    "Column",
    "Effects",
    "Estimates",
    "Expression",
    "Integral",
    "JointFit",
    "Latent",
    "Likelihood",
    "LikelihoodRatio",
    "LogDensity",
    "MeshCells",
    "Population",
    "Process",
    "Refits",
    "Scalar",
    "SpaceUse",
    "States",
    "Total",
    "Trajectory",
    "Values",
    "apply",
    "assess",
    "counts_and_distances",
    "distance_sampling",
    "estimability",
    "exp",
    "first_sightings",
    "fit",
    "likelihood_ratio",
    "log",
    "logistic",
    "mesh_cells",
    "presence_only",
    "search_effort",
    "space_use",
]
