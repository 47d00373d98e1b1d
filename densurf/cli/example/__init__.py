"""A simulated coastal survey. It is drawn animal by animal, and shares no code with the estimators."""
