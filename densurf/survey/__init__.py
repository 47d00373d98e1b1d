"""From files and data frames to checked survey tables."""
