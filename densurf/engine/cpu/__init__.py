"""The tuned CPU backend: NumPy, with Numba kernels and LAPACK."""
