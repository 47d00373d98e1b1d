"""Whether to trust a fit: checks, residuals and extrapolation."""
