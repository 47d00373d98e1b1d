"""Distance sampling: detection, the trackline, multipliers, counts and design-based estimates."""
