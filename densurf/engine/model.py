"""A latent Gaussian model as arrays, and a batch of data for it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from densurf.engine.backend import Matrix
from densurf.engine.family import Density
from densurf.engine.optimiser import Bounds
from densurf.engine.parameter import Parameter
from densurf.engine.precision import Precision


def spans(sizes: list[int], start: int = 0) -> list[slice]:
    """Consecutive slices of the given sizes."""
    return [slice(low, high) for low, high in pairwise(accumulate(sizes, initial=start))]


@dataclass(frozen=True)
class Block:
    """Consecutive observations that share a density and its parameters.

    Unless the density is `convex`, H may not be positive definite on the way to the mode.
    """

    density: Density
    rows: int
    parameters: tuple[Parameter, ...]
    convex: bool = True


@dataclass(frozen=True, eq=False)
class LatentModel:
    """eta = offset + X beta + A u, with u ~ N(0, Q^-1) and y ~ density(eta).

    `fixed` is X (rows, effects) and `design` is A (rows, latent). The `precisions` cover u from its start,
    one after another; the values left over have a flat prior, as the fixed effects do under REML.
    The outer parameters theta are beta, then each block's, then each precision's. The first search for the
    mode starts from `initial` (latent,), or from zero.

    Each of the `ties` is two positions among all the precisions' parameters. The first is not in theta, and
    takes the value of the second, which comes before it.
    """

    blocks: tuple[Block, ...]
    fixed: np.ndarray
    effects: tuple[Parameter, ...]
    design: Matrix
    precisions: tuple[Precision, ...]
    initial: np.ndarray | None = None
    ties: tuple[tuple[int, int], ...] = ()

    @property
    def rows(self) -> int:
        return int(self.design.shape[0])

    @property
    def latent(self) -> int:
        return int(self.design.shape[1])

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        of_families = [parameter for block in self.blocks for parameter in block.parameters]
        of_terms = [parameter for precision in self.precisions for parameter in precision.parameters]
        followers = dict(self.ties)
        free = [parameter for position, parameter in enumerate(of_terms) if position not in followers]
        return (*self.effects, *of_families, *free)

    @cached_property
    def bounds(self) -> Bounds:
        return Bounds(*np.array([(p.lower, p.upper) for p in self.parameters], dtype=float).reshape(-1, 2).T)

    @property
    def start(self) -> np.ndarray:
        return np.array([parameter.start for parameter in self.parameters], dtype=float)

    @property
    def starts(self) -> np.ndarray:
        """(starts, parameters): `start`, then each of the parameters' other starts together."""
        options = [(parameter.start, *parameter.other_starts) for parameter in self.parameters]
        count = max(map(len, options), default=1)
        return np.array([[each[min(index, len(each) - 1)] for each in options] for index in range(count)])

    @cached_property
    def block_rows(self) -> list[slice]:
        return spans([block.rows for block in self.blocks])

    @cached_property
    def block_parameters(self) -> list[slice]:
        return spans([len(block.parameters) for block in self.blocks], len(self.effects))

    @cached_property
    def precision_latent(self) -> list[slice]:
        return spans([precision.size for precision in self.precisions])

    @cached_property
    def precision_parameters(self) -> list[np.ndarray]:
        """Where each precision's parameters stand in theta."""
        counts = [len(precision.parameters) for precision in self.precisions]
        followers, leaders = np.array(self.ties, dtype=int).reshape(-1, 2).T
        in_theta = ~np.isin(np.arange(sum(counts)), followers)
        positions = self.block_parameters[-1].stop + np.cumsum(in_theta) - 1
        positions[followers] = positions[leaders]
        return [positions[span] for span in spans(counts)]


@dataclass(frozen=True, eq=False)
class Batch:
    """The data of many fits of one model. Each array is (batch, rows), or (1, rows) where all share it.

    A weight multiplies an observation's log density: 0 holds it out, and 2 counts it twice.
    """

    response: np.ndarray
    offset: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return max(len(self.response), len(self.offset), len(self.weights))

    def __getitem__(self, members: slice | np.ndarray) -> "Batch":
        return Batch(*(a if len(a) == 1 else a[members] for a in (self.response, self.offset, self.weights)))
