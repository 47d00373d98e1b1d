"""The saved files and the report of a comparison."""
