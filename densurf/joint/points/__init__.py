"""Point processes with effort, as parts of a joint model."""
