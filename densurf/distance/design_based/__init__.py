"""Design-based (Horvitz-Thompson) estimates of density and abundance."""

from densurf.distance.design_based.estimator import design_based
from densurf.distance.design_based.records import DesignBased, StratumEstimate

__all__ = ["DesignBased", "StratumEstimate", "design_based"]
