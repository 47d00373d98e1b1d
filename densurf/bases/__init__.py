"""Bases: the smooth and random terms of a model, and the meshes they stand on."""
