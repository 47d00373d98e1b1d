"""Readers of files and data frames, their columns and units, and formulas on them."""
