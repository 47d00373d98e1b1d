"""Cells in the formats that a GIS reads."""
