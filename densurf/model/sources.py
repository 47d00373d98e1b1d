"""A fit's tables of responses, in the one form that residuals, scores and new responses need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from densurf._support.streams import drawn, normals, streams
from densurf._support.transient import Portable, transient
from densurf.engine.backend import Matrix
from densurf.engine.sampling import GaussianSampler
from densurf.likelihoods.parts import AnyFamily
from densurf.likelihoods.tweedie import Tweedie


@dataclass(frozen=True, eq=False)
class DataSource:
    """The responses in the rows of `table`, which follow `family`. A plain fit has one: its segments.

    observed, weights: (rows,). A row of no weight is left out of the likelihood.
    parameters: the positions of the family's parameters in theta.
    predictor: takes theta (parameters,) and latent values (count, latent) to eta (count, parts * rows).
    variables: the columns that the predictor reads.
    measured: false where the rows only state a prior or a part of another source, and have no residuals.
    """

    name: str
    table: pd.DataFrame
    family: AnyFamily
    observed: np.ndarray
    weights: np.ndarray
    parameters: np.ndarray
    predictor: Callable[[np.ndarray, np.ndarray], np.ndarray]
    variables: tuple[str, ...] = ()
    measured: bool = True

    @property
    def has_residuals(self) -> bool:
        """Weights other than 0 and 1 do not say how to draw new responses."""
        return self.measured and bool(np.isin(self.weights, (0, 1)).all())

    def sample(
        self, rngs: Sequence[np.random.Generator], theta: np.ndarray, latent: np.ndarray
    ) -> np.ndarray:
        """New responses (streams, rows), for `latent` values that have one row, or one for each stream."""
        eta = self.predictor(theta, latent)
        count, own = len(self.observed), theta[self.parameters]
        if len(eta) == 1 and type(self.family) is Tweedie:
            repeated = self.family.sampler(eta[0], own)
            return drawn(rngs, lambda rng, rows: repeated(rng, rows.stop - rows.start))
        etas = np.broadcast_to(eta, (len(rngs), eta.shape[1])).reshape(len(rngs), -1, count)

        def draw(rng: np.random.Generator, rows: slice) -> np.ndarray:
            """Replicates that share a stream are drawn as one long survey."""
            return np.reshape(self.family.sample(rng, etas[rows].swapaxes(0, 1).ravel(), own), (-1, count))

        return drawn(rngs, draw)


@dataclass(frozen=True, eq=False)
class NewResponses(Portable):
    """Each replicate's responses, drawn from its own stream, about a fit's `theta` and `latent` values.

    `new_fields` has the span and the precision of each term that a replicate first draws from its prior.
    """

    sources: Sequence[DataSource]
    theta: np.ndarray
    latent: np.ndarray
    seed: int
    new_fields: Sequence[tuple[slice, Matrix]] = ()
    block: int = 1

    def __call__(self, replicates: range) -> tuple[list[np.ndarray], np.ndarray]:
        """Each source's responses (replicates, rows), and the latent values behind them."""
        rngs = streams(self.seed, replicates, self.block)
        latent = self.latent_values(rngs)
        return [source.sample(rngs, self.theta, latent) for source in self.sources], latent

    def latent_values(self, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        """(streams, latent), or one row for all where no field is new."""
        latent = np.tile(self.latent, (len(rngs) if self.new_fields else 1, 1))
        for (span, _), sampler in zip(self.new_fields, self._samplers, strict=True):
            latent[:, span] = sampler(normals(rngs, span.stop - span.start))
        return latent

    @transient
    def _samplers(self) -> list[GaussianSampler]:
        return [GaussianSampler(precision) for _, precision in self.new_fields]
