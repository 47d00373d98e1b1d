"""How the kernels are compiled: cached, without the interpreter lock, and with NaN in place of errors."""

from numba import njit

kernel = njit(cache=True, nogil=True, error_model="numpy")

reassociating = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
"""For sums that should fill the vector registers. NaN and infinity keep their meaning."""
