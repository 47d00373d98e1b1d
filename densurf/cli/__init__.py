"""The `densurf` command, its drafts of run files, its example, and the doctor."""
