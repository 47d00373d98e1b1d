"""Surveys made from several platforms, each with its own detection and multipliers."""

from densurf.distance.platforms.combined import AnyDetection, Platforms, restore_detection
from densurf.distance.platforms.fitting import Platform, fit_platforms

__all__ = ["AnyDetection", "Platform", "Platforms", "fit_platforms", "restore_detection"]
