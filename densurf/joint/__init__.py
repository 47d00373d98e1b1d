"""Joint models: several likelihoods, each with its own data and family, on terms that they share."""

from densurf.joint import sensitivity, validation  # noqa: F401 (they register a joint fit's own)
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
    SharedFamily,
    States,
    Total,
    Values,
)
from densurf.joint.points.cells import MeshCells, cells_of_mesh, mesh_cells
from densurf.joint.points.distances import distance_sampling
from densurf.joint.points.presence import presence_only
from densurf.joint.points.space_use import SpaceUse, space_use
from densurf.joint.predictive import JointPredictive
from densurf.joint.prey.hydrophones import calls_on_hydrophones
from densurf.joint.prey.lines import sightings_from_lines
from densurf.joint.prey.tows import calibrated_tows
from densurf.joint.priors import RatePrior, VariancePrior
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
    "JointPredictive",
    "Latent",
    "Likelihood",
    "LikelihoodRatio",
    "LogDensity",
    "MeshCells",
    "Population",
    "Process",
    "RatePrior",
    "Refits",
    "Scalar",
    "SharedFamily",
    "SpaceUse",
    "States",
    "Total",
    "Trajectory",
    "Values",
    "VariancePrior",
    "apply",
    "assess",
    "calibrated_tows",
    "calls_on_hydrophones",
    "cells_of_mesh",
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
    "sightings_from_lines",
    "space_use",
]
