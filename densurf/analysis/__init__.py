"""Models, bootstraps, ensembles, checks, validation and simulation."""
