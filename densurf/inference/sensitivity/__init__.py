"""How far a fit's total moves with choices that should not matter, and with parts of its data."""
