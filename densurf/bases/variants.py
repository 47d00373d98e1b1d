"""Other sizes and placings of a basis, which should give about the same total.

A basis offers them by an optional method `variants(term)`, which gives for each name the options to change.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, cast

from densurf.bases.protocol import Basis, Term
from densurf.bases.traits import innermost

COARSER, FINER, SHIFTED, LATTICE = "coarser mesh", "finer mesh", "shifted mesh", "lattice"
SMALLER, LARGER = "smaller basis", "larger basis"
SIZES = {SMALLER: 0.5, LARGER: 2.0}
"""Factors on the number of functions."""
EDGES = {COARSER: math.sqrt(2), FINER: 1 / math.sqrt(2)}
"""Factors on a mesh's edges, which halve and double its nodes."""

Variants: TypeAlias = dict[str, dict[str, Any]]


class BasisVariant(NamedTuple):
    """The changed `basis`, and a `detail` such as "k = 60" from which a user can make it."""

    basis: Basis
    detail: str


def variants_of(basis: Basis, term: Term) -> dict[str, BasisVariant]:
    """Those of the innermost basis, inside any wrappers. `term` is the basis as it was built."""
    inner = innermost(basis)
    offered: Variants = inner.variants(innermost(term)) if hasattr(inner, "variants") else {}
    return {
        name: BasisVariant(
            _changed(basis, options),
            ", ".join(f"{key} = {_typed(value)}" for key, value in options.items() if value is not None),
        )
        for name, options in offered.items()
    }


def resized(size: int, least: int, *, dimensions: int = 1) -> dict[str, int]:
    """Each variant's size, along one of several `dimensions`. None is under the `least`."""
    sizes = {name: max(round(size * factor ** (1 / dimensions)), least) for name, factor in SIZES.items()}
    return {name: other for name, other in sizes.items() if other != size}


def _changed(basis: Any, options: dict[str, Any]) -> Basis:
    changes = {"term": _changed(basis.term, options)} if hasattr(basis, "term") else options
    return cast(Basis, replace(basis, **changes))


def _typed(value: Any) -> str:
    """As in a run file."""
    if isinstance(value, tuple):
        return str(list(value))
    return f"{value:g}" if isinstance(value, float) else str(value)
