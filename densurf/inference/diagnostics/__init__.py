"""Residuals of a fit, and tests of them by simulation."""
