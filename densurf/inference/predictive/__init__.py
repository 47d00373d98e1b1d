"""Predictive distributions of counts and totals."""
