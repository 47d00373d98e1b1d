"""A small outline of a job's identity, by which a checkpoint tells another job from rounding."""

from collections.abc import Iterator

import numpy as np

from densurf._support.state import State
from densurf._support.storage.tree import Node, flatten

_BUCKETS = 256
_ROUNDING = 1e-8
_CONVERGENCE = 1e-4
_ESTIMATES = "estimates"
_REMARKS = ("warnings", "checksums")


def outline(identity: State) -> State:
    """For each entry, a digest of all but its floats, and a sketch of those with the slack that each allows.

    Floats may differ by rounding, and those under the key "estimates" by an optimiser's tolerance. Lists of
    warnings and checksums, and a table's `attrs` and index, say where data came from and are left out.
    """
    found = {}
    for name, value in identity.items():
        floats: list[np.ndarray] = []
        digest = _without_floats(flatten(value), floats).digest()
        sketch, scale = np.hstack([np.zeros((2, 0)), *map(_sketch, floats)])
        slack = scale * (_CONVERGENCE if name == _ESTIMATES else _ROUNDING)
        shown = str(value) if isinstance(value, int | str | np.integer) else None
        found[name] = {"digest": digest, "sketch": sketch, "slack": slack, "value": shown}
    return found


def differences(stored: State, current: State) -> Iterator[str]:
    """The entries in which two outlines differ, in words."""
    for name in stored | current:
        old, new = stored.get(name), current.get(name)
        if old is None or new is None:
            yield name
        elif old["digest"] != new["digest"] or (np.abs(old["sketch"] - new["sketch"]) > old["slack"]).any():
            both = old["value"] is not None and new["value"] is not None
            yield f"{name} ({old['value']} there, {new['value']} here)" if both else name


def _without_floats(node: Node, floats: list[np.ndarray]) -> Node:
    """The tree with its finite floats set to zero, and moved to `floats`."""
    content = node.content
    if isinstance(content, dict):
        children = {
            name: _without_floats(child, floats)
            for name, child in content.items()
            if not (node.type == "table" and name in ("attrs", "index"))
            and not (child.type == "list" and name in _REMARKS)
        }
        return Node(node.type, children, node.notes)
    if content.dtype.kind != "f":
        return node
    finite = np.isfinite(content)
    floats.append(content[finite].astype(float))
    return Node(node.type, np.where(finite, 0, content), node.notes)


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
