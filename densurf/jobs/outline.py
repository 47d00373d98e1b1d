"""A small outline of a job's identity, by which a checkpoint tells another job from rounding.

An identity is made of records' states, to which later versions add keys. A key that is at its default is
left out of the outline, so a checkpoint outlives the version that wrote it.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from densurf._support.state import State
from densurf._support.storage.tree import StoredNode, flatten

LATER_DEFAULTS: State = {"steps": "calendar", "link": "logit"}
"""The keys added since 0.1.0 whose default is not None, False or empty."""

ESTIMATES = "estimates"
"""The entry of an identity that holds what a search found."""

_BUCKETS = 256
"""Sums in an array's sketch. With fewer, one edit in 200,000 values could hide in the slack of its sum."""
_ROUNDING = 1e-8
"""The relative slack of data: more than a text file of 13 digits loses."""
_CONVERGENCE = 1e-4
"""The relative slack of estimates: what two searches for one optimum agree to."""
_REMARKS = ("warnings", "checksums")
_READING = "reading"
"""Like the remarks, a survey's record of how its files were read decides nothing."""


def outline(identity: State) -> State:
    """For each entry, a digest of all but its floats, and a sketch of those with the slack that each allows.

    Floats may differ by rounding, and ESTIMATES by an optimiser's tolerance. Lists of warnings and
    checksums, and a table's `attrs` and index, say where data came from and are left out.
    """
    entries = {}
    for name, value in identity.items():
        floats: list[np.ndarray] = []
        digest = _without_floats(flatten(value), floats).digest()
        sketch, scale = np.hstack([np.zeros((2, 0)), *map(_sketch, floats)])
        slack = scale * (_CONVERGENCE if name == ESTIMATES else _ROUNDING)
        shown = str(value) if isinstance(value, int | str | np.integer) else None
        entries[name] = {"digest": digest, "sketch": sketch, "slack": slack, "value": shown}
    return entries


def differences(stored: State, current: State) -> Iterator[str]:
    """The entries in which two outlines differ, in words."""
    for name in stored | current:
        old, new = stored.get(name), current.get(name)
        if old is None or new is None:
            yield name
        elif old["digest"] != new["digest"] or (np.abs(old["sketch"] - new["sketch"]) > old["slack"]).any():
            both = old["value"] is not None and new["value"] is not None
            yield f"{name} ({old['value']} there, {new['value']} here)" if both else name


def without_defaults(value: Any) -> Any:
    """A State with its keys in alphabetical order, less those that are at their defaults."""
    if isinstance(value, Mapping):
        return {key: without_defaults(value[key]) for key in sorted(value) if not is_default(key, value[key])}
    if isinstance(value, list | tuple):
        return [without_defaults(item) for item in value]
    return value


def is_default(key: str, value: Any) -> bool:
    """Whether a key says no more than its absence would."""
    if isinstance(value, Mapping):
        return key == _READING or all(is_default(*item) for item in value.items())
    if isinstance(value, list | tuple):
        return not value or key in _REMARKS
    if isinstance(value, str | int | float) and key in LATER_DEFAULTS:
        return bool(value == LATER_DEFAULTS[key])
    return value is None or value is False


def _without_floats(node: StoredNode, floats: list[np.ndarray]) -> StoredNode:
    """The tree with its finite floats set to zero, and moved to `floats`."""
    content = node.content
    if isinstance(content, dict):
        children = {
            name: _without_floats(child, floats)
            for name, child in content.items()
            if not (node.type == "table" and name in ("attrs", "index"))
            and not (child.type == "list" and name in _REMARKS)
        }
        return StoredNode(node.type, children, node.notes)
    if content.dtype.kind != "f":
        return node
    finite = np.isfinite(content)
    floats.append(content[finite].astype(float))
    return StoredNode(node.type, np.where(finite, 0, content), node.notes)


def _sketch(values: np.ndarray) -> np.ndarray:
    """(2, buckets): weighted sums that move when any value does or two change places, and their scale."""
    buckets = min(len(values), _BUCKETS)
    if buckets == 0:
        return np.zeros((2, 0))
    # A bit generator's raw stream is the same in every version of NumPy.
    uniform = np.random.PCG64(0).random_raw(len(values)) / 2.0**63 - 1
    weighted = values * (uniform + np.sign(uniform))
    largest = np.abs(values).max() or 1.0
    scale = largest * np.linalg.norm(values / largest) / np.sqrt(buckets)
    return np.array([np.bincount(np.arange(len(values)) % buckets, weighted), np.full(buckets, scale)])
