"""The report of results whose models are joint."""
