"""The public API."""

from densurf._support.errors import BackendError, ConvergenceError, DensurfError, DensurfWarning, InputError
from densurf.bases.barrier import Barrier
from densurf.bases.by import By
from densurf.bases.cyclic import Cyclic
from densurf.bases.exponential import Exponential
from densurf.bases.in_part import InPart
from densurf.bases.over_time import OverTime
from densurf.bases.random_intercept import RandomIntercept
from densurf.bases.random_walk import RandomWalk
from densurf.bases.soap import Soap
from densurf.bases.spde import SPDE
from densurf.bases.tensor import Tensor
from densurf.bases.thin_plate import ThinPlate
from densurf.cli.doctor import doctor
from densurf.distance.availability import availability
from densurf.distance.design_based import DesignBased, StratumEstimate, design_based
from densurf.distance.detection import Detection, fit_detection, fit_double_observer, rank_detections
from densurf.distance.multipliers import Multiplier
from densurf.distance.platforms import Platform, Platforms, fit_platforms
from densurf.engine.parameter import Normal
from densurf.engine.steps import FitStep
from densurf.inference.bootstrap.result import Bootstrap
from densurf.inference.bootstrap.run import bootstrap
from densurf.inference.diagnostics.diagnose import Diagnostics, diagnose
from densurf.inference.ensemble import Ensemble, ensemble
from densurf.inference.predictive.distribution import Distribution
from densurf.inference.predictive.predictive import Predictive, predictive
from densurf.inference.ranking import rank_fits
from densurf.inference.ratios import Ratio
from densurf.inference.recommended.recommend import recommended
from densurf.inference.recommended.result import Recommended, RecommendedTotal
from densurf.inference.retrospective import Retrospective, retrospective
from densurf.inference.seasons.season import Season, season
from densurf.inference.sensitivity.analysis import sensitivity
from densurf.inference.sensitivity.result import SensitivityAnalysis
from densurf.inference.small_sample import small_sample_interval
from densurf.inference.totals import Totals, totals
from densurf.inference.validation.comparison import Comparison
from densurf.inference.validation.run import compare
from densurf.inference.yearly_index import index
from densurf.likelihoods.bernoulli import Bernoulli
from densurf.likelihoods.delta import DeltaGamma, DeltaLogNormal
from densurf.likelihoods.gamma import Gamma
from densurf.likelihoods.gaussian import Gaussian
from densurf.likelihoods.lognormal import LogNormal
from densurf.likelihoods.negative_binomial import NegativeBinomial
from densurf.likelihoods.poisson import Poisson
from densurf.likelihoods.tweedie import Tweedie
from densurf.likelihoods.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from densurf.model.check import Check
from densurf.model.estimate import Estimate
from densurf.model.fit import Fit
from densurf.model.fitting import fit
from densurf.model.model import Model
from densurf.model.prediction import Prediction
from densurf.results.comparison.files import save_comparison
from densurf.results.exports.export import export_cells
from densurf.results.record import Results, load
from densurf.simulation.example import example_fit, example_survey
from densurf.survey.prepare.assign import assign_sightings, perpendicular_distance
from densurf.survey.prepare.grids import make_grid
from densurf.survey.prepare.rasters import sample_raster
from densurf.survey.prepare.tracks import cut_segments
from densurf.survey.read import read_survey
from densurf.survey.survey import Survey
from densurf.tables.r_session import r_script
from densurf.workflow.run import run

__all__ = [
    "SPDE",
    "BackendError",
    "Barrier",
    "Bernoulli",
    "Bootstrap",
    "By",
    "Check",
    "Comparison",
    "ConvergenceError",
    "Cyclic",
    "DeltaGamma",
    "DeltaLogNormal",
    "DensurfError",
    "DensurfWarning",
    "DesignBased",
    "Detection",
    "Diagnostics",
    "Distribution",
    "Ensemble",
    "Estimate",
    "Exponential",
    "Fit",
    "FitStep",
    "Gamma",
    "Gaussian",
    "InPart",
    "InputError",
    "LogNormal",
    "Model",
    "Multiplier",
    "NegativeBinomial",
    "Normal",
    "OverTime",
    "Platform",
    "Platforms",
    "Poisson",
    "Prediction",
    "Predictive",
    "RandomIntercept",
    "RandomWalk",
    "Ratio",
    "Recommended",
    "RecommendedTotal",
    "Results",
    "Retrospective",
    "Season",
    "SensitivityAnalysis",
    "Soap",
    "StratumEstimate",
    "Survey",
    "Tensor",
    "ThinPlate",
    "Totals",
    "Tweedie",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
    "assign_sightings",
    "availability",
    "bootstrap",
    "compare",
    "cut_segments",
    "design_based",
    "diagnose",
    "doctor",
    "ensemble",
    "example_fit",
    "example_survey",
    "export_cells",
    "fit",
    "fit_detection",
    "fit_double_observer",
    "fit_platforms",
    "index",
    "load",
    "make_grid",
    "perpendicular_distance",
    "predictive",
    "r_script",
    "rank_detections",
    "rank_fits",
    "read_survey",
    "recommended",
    "retrospective",
    "run",
    "sample_raster",
    "save_comparison",
    "season",
    "sensitivity",
    "small_sample_interval",
    "totals",
]
