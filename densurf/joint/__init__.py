"""Joint models: several likelihoods, each with its own data and family, on terms that they share."""

from densurf.joint.assessment import Assessment, assess
from densurf.joint.determinacy import estimability
from densurf.joint.dynamics.distances import counts_and_distances
from densurf.joint.dynamics.population import Population
from densurf.joint.dynamics.trajectory import Trajectory
from densurf.joint.estimates import Estimates
from densurf.joint.expressions import Column, Expression, Scalar, apply, exp, log, logistic
from densurf.joint.fitting import fit
from densurf.joint.nested import LikelihoodRatio, likelihood_ratio
from densurf.joint.parts import (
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
from densurf.joint.points.cells import MeshCells, mesh_cells
from densurf.joint.points.distances import distance_sampling
from densurf.joint.points.presence import presence_only
from densurf.joint.points.space_use import SpaceUse, space_use
from densurf.joint.refit_results import Refits
from densurf.joint.result import JointFit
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
