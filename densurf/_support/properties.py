"""How the conformance suites state a plugin's properties and report those that it lacks."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def require_all(plugin: object, checks: Mapping[str, Callable[[], None]]) -> None:
    """Run every check, then raise one AssertionError that lists those that failed."""
    failures = []
    for name, check in checks.items():
        try:
            check()
        except Exception as error:
            kind = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
            failures.append(f"{name}: {kind}{error}")
    if failures:
        raise AssertionError("\n  ".join([f"{type(plugin).__name__} does not conform:", *failures]))


def require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def require_close(found: np.ndarray, wanted: np.ndarray, tolerance: float, message: str) -> None:
    """`tolerance` is relative to the largest value wanted."""
    require(found.shape == wanted.shape, f"{message}: its shape is {found.shape}, not {wanted.shape}")
    error = np.abs(found - wanted).max(initial=0)
    size = np.abs(wanted).max(initial=0)
    require(error <= tolerance * size, f"{message}: by {error:.2g}, in values of up to {size:.2g}")
