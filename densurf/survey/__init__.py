"""From tables to a checked survey, and from raw tracks and coasts to those tables."""
