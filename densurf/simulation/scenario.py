"""One truth surveyed by one design: from a replicate's number to its survey tables."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from densurf._support.errors import InputError
from densurf._support.streams import stream
from densurf.distance.detection import Detection
from densurf.distance.multipliers import Multiplier, as_multipliers, combined, level_rows
from densurf.distance.platforms import Platform
from densurf.likelihoods.parts import part_count
from densurf.model.fit import Fit
from densurf.model.grid import Grid
from densurf.simulation.designs import Design, Placement
from densurf.simulation.fleet import PLATFORM, Fleet
from densurf.simulation.surfaces import predictors_at
from densurf.simulation.truth import Habitat, Populations, joined
from densurf.survey.sightings import SIGHTING_COLUMNS
from densurf.survey.survey import Survey

COUNT = "count"
"""The column of a simulated survey's counts, where it has no sightings."""

_POPULATION, _LAYOUT, _SEARCH = range(3)
_MOST_GROUPS = 5_000_000
_MOST_ANIMALS = 1e15


@dataclass(frozen=True, eq=False)
class SimulatedSurvey:
    """A survey like any other, with what its analyst knows and the truth behind it. See `Study.survey`.

    Attributes
    ----------
    survey : Survey
        The data.
    detection : dict or None
        The options to give `densurf.fit_detection`, or None where the survey has counts and no distances.
    platforms : dict or None
        What to give `densurf.fit_platforms` in place of `detection`, where the design is a `Fleet`.
    multipliers : dict of Multiplier
        The analyst's estimates of the design's multipliers.
    variance : str or None
        The design-based variance that the design asks for, or None for the default.
    abundance : float
        The true total: the integral of the density over the region, or its mean over the times.
    cells : numpy.ndarray
        The true abundance in each cell of the survey's grid.
    times : dict
        The true total at each time, where the truth is a fit over time.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> lines = sim.Lines(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> study = sim.Study({"even": sim.Truth(1.0)}, {"lines": lines}, region=region, replicates=100)
    >>> simulated = study.survey(3)
    >>> detection = densurf.fit_detection(simulated.survey, **simulated.detection)
    >>> estimate = densurf.design_based(simulated.survey, detection)
    >>> round(simulated.abundance), round(estimate.abundance, -2)
    (1600, 1500.0)
    """

    survey: Survey
    detection: dict[str, Any] | None
    multipliers: dict[str, Multiplier]
    variance: str | None
    cells: np.ndarray
    timed_grid: Grid | None = None
    platforms: dict[str, Platform] | None = None

    @property
    def abundance(self) -> float:
        """The true total: the integral of the density over the region, or its mean over the times."""
        return float(self.cells.sum()) / max(len(self.times), 1)

    @property
    def times(self) -> dict[str, float]:
        """The true total at each time, where the truth is a fit over time."""
        if (grid := self.timed_grid) is None:
            return {}
        return dict(zip(grid.times, (grid.shares[1:] @ self.cells).tolist(), strict=True))

    @property
    def sightings(self) -> int:
        """The groups seen or, where there are only counts, the segments that had any."""
        if self.survey.observations is None:
            return int(np.count_nonzero(self.survey.segments[COUNT]))
        return len(self.survey.observations)


@dataclass(frozen=True, eq=False)
class Scenario:
    """Streams are keyed by `names`, the truth's and the design's, so no other scenario can change a draw.

    Every design meets the same populations, and every truth in a region the same layouts.
    """

    names: tuple[str, str]
    habitat: Habitat
    design: Design
    seed: int
    replicates_per_layout: int

    def layout_of(self, replicate: Any) -> Any:
        """The number of the layout that a replicate, or each of an array of them, is surveyed on."""
        return replicate * 0 if self.design.fixed else replicate // self.replicates_per_layout

    def fieldwork(self, layout: int) -> "Fieldwork":
        rng = stream(self.seed, _LAYOUT, _key(self.names[1]), layout)
        habitat = self.habitat
        if habitat.time is None:
            return Fieldwork(self, self.design.layout(habitat.region, rng))
        # Real effort has its own times. Any other design is placed anew at each.
        if (
            isinstance(self.design, Fleet)
            and not self.design.fixed
            and any(each.fixed for each in self.design.platforms.values())
        ):
            raise InputError("Over several times, give real effort to every platform or to none.")
        regions = [habitat.region] if self.design.fixed else habitat.surveyed
        placements = [self.design.layout(region, rng) for region in regions]
        return Fieldwork(self, _as_one(placements, habitat.grid.table))


def _as_one(placements: list[Placement], grid: pd.DataFrame) -> Placement:
    """The layouts of several times, with their labels told apart."""
    tables = [each.survey.segments for each in placements]
    if len(tables) > 1:
        labels = ("Sample.Label", "Transect.Label")
        tables = [
            table.assign(**{label: f"{number}-" + table[label].astype(str) for label in labels})
            for number, table in enumerate(tables, start=1)
        ]
    survey = replace(placements[0].survey, segments=joined(tables), grid=grid)
    return Placement(survey, joined([each.points for each in placements]))


