"""The plain form in which records are stored: no pickles, and no class names to import."""

from typing import Any, TypeAlias

State: TypeAlias = dict[str, Any]
"""A tree that an HDF5 file can hold.

A value is None, a bool, int, float or str, a NumPy array of numbers, booleans or text, a SciPy sparse array,
a pandas data frame (with its index, categories and `attrs`), a list of values, or another State.
A tuple comes back as a list. A record gives its own with `to_state()`, and `from_state()` is the way back.
"""
