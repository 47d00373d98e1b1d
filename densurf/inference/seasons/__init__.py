"""A surface averaged over times, from grids that are read one at a time."""
