"""How the kernels are compiled: cached, without the interpreter lock, and with NaN in place of errors."""

from densurf.engine.caching import cached

kernel = cached(nogil=True, error_model="numpy")

lean = cached(nogil=True, error_model="numpy", _nrt=False)
"""For a kernel that makes no array. Without reference counts it compiles and runs more quickly."""

inner = cached(error_model="numpy", _nrt=False, no_cpython_wrapper=True)
"""As `lean`, for a kernel that only other kernels call. It must never be called from Python."""

reassociating = cached(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"}, _nrt=False)
"""For sums that should fill the vector registers. NaN and infinity keep their meaning."""
