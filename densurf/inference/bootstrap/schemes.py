"""How each kind of bootstrap makes a replicate's data. Each `block` of them has its own stream."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from densurf._support.errors import InputError
from densurf._support.streams import BLOCK, streams
from densurf._support.transient import Portable, transient
from densurf.engine.model import Batch
from densurf.model.fit import Fit
from densurf.model.sources import NewResponses
from densurf.tables.columns import require_columns
from densurf.tables.read import read_table


class Resample(NamedTuple):
    """`batch` has a row for each segment. `usable` is false where detection could not be refitted.

    `latent` (batch, latent) is the field behind each replicate's counts, where that is new.
    """

    batch: Batch
    usable: np.ndarray | bool = True
    latent: np.ndarray | None = None


class Scheme(Protocol):
    def __call__(self, replicates: range) -> Resample: ...


@dataclass(frozen=True, eq=False)
class InBlocks:
    """A scheme whose replicates share streams. It draws whole blocks, so that no batch changes a draw."""

    scheme: Scheme

    def __call__(self, replicates: range) -> Resample:
        first = replicates.start - replicates.start % BLOCK
        batch, usable, latent = self.scheme(range(first, replicates.stop + -replicates.stop % BLOCK))
        wanted = slice(replicates.start - first, replicates.stop - first)
        return Resample(
            batch[wanted],
            usable if isinstance(usable, bool) else usable[wanted],
            None if latent is None else latent[wanted],
        )


@dataclass(frozen=True, eq=False)
class DetectionDraws:
    """The counts as seen, under random detection parameters or given `draws` (replicates, parameters)."""

    fit: Fit
    seed: int
    draws: np.ndarray | None
    block: int = 1

    def __call__(self, replicates: range) -> Resample:
        detection = self.fit.detection
        if self.draws is not None or detection is None:
            parameters = None if self.draws is None else self.draws[replicates.start : replicates.stop]
        else:
            parameters = detection.draws(streams(self.seed, replicates, self.block))
        return Resample(self.fit.problem.counts.at(parameters))


@dataclass(frozen=True, eq=False)
class NewCounts(Portable):
    """New responses from the fitted family, about the fitted field or a new one from its prior."""

    fit: Fit
    seed: int
    new_field: bool
    block: int = 1

    def __call__(self, replicates: range) -> Resample:
        (response,), latent = self._new_responses(replicates)
        data = self.fit.problem.counts.batch
        return Resample(Batch(response, data.offset, data.weights), latent=latent if self.new_field else None)

    @transient
    def _new_responses(self) -> NewResponses:
        problem, optimum = self.fit.problem, self.fit.optimum
        model, count = problem.model, len(problem.term_labels) if self.new_field else 0
        terms = list(zip(model.precision_latent, model.precisions, model.precision_parameters, strict=True))
        fields = [(span, term.combination.at(optimum.theta[own])) for span, term, own in terms[:count]]
        return NewResponses(
            self.fit.data_sources, optimum.theta, optimum.latent, self.seed, fields, self.block
        )


def read_draws(source: Any, names: Sequence[str]) -> np.ndarray:
    """Draws of the detection parameters, from an array or a table with a column for each.

    A factor's column may go without its level, as `turbid` for `turbid[yes]`, where that is unambiguous.
    """
    if isinstance(source, np.ndarray):
        if source.ndim != 2 or source.shape[1] != len(names) or not np.isfinite(source).all():
            raise InputError(
                f"The draws must be finite numbers, with a column for each of {', '.join(names)}."
            )
        return source.astype(float)
    table, stems = read_table(source, role="draws"), [name.split("[")[0] for name in names]
    columns = [
        stem if name not in table and stems.count(stem) == 1 else name
        for name, stem in zip(names, stems, strict=True)
    ]
    return require_columns(table, columns, "the detection bootstrap", numeric=True)[columns].to_numpy(float)
