"""Saved results, figures, exports and reports."""
