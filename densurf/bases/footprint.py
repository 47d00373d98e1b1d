"""The memory that a fit will take, from the shapes of its terms, before their matrices are made.

The constants are rounded up from peaks that `pytest -m study -s tests/test_limits.py` measures.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from densurf._support.errors import InputError
from densurf._support.memory import require_memory
from densurf.bases.protocol import Term
from densurf.bases.traits import traits

MOST_LATENT = 5_000_000
_CELLS_AT_ONCE = 8192
_SAMPLED_ROWS = 64
_BYTES_AN_ENTRY = 90
"""Of a factor: itself, the inverse and the tilted copies of both, with the indices of a sparse one."""


@dataclass(frozen=True)
class Footprint:
    """latent, parameters: their numbers. `matrices` are those that the precision is a sum of.
    reached: the latent values that one row of the design reaches.
    entries: about those of the Cholesky factor.
    dense: whether every row reaches every latent value.
    """

    latent: int
    parameters: int
    matrices: int
    reached: int
    entries: float
    dense: bool = False

    @classmethod
    def of_mesh(cls, nodes: int) -> "Footprint":
        """The entries follow minimum-degree factors of 300 to 34,000 nodes, to a tenth."""
        return cls(nodes, 2, 3, 3, 10 * nodes**1.28)

    @classmethod
    def of_dense(cls, size: int, parameters: int = 0) -> "Footprint":
        return cls(size, parameters, parameters, size, size**2 / 2, dense=True)

    @classmethod
    def of(cls, term: Term, data: pd.DataFrame) -> "Footprint":
        """A term that wraps another gives its own, since even its precision may be too large to make."""
        if hasattr(term, "footprint"):
            return term.footprint(data)
        if (mesh := traits(term).mesh) is not None:
            return cls.of_mesh(len(mesh.nodes))
        precision = term.precision
        design = term.design(data.iloc[:_SAMPLED_ROWS])
        parameters = len(precision.parameters)
        matrices = precision.combination.matrices
        if isinstance(design, np.ndarray):
            return cls.of_dense(precision.size, parameters)
        reached = math.ceil(design.nnz / design.shape[0])
        entries = sum(each.nnz for each in matrices)
        return cls(precision.size, parameters, len(matrices), reached, entries)

    def copies(self, count: int, *, linked: bool = False) -> "Footprint":
        """So many, of which a row reaches one. Linked ones fill in, up to a chain of dense blocks."""
        entries = min(count * self.entries, 2.5 * self.latent**2) if linked else self.entries
        return replace(self, latent=count * self.latent, entries=count * entries, dense=False)


def fit_bytes(terms: Sequence[Footprint], effects: int, rows: int, cells: int) -> float:
    """About the peak of one fit with so many fixed `effects`, on `rows` observations and `cells`."""
    latent, reached = sum(term.latent for term in terms), sum(term.reached for term in terms)
    parameters = effects + sum(term.parameters for term in terms)
    held = rows + min(cells, _CELLS_AT_ONCE)
    vectors = 300 * (rows + cells) + 24 * parameters * (cells + latent) + 32 * effects * held
    vectors += 24 * latent * sum(term.matrices for term in terms)
    if 4 * reached >= latent:
        return vectors + 32 * held * latent + _BYTES_AN_ENTRY * latent**2
    # A dense term borders every column of a sparse one, and each row is stored as the pairs of its entries.
    border = sum(term.latent for term in terms if term.dense)
    entries = sum(math.sqrt(term.entries) for term in terms if not term.dense) ** 2 + border * latent
    return vectors + _BYTES_AN_ENTRY * entries + 0.6 * latent * border**2 + 20 * held * reached**2


def require_room(terms: Sequence[Footprint], *, effects: int = 0, rows: int = 0, cells: int = 0) -> None:
    """Refuse a model past the limit on latent values, or past the memory available."""
    latent = sum(term.latent for term in terms)
    remedy = "Use a coarser mesh, a smaller `k`, or fewer times, levels or cells."
    if latent > MOST_LATENT:
        raise InputError(
            f"The terms have {latent:,} latent values, past the limit of {MOST_LATENT:,}. {remedy}"
        )
    if any(term.dense for term in terms) and not all(term.dense for term in terms):
        remedy += " Beside a field, a spline costs the square of its `k`."
    counts = {"latent values": latent, "fixed effects": effects, "rows": rows, "cells": cells}
    sizes = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
    require_memory(fit_bytes(terms, effects, rows, cells), f"A fit with {sizes}", remedy)
