"""Run files and study files, and the analyses that they describe."""
