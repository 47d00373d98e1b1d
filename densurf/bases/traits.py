"""The optional members of a term, with their defaults. Nothing else in densurf probes a term."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from densurf.bases.mesh import Mesh
from densurf.bases.protocol import Term

Wrapped = TypeVar("Wrapped")


def layers(outermost: Wrapped) -> list[Wrapped]:
    """A term or a basis, then each that it wraps as its `term`, down to the one that wraps none."""
    inner = getattr(outermost, "term", None)
    return [outermost] if inner is None else [outermost, *layers(inner)]


def innermost(outermost: Wrapped) -> Wrapped:
    """The term or basis inside all wrappers."""
    return layers(outermost)[-1]


@dataclass(frozen=True)
class Traits:
    """What a term says of itself beyond `Term`. Each field comes from the optional member in brackets.

    A wrapper has the traits of the term inside it, unless it states its own.

    Attributes
    ----------
    warnings
        [`warnings`] Text that the fit passes on.
    mesh
        [`mesh`] The mesh that it stands on. Its range is checked against the edges, and the report draws it.
    extent
        [`extent`] The diagonal of the area that it covers. A longer range is flagged.
    time_column
        [`times`, `column`] The column whose values have a copy each. The fit gives a total for each value.
    factors
        [`levels` or `times`, and `column` or else the first of `on`] The columns that it reads as labels.
    optional
        [`optional`] Whether it is zero on a table that lacks its columns.
    truncated
        [`truncated`] Whether a larger basis would describe more, so that its size is checked. By default, a
        term without a mesh is truncated.
    """

    warnings: tuple[str, ...]
    mesh: Mesh | None
    extent: float
    time_column: str | None
    factors: frozenset[str]
    optional: bool
    truncated: bool


def traits(term: Term) -> Traits:
    """Read a term's optional members."""
    nested = layers(term)

    def stated(member: str, default: Any) -> Any:
        return next((getattr(layer, member) for layer in nested if hasattr(layer, member)), default)

    mesh = stated("mesh", None)
    over_time = [layer for layer in nested if hasattr(layer, "times")]
    labelled = [layer for layer in nested if hasattr(layer, "levels")]
    return Traits(
        warnings=tuple(stated("warnings", ())),
        mesh=mesh,
        extent=stated("extent", math.inf),
        time_column=getattr(over_time[0], "column", None) if over_time else None,
        factors=frozenset(getattr(layer, "column", layer.on[0]) for layer in over_time + labelled),
        optional=stated("optional", False),
        truncated=stated("truncated", mesh is None),
    )


def warnings_of(terms: Iterable[Term]) -> list[str]:
    """The warnings of all these terms, in order."""
    return [warning for term in terms for warning in traits(term).warnings]
