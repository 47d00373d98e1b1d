"""One module a subcommand. All are imported for `--help`, so each imports its work inside its `command`."""
