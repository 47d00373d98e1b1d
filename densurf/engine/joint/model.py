"""A joint density as arrays, and a batch of data for it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from densurf.engine.joint.density import Member, PieceSum
from densurf.engine.joint.pieces import Data, Piece
from densurf.engine.model import LatentModel, spans


@dataclass(frozen=True, eq=False, kw_only=True)
class PieceModel(LatentModel):
    """The `pieces` in place of a LatentModel's blocks and rows. `effects` are all but the precisions'
    parameters.

    `data` holds each piece's arrays. `anchors` are the latent values, such as fixed effects, whose prior is
    too weak to keep the Hessian positive definite without its part of low rank.
    """

    pieces: tuple[Piece, ...]
    data: tuple[Data, ...]
    anchors: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))

    @cached_property
    def precision_parameters(self) -> list[np.ndarray]:
        own = spans([len(each.parameters) for each in self.precisions], len(self.effects))
        return [np.arange(span.start, span.stop) for span in own]

    @cached_property
    def density(self) -> PieceSum:
        """Compiled once, for every solver of this model."""
        return PieceSum(self.pieces)


@dataclass(frozen=True, eq=False)
class PieceBatch:
    """For each piece, the arrays (size, ...) in which the members differ from the model's own data."""

    varied: tuple[dict[str, np.ndarray], ...]
    size: int = 1

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, members: slice | np.ndarray) -> "PieceBatch":
        if self.size == 1:
            return self
        varied = tuple({name: values[members] for name, values in each.items()} for each in self.varied)
        return PieceBatch(varied, len(np.arange(self.size)[members]))

    def member(self, shared: tuple[Data, ...], index: int) -> Member:
        at = min(index, self.size - 1)
        return tuple(
            given | {name: values[at] for name, values in own.items()}
            for given, own in zip(shared, self.varied, strict=True)
        )
