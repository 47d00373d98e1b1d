"""The run file and the commands."""
