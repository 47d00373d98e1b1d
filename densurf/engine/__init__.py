"""Batched Laplace fits on arrays. Nothing here knows of animals, tables or files."""
