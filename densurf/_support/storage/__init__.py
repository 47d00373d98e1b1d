"""Keep a State in an HDF5 file that is whole or absent, never half written."""

from densurf._support.storage.atomic import atomic_write
from densurf._support.storage.hdf5 import FORMAT, read_state, write_state
from densurf._support.storage.tree import fingerprint

__all__ = ["FORMAT", "atomic_write", "fingerprint", "read_state", "write_state"]
