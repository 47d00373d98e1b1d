"""Cross-validation: a fair contest between models."""
