"""Figures. Each function draws on `ax`, or on a figure of its own, and returns the matplotlib axes."""

from densurf.results.plots.design import effort, mesh
from densurf.results.plots.distances import detection, detection_by
from densurf.results.plots.indices import anisotropy, area_occupied, centre_of_gravity, peels
from densurf.results.plots.maps import cells, points
from densurf.results.plots.predictions import held_out, pit
from densurf.results.plots.residuals import extrapolation, levels, quantiles, residual_map, residuals
from densurf.results.plots.scale import Scale
from densurf.results.plots.sensitivity import sensitivity
from densurf.results.plots.smooths import smooth
from densurf.results.plots.surfaces import cv, density, difference
from densurf.results.plots.totals import estimates, replicates, trend, variance

__all__ = [
    "Scale",
    "anisotropy",
    "area_occupied",
    "cells",
    "centre_of_gravity",
    "cv",
    "density",
    "detection",
    "detection_by",
    "difference",
    "effort",
    "estimates",
    "extrapolation",
    "held_out",
    "levels",
    "mesh",
    "peels",
    "pit",
    "points",
    "quantiles",
    "replicates",
    "residual_map",
    "residuals",
    "sensitivity",
    "smooth",
    "trend",
    "variance",
]
