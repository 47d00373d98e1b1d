"""A basis and a family for densurf."""
