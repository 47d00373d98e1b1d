"""What sources share beside their terms: a family, a detection function or a multiplier."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from densurf._support.errors import InputError, source_of
from densurf.distance.carried import independent_columns
from densurf.joint.expressions import Expression
from densurf.joint.parts import Effects, Likelihood, LogDensity, Source
from densurf.likelihoods.gaussian import Gaussian
from densurf.tables.columns import find_column

ERROR = "error_"
"""How the columns that carry errors begin."""
SIGHTINGS = "sightings"


@dataclass(frozen=True, eq=False)
class Uncertain:
    """Counts whose offset has errors, before those are stated.

    loadings: for each detection function or multiplier, (rows, errors): the change in the offset for one
        standard deviation of each of its independent errors.
    """

    counts: Likelihood
    loadings: tuple[tuple[object, np.ndarray], ...]


@dataclass(frozen=True, eq=False)
class Carried(Likelihood):
    """The counts of `origin` with their errors as effects, or the likelihood that gives those their prior."""

    _: KW_ONLY
    origin: Uncertain


@dataclass(frozen=True, eq=False)
class Distances(LogDensity):
    """The distances that determine the `scalars` of a `detection` function.

    Its table has a row for each distinct distance or bin and set of covariates, with its `sightings`.

    aliases: the names of other sources' scalars of that function, each with that of its own here.
    """

    _: KW_ONLY
    detection: object = None
    scalars: tuple[str, ...] = ()
    aliases: tuple[tuple[str, str], ...] = ()

    def resampled(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """As many sightings again, drawn from those that were made."""
        seen = self.table[SIGHTINGS].to_numpy()
        return {SIGHTINGS: rng.multinomial(int(seen.sum()), seen / seen.sum())}


def with_errors(group: Sequence[Uncertain]) -> tuple[Likelihood, ...]:
    """The counts, with one set of errors for all: effects that are observed to be zero, with an SE of one."""
    owners = {id(owner): columns.shape[1] for each in group for owner, columns in each.loadings}
    blocks = []
    for each in group:
        block = {key: np.zeros((len(each.counts.table), width)) for key, width in owners.items()}
        for owner, columns in each.loadings:
            block[id(owner)] = block[id(owner)] + columns
        blocks.append(np.hstack([np.zeros((len(each.counts.table), 1)), *block.values()]))
    errors = independent_columns(np.vstack(blocks))
    if not errors.size:
        return tuple(each.counts for each in group)
    names = [f"{ERROR}{at + 1}" for at in range(errors.shape[1])]
    name = " and ".join(each.counts.name for each in group) + " detection"
    effects = Effects(name, " + ".join(["0", *names]))
    parts = np.split(errors, np.cumsum([len(block) for block in blocks])[:-1])
    counts = [_carrying(each, names, part, effects) for each, part in zip(group, parts, strict=True)]
    each_alone = pd.DataFrame(np.eye(len(names)), columns=names)
    return (*counts, Carried(name, each_alone, 0.0, effects, Gaussian(sd=1.0), origin=group[0]))


def shared(sources: Sequence[Source]) -> tuple[Source, ...]:
    """The sources with their common errors stated once, and with those that share a family side by side."""
    sources = _distances_once(_with_common_errors(sources))
    owners = [each.owner if isinstance(each, Likelihood) else each.name for each in sources]
    return tuple(sources[at] for at in sorted(range(len(sources)), key=lambda at: owners.index(owners[at])))


def _carrying(origin: Uncertain, columns: list[str], errors: np.ndarray, effects: Expression) -> Carried:
    counts = origin.counts
    for column in (column for column in columns if find_column(counts.table, column)):
        raise InputError(f"{source_of(counts.table)}: its column '{column}' would be overwritten. Rename it.")
    table = counts.table.assign(**dict(zip(columns, errors.T, strict=True)))
    family = counts.shared or counts.family
    return Carried(counts.name, table, counts.response, counts.predictor + effects, family, origin=origin)


def _distances_once(sources: Sequence[Source]) -> list[Source]:
    """A detection function's distances count once, however many sources it served."""
    kept: list[Source] = []
    firsts: dict[int, Distances] = {}
    aliases: dict[str, str] = {}
    for source in sources:
        if isinstance(source, Distances) and source.detection is not None:
            first = firsts.setdefault(id(source.detection), source)
            if first.scalars != source.scalars:
                aliases |= dict(zip(source.scalars, first.scalars, strict=True))
                continue
        kept.append(source)
    for first in firsts.values():
        if own := tuple(pair for pair in aliases.items() if pair[1] in first.scalars):
            kept[kept.index(first)] = replace(first, aliases=(*first.aliases, *own))
    return kept


def _with_common_errors(sources: Sequence[Source]) -> list[Source]:
    origins = list(dict.fromkeys(each.origin for each in sources if isinstance(each, Carried)))
    owners = [{id(owner) for owner, columns in each.loadings if columns.any()} for each in origins]
    found = list(sources)
    if len(origins) < 2:
        return found
    count, labels = connected_components(np.array([[bool(a & b) for a in owners] for b in owners]))
    for label in range(count):
        group = [origins[at] for at in np.flatnonzero(labels == label)]
        stated = [each for each in found if isinstance(each, Carried) and each.origin in group]
        # A group that was joined before, as in a fit's own sources, has one prior for all of its counts.
        if len(group) > 1 and len(stated) > len(group) + 1:
            first = found.index(stated[0])
            found = [each for each in found if each not in stated]
            found[first:first] = with_errors(group)
    return found
