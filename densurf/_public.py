"""The public API."""

from densurf.analysis.bootstrap.result import Bootstrap
from densurf.analysis.bootstrap.run import bootstrap
from densurf.analysis.design_based import DesignBased, StratumEstimate, design_based
from densurf.analysis.detection import Detection, fit_detection, fit_double_observer, rank_detections
from densurf.analysis.diagnostics.check import Check
from densurf.analysis.diagnostics.diagnose import Diagnostics, diagnose
from densurf.analysis.doctor import doctor
from densurf.analysis.ensemble import Ensemble, ensemble
from densurf.analysis.estimate import Estimate
from densurf.analysis.fit import Fit
from densurf.analysis.fitting import fit
from densurf.analysis.model import Model
from densurf.analysis.multipliers import Multiplier
from densurf.analysis.prediction import Prediction
from densurf.analysis.predictive.distribution import Distribution
from densurf.analysis.predictive.predictive import Predictive, predictive
from densurf.analysis.ranking import rank_fits
from densurf.analysis.small_sample import small_sample_interval
from densurf.analysis.totals import Totals, totals
from densurf.analysis.validation.comparison import Comparison
from densurf.analysis.validation.run import compare
from densurf.bases.barrier import Barrier
from densurf.bases.by import By
from densurf.bases.cyclic import Cyclic
from densurf.bases.exponential import Exponential
from densurf.bases.over_time import OverTime
from densurf.bases.random_intercept import RandomIntercept
from densurf.bases.random_walk import RandomWalk
from densurf.bases.soap import Soap
from densurf.bases.spde import SPDE
from densurf.bases.tensor import Tensor
from densurf.bases.thin_plate import ThinPlate
from densurf.cli.analysis import run
from densurf.engine.parameter import Normal
from densurf.errors import BackendError, ConvergenceError, DensurfError, DensurfWarning, InputError
from densurf.likelihoods.bernoulli import Bernoulli
from densurf.likelihoods.delta import DeltaGamma, DeltaLogNormal
from densurf.likelihoods.gamma import Gamma
from densurf.likelihoods.gaussian import Gaussian
from densurf.likelihoods.lognormal import LogNormal
from densurf.likelihoods.negative_binomial import NegativeBinomial
from densurf.likelihoods.poisson import Poisson
from densurf.likelihoods.tweedie import Tweedie
from densurf.results.comparison.files import save_comparison
from densurf.results.exports.export import export_cells
from densurf.results.record import Results, load
from densurf.survey.prepare.assign import assign_sightings, perpendicular_distance
from densurf.survey.prepare.grids import make_grid
from densurf.survey.prepare.rasters import sample_raster
from densurf.survey.prepare.tracks import cut_segments
from densurf.survey.read import read_survey
from densurf.survey.survey import Survey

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
    "Gamma",
    "Gaussian",
    "InputError",
    "LogNormal",
    "Model",
    "Multiplier",
    "NegativeBinomial",
    "Normal",
    "OverTime",
    "Poisson",
    "Prediction",
    "Predictive",
    "RandomIntercept",
    "RandomWalk",
    "Results",
    "Soap",
    "StratumEstimate",
    "Survey",
    "Tensor",
    "ThinPlate",
    "Totals",
    "Tweedie",
    "assign_sightings",
    "bootstrap",
    "compare",
    "cut_segments",
    "design_based",
    "diagnose",
    "doctor",
    "ensemble",
    "export_cells",
    "fit",
    "fit_detection",
    "fit_double_observer",
    "load",
    "make_grid",
    "perpendicular_distance",
    "predictive",
    "rank_detections",
    "rank_fits",
    "read_survey",
    "run",
    "sample_raster",
    "save_comparison",
    "small_sample_interval",
    "totals",
]
