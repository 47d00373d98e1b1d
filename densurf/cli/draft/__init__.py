"""A first run file for a user's tables."""
