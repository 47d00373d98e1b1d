"""Where a survey looks. Lengths are in the unit of the coordinates, and angles clockwise from north."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import shapely

from densurf._support.arguments import require_count, require_number, takes_r_values
from densurf._support.errors import InputError
from densurf.distance.detection import Detection
from densurf.distance.multipliers import Multipliers, as_multipliers
from densurf.simulation import placement
from densurf.simulation.observer import Observer, true_form
from densurf.simulation.protocol import bearing_axes
from densurf.simulation.region import Region
from densurf.survey.segments import ONE_STRATUM, transect_codes
from densurf.survey.survey import Survey, Transect

_ALONG = np.array([1, 3, 5]) / 6
# Neighbouring strips may overlap, but a spacing this many times less than the truncation is a wrong unit.
_MOST_OVERLAP = 10
# Far beyond any real survey, and the layout of so many would take gigabytes.
_MOST_SEGMENTS = 5e6


class Placement(NamedTuple):
    """One placing of a design: a `survey` with no sightings yet.

    A segment's density is the mean at its `points`, which are (segments * points on each) rows in order.
    """

    survey: Survey
    points: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Design:
    """The keys that every design has.

    observer: the true detection function, as an `Observer` or a fitted `Detection`. Plots have none.
    detection: options of `fit_detection` in which the estimators' function differs from the true form.
    multipliers: true factors on the chance of counting a group, such as {"availability": 0.5}. Where one has
        a CV, each survey is analysed with a new estimate of it.
    conditions: covariates of which each transect takes one value at random, as in {"beaufort": [1, 2, 3]}.
    variance: the design-based estimator's variance, if not its default.
    """

    _: KW_ONLY
    observer: Observer | Detection | None = None
    detection: Mapping[str, Any] = field(default_factory=dict)
    multipliers: Multipliers | None = None
    conditions: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    variance: str | None = None

    fixed: ClassVar[bool] = False
    """Whether every layout is the same."""

    def __post_init__(self) -> None:
        if self.transect == "plot" and (self.observer is not None or self.detection):
            raise InputError("Everything in a plot is seen. Leave out `observer` and `detection`.")
        if self.transect != "plot" and not isinstance(self.observer, Observer | Detection):
            raise InputError(
                f"A {self.transect} survey needs an `observer`, its true detection function. For a strip in "
                'which everything is seen, give one with key = "uniform".'
            )
        as_multipliers(self.multipliers)
        for name, values in self.conditions.items():
            if isinstance(values, str) or np.ndim(values) != 1 or not len(values):
                raise InputError(f"`conditions` needs a list of values for '{name}', such as [1, 2, 3].")
        for name in ("spacing", "segment_length", "interval"):
            if getattr(self, name, None) is not None:
                require_number(getattr(self, name), name, above=0)
        require_number(getattr(self, "angle", 0), "angle")

    @property
    def transect(self) -> Transect:
        return "line"

    @property
    def detection_options(self) -> dict[str, Any] | None:
        """What the estimators give `fit_detection`."""
        return None if self.observer is None else true_form(self.observer) | dict(self.detection)

    def layout(self, region: Region, rng: np.random.Generator) -> Placement:
        segments, points = self._place(region, rng)
        if segments.empty:
            raise InputError(
                "No transect falls inside the region. Make the spacing, which is in the unit of the "
                "coordinates, smaller than the region is wide."
            )
        transect = transect_codes(segments)
        for name, values in self.conditions.items():
            if name in segments:
                raise InputError(f"`conditions` names '{name}', which the segments have already. Rename it.")
            drawn = rng.choice(np.asarray(values), transect.max() + 1)[transect]
            segments[name] = drawn.astype(float) if drawn.dtype.kind in "iuf" else pd.Categorical(drawn)
        plane = region.plane
        strata = self._strata(region, segments)
        survey = Survey(
            segments, None, region.grid, strata, self.transect, plane.units, plane.crs, None, None, {}, ()
        )
        return Placement(survey, points)

    def _place(self, region: Region, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The segments, and their points."""
        raise NotImplementedError

    def _strata(self, region: Region, segments: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({"Region.Label": [ONE_STRATUM], "Area": [region.area]})


@dataclass(frozen=True, eq=False, kw_only=True)
class _Generated(Design):
    spacing: float
    angle: float = 0.0

    def _frame(self, region: Region) -> shapely.Geometry:
        """The region, turned so that the bearing runs up the second axis."""
        axes = bearing_axes(self.angle)
        frame = shapely.transform(region.outline("This design"), lambda points: points @ axes)
        self._check_spacing(region, frame)
        return frame

    def _check_spacing(self, region: Region, frame: shapely.Geometry) -> None:
        units = region.plane.units
        remedy = f"The spacing is in the unit of the coordinates, which is {units.coordinates}."
        if self.observer is not None:
            reach = self.observer.right * units.metres("distance") / units.metres("coordinates")
            if reach > _MOST_OVERLAP * self.spacing:
                raise InputError(
                    f"A `spacing` of {self.spacing:g} is {reach / self.spacing:,.0f} times less than the "
                    f"truncation distance, so every animal would be passed that often. {remedy}"
                )
        along = getattr(self, "segment_length", None) or getattr(self, "interval", None) or self.spacing
        count = frame.envelope.area / self.spacing / along
        what = f"A `spacing` of {self.spacing:g}, with a segment every {along:g}, gives {count:,.0f} of them"
        if count > _MOST_SEGMENTS:
            raise InputError(f"{what} in each survey, which is too many to simulate. {remedy}")

    def _units(self, region: Region, centres: np.ndarray, transect: np.ndarray) -> pd.DataFrame:
        """Segments with their labels, from their `centres` in the turned frame."""
        labels = {
            "Sample.Label": np.arange(1, len(centres) + 1).astype(str),
            "Transect.Label": (pd.factorize(transect)[0] + 1).astype(str),
            "Region.Label": ONE_STRATUM,
        }
        return region.located(centres @ bearing_axes(self.angle).T).assign(**labels)

    def _along(self, region: Region, pieces: placement.Pieces, length: float | None) -> tuple[Any, Any]:
        start, end, transect = placement.cut(pieces, length or self.spacing)
        back = bearing_axes(self.angle).T
        plane = region.plane
        effort = plane.metres_between(start @ back, end @ back) / plane.units.metres("effort")
        points = start[:, None] + _ALONG[:, None] * (end - start)[:, None]
        segments = self._units(region, (start + end) / 2, transect).assign(Effort=effort)
        return segments, region.located(points.reshape(-1, 2) @ back)


@dataclass(frozen=True, eq=False, kw_only=True)
class Lines(_Generated):
    """Parallel lines from a random start, which cover every place equally.

    Parameters
    ----------
    spacing : float
        The distance between lines, in the unit of the coordinates.
    angle : float
        Their bearing, in degrees clockwise from north.
    segment_length : float, optional
        About how long their segments are. The default is the spacing.
    random : bool
        Place as many lines, each on its own at random.
    observer : Observer or Detection, optional
        The true detection function. Lines and points need one, and plots have none.
    detection : dict, optional
        Options of `densurf.fit_detection` in which the fitted function differs from the true form, such as
        `{"formula": "1"}`.
    multipliers : dict, optional
        True factors on the chance of counting a group, such as `{"availability": 0.5}`. Where one has a CV,
        each survey is analysed with a new log-normal estimate of it.
    conditions : dict, optional
        Covariates of which each transect takes one value at random, such as `{"beaufort": [1, 2, 3]}`.
    variance : str, optional
        The design-based estimator's variance, such as "O2" for systematic lines.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> lines = sim.Lines(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> study = sim.Study({"even": sim.Truth(1.0)}, {"lines": lines}, region=region, replicates=100)
    >>> study.survey(0).survey.segments["Transect.Label"].nunique()
    8
    """

    segment_length: float | None = None
    random: bool = False

    def _place(self, region: Region, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        polygon = self._frame(region)
        place = placement.scattered if self.random else placement.steps
        across = place(polygon.bounds[0], polygon.bounds[2], self.spacing, rng)
        return self._along(region, placement.parallel(polygon, across), self.segment_length)


@dataclass(frozen=True, eq=False, kw_only=True)
class Zigzag(_Generated):
    """Legs to and fro across the region, from a random start.

    They turn on the region's bounding rectangle, so that coverage is even, and are off effort outside it.

    Parameters
    ----------
    spacing : float
        How far each leg advances, in the unit of the coordinates.
    angle : float
        The bearing about which the legs run, in degrees clockwise from north.
    segment_length : float, optional
        About how long their segments are. The default is the spacing.
    observer : Observer or Detection, optional
        The true detection function. Lines and points need one, and plots have none.
    detection : dict, optional
        Options of `densurf.fit_detection` in which the fitted function differs from the true form, such as
        `{"formula": "1"}`.
    multipliers : dict, optional
        True factors on the chance of counting a group, such as `{"availability": 0.5}`. Where one has a CV,
        each survey is analysed with a new log-normal estimate of it.
    conditions : dict, optional
        Covariates of which each transect takes one value at random, such as `{"beaufort": [1, 2, 3]}`.
    variance : str, optional
        The design-based estimator's variance, such as "O2" for systematic lines.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> zigzag = sim.Zigzag(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> sim.Study({"even": sim.Truth(1.0)}, {"zigzag": zigzag}, region=region).survey().survey.transect
    'line'
    """

    segment_length: float | None = None

    def _place(self, region: Region, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self._along(
            region, placement.zigzag(self._frame(region), self.spacing, rng), self.segment_length
        )


@takes_r_values
@dataclass(frozen=True, eq=False, kw_only=True)
class Points(_Generated):
    """Point transects on a square lattice from a random start.

    Parameters
    ----------
    spacing : float
        The distance between points, in the unit of the coordinates.
    angle : float
        The lattice's bearing, in degrees clockwise from north.
    visits : int
        How often each point is surveyed.
    random : bool
        Place the points as densely, but at random.
    observer : Observer or Detection, optional
        The true detection function. Lines and points need one, and plots have none.
    detection : dict, optional
        Options of `densurf.fit_detection` in which the fitted function differs from the true form, such as
        `{"formula": "1"}`.
    multipliers : dict, optional
        True factors on the chance of counting a group, such as `{"availability": 0.5}`. Where one has a CV,
        each survey is analysed with a new log-normal estimate of it.
    conditions : dict, optional
        Covariates of which each transect takes one value at random, such as `{"beaufort": [1, 2, 3]}`.
    variance : str, optional
        The design-based estimator's variance, such as "O2" for systematic lines.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> points = sim.Points(spacing=5, visits=2, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> study = sim.Study({"even": sim.Truth(1.0)}, {"points": points}, region=region)
    >>> len(study.survey().survey.segments)
    64
    """

    visits: int = 1
    random: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self.visits, "visits")

    @property
    def transect(self) -> Transect:
        return "point"

    def _place(self, region: Region, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        polygon = self._frame(region)
        points = placement.lattice(polygon, (self.spacing, self.spacing), rng).reshape(-1, 2)
        if self.random:
            points = rng.uniform(polygon.bounds[:2], polygon.bounds[2:], points.shape)
        points = points[shapely.contains_xy(polygon, points)]
        segments = self._units(region, points, np.arange(len(points))).assign(Effort=float(self.visits))
        return segments, segments


@dataclass(frozen=True, eq=False, kw_only=True)
class Photographs(_Generated):
    """Plots along parallel lines from a random start, in which every animal is seen.

    Parameters
    ----------
    spacing : float
        The distance between lines, in the unit of the coordinates.
    angle : float
        Their bearing, in degrees clockwise from north.
    interval : float
        The distance between plots along a line.
    area : float
        That of each plot, in the unit of area.
    observer : Observer or Detection, optional
        The true detection function. Lines and points need one, and plots have none.
    detection : dict, optional
        Options of `densurf.fit_detection` in which the fitted function differs from the true form, such as
        `{"formula": "1"}`.
    multipliers : dict, optional
        True factors on the chance of counting a group, such as `{"availability": 0.5}`. Where one has a CV,
        each survey is analysed with a new log-normal estimate of it.
    conditions : dict, optional
        Covariates of which each transect takes one value at random, such as `{"beaufort": [1, 2, 3]}`.
    variance : str, optional
        The design-based estimator's variance, such as "O2" for systematic lines.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> photographs = sim.Photographs(spacing=5, interval=2, area=0.5)
    >>> study = sim.Study({"even": sim.Truth(1.0)}, {"photographs": photographs}, region=region)
    >>> len(study.survey().survey.segments)
    160
    """

    interval: float
    area: float

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number(self.area, "area", above=0)

    @property
    def transect(self) -> Transect:
        return "plot"

    def _place(self, region: Region, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        units = region.plane.units
        polygon = self._frame(region)
        room = self.spacing * self.interval * units.metres("coordinates") ** 2 / units.square_metres
        if self.area > room * (1 + 1e-9):
            raise InputError(
                f"Photographs of {self.area:g} {units.area} overlap, since there is one to every {room:g}. "
                "Check the unit of their area, or space them farther apart."
            )
        points = placement.lattice(polygon, (self.spacing, self.interval), rng)
        inside = shapely.contains_xy(polygon, points[..., 0], points[..., 1])
        segments = self._units(region, points[inside], np.nonzero(inside)[0]).assign(area=float(self.area))
        return segments, segments
