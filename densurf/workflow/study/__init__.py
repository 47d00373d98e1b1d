"""A study file, and the run file of one of its replicates."""