class _Crew(NamedTuple):
    """A platform, or the whole of a design that has none: its `design`, and a mask of its segments."""

    name: str | None
    design: Design
    rows: np.ndarray


class Fieldwork:
    """A scenario on one of its layouts. `searched` (segments,) is the area covered, times the multipliers."""

    def __init__(self, scenario: Scenario, layout: Placement) -> None:
        self.scenario, self.design, self.truth = scenario, scenario.design, scenario.habitat.truth
        self.survey = layout.survey
        self._read = scenario.habitat.at(layout.points)
        self._noise, self._multipliers = self.truth.noise(), as_multipliers(self.design.multipliers)
        self._predictors = None
        if isinstance(fit := self.truth.density, Fit) and self._noise and part_count(self._noise.family) > 1:
            self._predictors = predictors_at(fit, layout.points)
        segments = self.survey.segments
        self._crews = [_Crew(None, self.design, np.ones(len(segments), dtype=bool))]
        if isinstance(self.design, Fleet):
            platforms = self.design.platforms.items()
            self._crews = [
                _Crew(name, own, (segments[PLATFORM] == name).to_numpy()) for name, own in platforms
            ]
        self._covered, factors = np.empty(len(segments)), combined(self._multipliers, segments)
        for crew in self._crews:
            self._covered[crew.rows] = self._covered_by(crew)
            if crew.name is not None:
                factors[crew.rows] *= combined(crew.design.multipliers, segments[crew.rows])
        self.searched = self._covered * factors
        self._plots = segments.assign(area=self._covered, **{COUNT: 0.0})
        self._shared = segments.drop(columns=["Effort", "Area", *SIGHTING_COLUMNS], errors="ignore")

    def surveys(self, replicates: range, change: float | None = None) -> list[SimulatedSurvey]:
        """Each replicate's survey or, with a `change`, a second one once density has changed by so much."""
        scenario = self.scenario
        keys = [_key(name) for name in self.scenario.names]
        occasion = () if change is None else (_key(repr(float(change))),)
        populations = self._populations(replicates)
        factor = 1 + (change or 0.0)
        densities = self._on_segments(populations.scale * self._read(populations.draws))
        surveys = []
        for row, number in enumerate(replicates):
            predictors = None
            if self._predictors is not None:
                predictors = self._on_segments(np.vstack(self._predictors(populations.draws[[row]])))
            rng = stream(scenario.seed, _SEARCH, *keys, number, *occasion)
            surveys.append(
                self.search(factor * populations.cells[row], factor * densities[row], rng, predictors)
            )
        return surveys

    def densities(self, replicates: range) -> tuple[np.ndarray, np.ndarray]:
        """The cells' true abundance (batch, cells), and the density on the segments (batch, segments)."""
        draws, scale, cells = self._populations(replicates)
        return cells, self._on_segments(scale * self._read(draws))

    def _populations(self, replicates: range) -> Populations:
        scenario, habitat = self.scenario, self.scenario.habitat
        numbers = replicates if habitat.new_field else [0] * len(replicates)
        return habitat.populations(
            [stream(scenario.seed, _POPULATION, _key(scenario.names[0]), number) for number in numbers]
        )

    def _on_segments(self, values: np.ndarray) -> np.ndarray:
        """The mean over each segment's points, from (any, points) to (any, segments)."""
        return np.asarray(values.reshape(len(values), len(self._covered), -1).mean(axis=2))

    def groups_expected(self, density: np.ndarray) -> np.ndarray:
        """The groups available to be seen in each segment."""
        return np.asarray(density * self.searched / self.truth.mean_size)

    def search(
        self,
        cells: np.ndarray,
        density: np.ndarray,
        rng: np.random.Generator,
        predictors: np.ndarray | None = None,
    ) -> SimulatedSurvey:
        """Survey a population that has this `density` (segments,), and `predictors` (parts, segments)."""
        expected = self.groups_expected(density)
        design = self.design
        if expected.sum() > (_MOST_GROUPS if self._noise is None else _MOST_ANIMALS):
            raise InputError(
                f"About {expected.sum():.2g} groups lie in the area searched, too many to simulate. Check "
                "the density, which is per unit of area, or give the truth an `abundance`."
            )
        options, variance = None, design.variance
        if self._noise is not None:
            survey = self.counted(self._noise.sample(rng, expected, predictors))
            # Lines and points become plots here, and should keep their own variance.
            variance = variance or {"line": "R2", "point": "P2"}.get(design.transect)
        else:
            segment = np.repeat(np.arange(len(expected)), rng.poisson(expected))
            sizes = self.truth.sizes(rng, len(segment))
            if design.transect == "plot":
                survey = self.counted(np.bincount(segment, sizes, len(expected)))
            else:
                survey = replace(self.survey, observations=self._sighted(segment, sizes, rng))
                options = design.detection_options
        survey, multipliers = self._estimated(survey, self._multipliers, rng)
        platforms = {}
        for crew in self._crews:
            if crew.name is not None:
                survey, own = self._estimated(survey, as_multipliers(crew.design.multipliers), rng, crew)
                is_plot = survey.transect == "plot"
                detection, transect = (
                    (None, None) if is_plot else (crew.design.detection_options, crew.design.transect)
                )
                platforms[crew.name] = Platform(detection, own, transect=transect)
        habitat = self.scenario.habitat
        timed_grid = habitat.grid if habitat.time else None
        return SimulatedSurvey(survey, options, multipliers, variance, cells, timed_grid, platforms or None)

    def counted(self, counts: np.ndarray) -> Survey:
        """The segments as plots with these counts. Any known chance of detection is part of their area."""
        segments = self._plots.assign(**{COUNT: counts.astype(float)})
        return replace(self.survey, segments=segments, transect="plot", response=COUNT)

    def _sighted(self, segment: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        """Those of the groups that are seen. One in a plot has no distance."""
        groups = self._shared.take(segment).assign(distance=np.nan, size=sizes, segment=segment)
        distances = np.full(len(segment), np.nan)
        is_seen = np.ones(len(segment), dtype=bool)
        for _, design, rows in self._crews:
            if (observer := design.observer) is not None and (own := rows[segment]).any():
                power = 2 if design.transect == "point" else 1
                count = np.count_nonzero(own)
                distances[own] = rng.uniform(observer.left**power, observer.right**power, count) ** (
                    1 / power
                )
                groups["distance"] = distances
                is_seen[own] = rng.random(count) < observer.probability_at(distances[own], groups[own])
        seen = groups[is_seen].reset_index(drop=True)
        seen = seen.assign(object=np.arange(1, len(seen) + 1).astype(str))
        seen.attrs = {"source": "the simulated sightings"}
        return seen

    def _covered_by(self, crew: _Crew) -> np.ndarray:
        """The area of each of its segments, times any chance of detection that is known."""
        observer = crew.design.observer
        segments = self.survey.segments[crew.rows]
        if observer is None:
            return segments["area" if self.survey.transect == "plot" else "Effort"].to_numpy(float)
        survey = replace(self.survey, segments=segments, transect=crew.design.transect)
        if isinstance(observer, Detection):
            observer.check_applies(survey)
        covered = survey.covered_area(observer.left, observer.right)
        if self._noise is None:
            return covered
        try:
            if isinstance(observer, Detection):
                return np.asarray(covered * observer.probability(segments))
            return np.asarray(covered * observer.mean_probability(segments, point=survey.transect == "point"))
        except InputError as error:
            raise InputError(
                *error.problems,
                "Counts from a family have no groups. For sightings, give the truth a `group_size`.",
            ) from None

    def _estimated(
        self,
        survey: Survey,
        multipliers: dict[str, Multiplier],
        rng: np.random.Generator,
        crew: _Crew | None = None,
    ) -> tuple[Survey, dict[str, Multiplier]]:
        """The multipliers as an analyst has them: unbiased, with log-normal errors of the stated CVs.

        Levels with CVs of their own err apart. Any other multiplier has one error, which all segments share.
        """
        rows = np.ones(len(self._covered), dtype=bool) if crew is None else crew.rows
        estimates = {}
        segments = survey.segments[rows]
        covered = self._covered[rows]
        for name, true in multipliers.items():
            if isinstance(true.cv, Mapping):
                levels = {level: value * _error(cv, rng) for level, value, cv in level_rows(true)}
                estimates[name] = replace(true, value=levels)
                continue
            cv = true.cv_of_total(segments, covered / covered.sum())
            values = true.at(segments) * _error(cv, rng)
            freedom = true.degrees_of_freedom
            if true.variables:
                column = f"{name}_estimate" if crew is None else f"{crew.name}_{name}_estimate"
                everywhere = np.ones(len(rows))
                everywhere[rows] = values
                estimates[name] = Multiplier(cv=cv, column=column, degrees_of_freedom=freedom)
                survey = _with_column(survey, column, everywhere)
            else:
                estimates[name] = Multiplier(float(values[0]), cv, degrees_of_freedom=freedom)
        return survey, estimates


def _error(cv: float, rng: np.random.Generator) -> float:
    """A log-normal factor with a mean of 1."""
    spread = np.sqrt(np.log1p(cv**2))
    return float(rng.lognormal(-(spread**2) / 2, spread))


def _with_column(survey: Survey, name: str, values: np.ndarray) -> Survey:
    """The survey with a further covariate of its segments, which their sightings share."""
    seen = survey.observations
    if seen is not None:
        seen = seen.assign(**{name: values[seen["segment"].to_numpy()]})
    return replace(survey, segments=survey.segments.assign(**{name: values}), observations=seen)


def _key(name: str) -> int:
    return zlib.crc32(name.encode())
