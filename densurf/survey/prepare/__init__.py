"""From raw tracks, coasts and rasters to the tables that `read_survey` takes."""
