"""What follows from fits: bootstraps, predictive distributions, residual tests, ensembles and comparisons."""
