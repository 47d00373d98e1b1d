"""A survey cut into strata, and the ways in which strata make a total.

Every estimate is a weighted sum over samples: the transects of one platform in one stratum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, source_of
from densurf.distance.design_based.encounter import transects_in_order
from densurf.tables.columns import as_labels, find_column, header_of, quoted

StrataAre: TypeAlias = Literal["areas", "repeats", "random_repeats", "species"]

_SAME_AREA = 1e-6
"""Areas this close, relatively, differ by rounding alone."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Some `segments`, and the `rows` of the table of counts that lie on them.

    `transect` and `row_transect` number their transects from 0, in order across the survey. `lines` and
    `covered` (transects,) are each one's number in the whole survey, and its weighted area. `share` is the
    weight of the sample's density in the estimate, and `coverage` the share of its stratum that it covered.
    """

    stratum: str
    platform: str
    segments: np.ndarray
    transect: np.ndarray
    rows: np.ndarray
    row_transect: np.ndarray
    lines: np.ndarray
    covered: np.ndarray
    coverage: float
    share: float

    @property
    def expansion(self) -> float:
        """What an animal in the covered area adds to the estimate of density."""
        return float(self.share / self.covered.sum())


@dataclass(frozen=True, eq=False)
class Stratum:
    """A stratum or a total: its `area`, which is NaN if unknown, and the samples behind its density."""

    area: float
    covered_area: float
    transects: int
    samples: tuple[Sample, ...]


class Areas(NamedTuple):
    """Strata that are places. Each segment has a `label`, or None, and a `weight` within its stratum."""

    label: np.ndarray
    area: dict[str, float]
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Transects:
    """The `segments` with each one's `covered` area, `platform` and `line`, and each count's `segment`."""

    segments: pd.DataFrame
    covered: np.ndarray
    platform: np.ndarray
    line: np.ndarray
    segment: np.ndarray

    def strata(self, areas: Areas, searched: np.ndarray, counted: np.ndarray) -> dict[str, Stratum]:
        """The strata of those segments that are `searched`, with those rows that are `counted`."""
        positions = np.flatnonzero(searched & pd.notna(areas.label))
        members = pd.Series(positions).groupby(areas.label[positions]).indices
        return {
            str(name): self._stratum(str(name), positions[at], areas, counted) for name, at in members.items()
        }

    def _stratum(self, name: str, members: np.ndarray, areas: Areas, counted: np.ndarray) -> Stratum:
        area = areas.area.get(name, np.nan)
        weighted = self.covered * areas.weight
        covered_area = float(self.covered[members].sum())
        samples = []
        for platform in np.unique(self.platform[members]):
            own = members[self.platform[members] == platform]
            transect = np.full(len(self.segments), -1)
            transect[own] = self._in_order(own)
            rows = np.flatnonzero(counted & (transect[self.segment] >= 0))
            lines = np.empty(transect.max() + 1, dtype=np.int64)
            lines[transect[own]] = self.line[own]
            sample = Sample(
                name,
                str(platform),
                own,
                transect[own],
                rows,
                transect[self.segment[rows]],
                lines,
                covered=np.bincount(transect[own], weighted[own]),
                coverage=covered_area / area,
                share=float(weighted[own].sum() / weighted[members].sum()),
            )
            samples.append(sample)
        return Stratum(area, covered_area, sum(len(sample.lines) for sample in samples), tuple(samples))

    def _in_order(self, members: np.ndarray) -> np.ndarray:
        segments = self.segments.iloc[members]
        labels = segments["Transect.Label"]
        # A post-stratum may join strata that reuse labels.
        if labels.nunique() < len(np.unique(self.line[members])):
            labels = segments["Region.Label"].astype(str) + " " + labels.astype(str)
            segments = segments.assign(**{"Transect.Label": labels})
        return transects_in_order(segments)


def levels_of(
    column: str, transects: Transects, table: pd.DataFrame, strata_are: StrataAre
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each repeat or species, masks of the segments searched for it and of the rows counted in it."""
    segments = transects.segments
    of_segments = find_column(segments, column) is not None
    if not of_segments and strata_are != "species":
        header_of(segments, column, "telling repeat surveys apart")
    source = segments if of_segments else table
    labels = as_labels(source[header_of(source, column, "`by`")])
    if labels.isna().any():
        raise InputError(f"{source_of(source)}: '{column}' is empty in some rows. Fill it in.")
    masks = {name: (labels == name).to_numpy() for name in sorted(labels.unique())}
    if of_segments:
        return {name: (mask, mask[transects.segment]) for name, mask in masks.items()}
    return {name: (np.ones(len(segments), dtype=bool), mask) for name, mask in masks.items()}


def total_of(strata: dict[str, Stratum], strata_are: StrataAre) -> Stratum:
    """Areas are weighted by size, or by what was covered if a size is unknown, and repeats by their effort.

    The densities of species are added up.
    """
    each = list(strata.values())
    areas = np.array([stratum.area for stratum in each])
    covered = np.array([stratum.covered_area for stratum in each])
    transects = [stratum.transects for stratum in each]
    if strata_are == "areas":
        sizes = areas if np.isfinite(areas).all() else covered
        samples = _weighted(each, sizes / sizes.sum())
        return Stratum(float(areas.sum()), float(covered.sum()), sum(transects), samples)
    if not np.allclose(areas, areas[0], rtol=_SAME_AREA, atol=0, equal_nan=True):
        raise InputError(
            f'strata_are = "{strata_are}" takes {quoted(strata)} to be of one place, but their areas run '
            f"from {np.nanmin(areas):g} to {np.nanmax(areas):g}. Give them the same 'Area', and effort in "
            "the same strata."
        )
    if strata_are == "species":
        return Stratum(
            float(areas[0]), float(covered.max()), max(transects), _weighted(each, np.ones(len(each)))
        )
    return Stratum(
        float(areas[0]), float(covered.sum()), sum(transects), _weighted(each, covered / covered.sum())
    )


def mean_over(surveys: Sequence[dict[str, Stratum]]) -> dict[str, Stratum]:
    """Each stratum's plain mean over those of the surveys that searched it."""
    means = {}
    for name in dict.fromkeys(name for strata in surveys for name in strata):
        each = [strata[name] for strata in surveys if name in strata]
        covered = sum(stratum.covered_area for stratum in each)
        transects = sum(stratum.transects for stratum in each)
        means[name] = Stratum(
            each[0].area, covered, transects, _weighted(each, np.full(len(each), 1 / len(each)))
        )
    return means


def _weighted(strata: Sequence[Stratum], weights: np.ndarray) -> tuple[Sample, ...]:
    pairs = zip(strata, weights, strict=True)
    return tuple(
        replace(sample, share=weight * sample.share)
        for stratum, weight in pairs
        for sample in stratum.samples
    )
