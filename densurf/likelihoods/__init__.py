"""Response families and detection functions."""
