"""The files and the report of a simulation study."""
