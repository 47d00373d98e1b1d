"""Detection functions on arrays: keys, adjustments, their integrals, and batched fits."""
