"""A design of several platforms, each of which has a design of its own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError
from densurf.distance.detection import Detection
from densurf.distance.multipliers import as_multipliers
from densurf.distance.platforms import Platforms
from densurf.distance.platforms.combined import named
from densurf.simulation.designs import Design, Placement
from densurf.simulation.effort import Effort
from densurf.simulation.observer import Observer
from densurf.simulation.region import Region
from densurf.simulation.truth import joined
from densurf.survey.segments import ONE_STRATUM
from densurf.survey.survey import Survey, Transect

PLATFORM = "platform"
"""The column of a simulated survey's platforms."""


@dataclass(frozen=True, eq=False)
class Fleet(Design):
    """Several platforms that survey the same animals.

    Parameters
    ----------
    platforms : mapping
        Each one's design, by name, with its own `observer`, `detection`, `multipliers` and `conditions`.
    multipliers, variance : optional
        As for any design. These multipliers act on every platform.
    observer, detection, conditions
        Leave these out, and give them to each platform's own design.

    Examples
    --------
    >>> from densurf.simulation import Fleet, Lines, Observer, Photographs
    >>> ship = Lines(spacing=20, observer=Observer(truncation=2, scale=1))
    >>> drone = Photographs(spacing=10, interval=2, area=0.1, multipliers={"availability": 0.5})
    >>> list(Fleet({"ship": ship, "drone": drone}).platforms)
    ['ship', 'drone']
    """

    platforms: Mapping[str, Design]

    def __post_init__(self) -> None:
        require_kind("platforms", self.platforms, Mapping)
        if not self.platforms or self.observer is not None or self.detection or self.conditions:
            raise InputError(
                "Give one or more `platforms`, and give any `observer`, `detection` or `conditions` to those."
            )
        for name, design in self.platforms.items():
            if not isinstance(name, str) or not isinstance(design, Design) or isinstance(design, Fleet):
                raise InputError(f"The platform {name!r} needs text for a name, and a design such as Lines.")
            if design.variance is not None:
                raise InputError(
                    f"Platform '{name}': give `variance` to the whole design, not to a platform."
                )
        as_multipliers(self.multipliers)

    @classmethod
    def of(cls, survey: Survey, platforms: Platforms) -> "Fleet":
        """A real survey's effort, with its fitted platforms as the truth.

        Parameters
        ----------
        survey : Survey
        platforms : Platforms
            From `fit_platforms`.

        Returns
        -------
        Fleet
        """
        platforms.check_applies(survey)
        designs = {}
        for name, platform in platforms.members.items():
            rows = platforms.rows(survey.segments, name)
            window = platform.window
            segments = survey.segments.iloc[rows].reset_index(drop=True)
            observer: Observer | Detection | None = platform.detection
            if window is None:
                segments = segments.assign(area=platform.covered_area(survey)[rows])
            elif observer is None:
                observer = Observer(key="uniform", truncation=window.right, left_truncation=window.left)
            own = replace(survey, segments=segments, observations=None, transect=platform.transect)
            designs[name] = Effort(own, observer=observer, multipliers=platform.multipliers)
        return cls(designs)

    @property
    def fixed(self) -> bool:  # type: ignore[override]
        return all(design.fixed for design in self.platforms.values())

    @property
    def transect(self) -> Transect:
        kinds = [design.transect for design in self.platforms.values()]
        return next((kind for kind in kinds if kind != "plot"), "plot")

    def layout(self, region: Region, rng: np.random.Generator) -> Placement:
        placements = {}
        for name, design in self.platforms.items():
            with named(name):
                placements[name] = design.layout(region, rng)
        first = next(iter(placements.values())).survey
        assert first.strata is not None
        is_stratified = all(first.strata.equals(each.survey.strata) for each in placements.values())
        # Every segment needs the same number of points.
        counts = [len(each.points) // len(each.survey.segments) for each in placements.values()]
        tables, points = [], []
        for (name, placement), count in zip(placements.items(), counts, strict=True):
            table = placement.survey.segments.assign(**{PLATFORM: name})
            prefix = f"{name} " if is_stratified else f"{name} " + table["Region.Label"].astype(str) + " "
            for label in ("Sample.Label", "Transect.Label"):
                table[label] = prefix + table[label].astype(str)
            if placement.survey.transect == "plot" and self.transect != "plot":
                table["Effort"] = table.pop("area")
            tables.append(table if is_stratified else table.assign(**{"Region.Label": ONE_STRATUM}))
            points.append(
                placement.points.iloc[np.arange(len(placement.points)).repeat(math.lcm(*counts) // count)]
            )
        segments = joined(tables)
        strata = first.strata if is_stratified else self._strata(region, segments)
        survey = replace(first, segments=segments, strata=strata, transect=self.transect, platform=PLATFORM)
        return Placement(survey, joined(points))
