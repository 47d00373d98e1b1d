"""Figures. Each function draws on `ax`, or on a figure of its own, and returns the matplotlib axes."""

from densurf.results.plots.maps import cells, points
from densurf.results.plots.scale import Scale

__all__ = ["Scale", "cells", "points"]
