"""Bootstraps, in which every replicate is a full refit with its own correction."""
