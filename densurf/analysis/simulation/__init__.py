"""Simulated surveys, and studies of how well designs and estimators do on them."""
