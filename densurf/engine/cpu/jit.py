"""How the kernels are compiled: cached, without the interpreter lock, and with NaN in place of errors."""

from densurf.engine.caching import cached

kernel = cached(nogil=True, error_model="numpy")

reassociating = cached(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
"""For sums that should fill the vector registers. NaN and infinity keep their meaning."""

fusing = cached(nogil=True, error_model="numpy", fastmath={"contract"})
"""For polynomials, whose order of operations matters."""
