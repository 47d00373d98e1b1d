"""All of a survey's platforms, which together stand in for one detection function."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from densurf._support.display import Displayed
from densurf._support.errors import ConvergenceError, InputError, rows_of, source_of, suggest
from densurf._support.state import State
from densurf.distance.detection import Detection
from densurf.distance.detection.window import sighting_table
from densurf.distance.platforms.fitted import FittedPlatform, PlatformMultiplier, loadings_on, rows_on
from densurf.distance.platforms.sightings import counted_sightings
from densurf.engine.model import spans
from densurf.survey.survey import Survey
from densurf.tables.columns import as_labels, header_of, label_of, quoted

_Probability: TypeAlias = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Platforms(Displayed):
    """Each platform's detection function and multipliers. Make them with `densurf.fit_platforms`.

    Give them as `detection` wherever one detection function would go. `platforms["ship"]` is one of them,
    with its `detection`, `multipliers`, `aic`, `average_p` and `trackline`. Parameters are each platform's
    in turn, in the order of `names`.

    Attributes
    ----------
    column
        The segments' column that names their platforms.
    members
        Each platform, by name.
    links
        The `object` and `segment` of each sighting of the survey that they were fitted to.
    warnings
        Those of every platform, each beginning with its name.

    Examples
    --------
    >>> segments = pd.DataFrame({"Sample.Label": list("abcd"), "Effort": 10, "by": ["boat", "drone"] * 2})
    >>> seen = pd.DataFrame({"Sample.Label": list("aabcdd")})
    >>> survey = densurf.read_survey(segments, seen, platform="by", units="km")
    >>> strip = densurf.Platform({"key": "uniform", "truncation": 0.3})
    >>> platforms = densurf.fit_platforms(survey, {"boat": strip, "drone": strip})
    >>> list(platforms.members)
    ['boat', 'drone']
    >>> section = platforms.summary()
    """

    column: str
    members: dict[str, FittedPlatform]
    links: pd.DataFrame | None
    warnings: tuple[str, ...] = ()

    def __getitem__(self, name: object) -> FittedPlatform:
        if (label := label_of(name)) not in self.members:
            raise InputError(f"There is no platform '{label}'. {suggest(label, self.members)}")
        return self.members[label]

    @property
    def functions(self) -> dict[str, Detection]:
        """The detection function of each platform that has one."""
        return {name: each.detection for name, each in self.members.items() if each.detection is not None}

    @property
    def multipliers(self) -> dict[str, PlatformMultiplier]:
        """Every platform's multipliers, under names such as "plane: availability"."""
        return {
            f"{platform.name}: {name}": PlatformMultiplier(self.column, platform.name, multiplier)
            for platform in self.members.values()
            for name, multiplier in platform.multipliers.items()
        }

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{owner}: {name}" for owner, each in self.functions.items() for name in each.names)

    @property
    def estimates(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *(function.estimates for function in self.functions.values())])

    @property
    def variables(self) -> tuple[str, ...]:
        needed = [name for function in self.functions.values() for name in function.variables]
        return tuple(dict.fromkeys([self.column, *needed]))

    @property
    def log_likelihood(self) -> float:
        return float(sum(function.log_likelihood for function in self.functions.values()))

    def rows(self, table: pd.DataFrame, name: str) -> np.ndarray:
        """The positions of one platform's rows in a table."""
        return rows_on(table, self.column, name)

    def check_applies(self, survey: Survey) -> None:
        """Refuse a survey with a segment on none of these platforms, or with another unit of distance."""
        require_known(survey.segments, self.column, self.members)
        for name, function in self.functions.items():
            if function.unit != survey.units.distance:
                raise InputError(
                    f"Platform '{name}' was fitted to distances in {function.unit}, and this survey's are in "
                    f"{survey.units.distance}. Fit the platforms again."
                )

    def is_fitted_to(self, survey: Survey) -> bool:
        """Whether the survey's sightings are those that these platforms were fitted with."""
        links = links_of(survey)
        if links is None or self.links is None:
            return links is None and self.links is None
        return np.array_equal(links.to_numpy(object), self.links.to_numpy(object))

    def covered_area(self, survey: Survey) -> np.ndarray:
        """The area searched in each segment: (segments,)."""
        self.check_applies(survey)
        area = np.empty(len(survey.segments))
        for name, platform in self.members.items():
            rows = self.rows(survey.segments, name)
            area[rows] = platform.covered_area(survey)[rows]
        return area

    def counted(self, survey: Survey) -> pd.DataFrame:
        """The sightings that a survey counts: those on a segment, within their platform's truncation."""
        self.check_applies(survey)
        linked = self.is_fitted_to(survey)
        tables = []
        for name, platform in self.members.items():
            with named(name):
                tables.append(counted_sightings(survey, self.column, platform, linked=linked))
        table = pd.concat([each for each in tables if len(each)] or tables[:1]).sort_index(kind="stable")
        table.attrs = sighting_table(survey).attrs
        return table

    def probability(self, table: pd.DataFrame, parameters: np.ndarray | None = None) -> np.ndarray:
        """Each row's p under its platform's function: (rows,), or (batch, rows) for a batch of parameters."""
        parameters = self.estimates if parameters is None else np.asarray(parameters, dtype=float)
        if parameters.ndim not in (1, 2) or parameters.shape[-1] != len(self.names):
            raise InputError(f"Give one column of parameters for each of: {', '.join(self.names)}.")
        require_known(table, self.column, self.members)
        probability = self.probability_of(table)(np.atleast_2d(parameters))
        return probability if parameters.ndim == 2 else probability[0]

    def probability_of(self, table: pd.DataFrame, *, log: bool = False) -> _Probability:
        """`probability` or its log, as a function of parameters (batch, parameters) alone."""
        pieces = []
        columns = spans([len(function.names) for function in self.functions.values()])
        for (name, function), own in zip(self.functions.items(), columns, strict=True):
            if (rows := self.rows(table, name)).size:
                with named(name):
                    pieces.append((rows, own, function.probability_of(table.iloc[rows], log=log)))
        return partial(_probability, len(table), pieces, log=log)

    def loadings(self, table: pd.DataFrame) -> np.ndarray:
        """The change in log p for one SD of each independent error: (rows, errors). NaN if unknown."""
        blocks = [loadings_on(table, self.rows(table, name), each) for name, each in self.functions.items()]
        return np.hstack([np.empty((len(table), 0)), *blocks])

    def draws(self, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        """Parameters from the estimates' sampling distribution, one row for each random stream."""
        return np.hstack([np.empty((len(rngs), 0)), *(each.draws(rngs) for each in self.functions.values())])

    def summary(self) -> dict[str, Any]:
        """The `platforms` section of summary.json."""
        return {name: platform.summary() for name, platform in self.members.items()}

    def __repr__(self) -> str:
        return "\n".join([*map(str, self.members.values()), *(f"Warning: {each}" for each in self.warnings)])

    def to_state(self) -> State:
        return {
            "column": self.column,
            "platforms": [platform.to_state() for platform in self.members.values()],
            "links": self.links,
            "warnings": list(self.warnings),
        }

    @classmethod
    def from_state(cls, state: State) -> "Platforms":
        members = {each["name"]: FittedPlatform.from_state(each) for each in state["platforms"]}
        return cls(state["column"], members, state["links"], tuple(state["warnings"]))


AnyDetection: TypeAlias = Detection | Platforms


def restore_detection(state: State) -> AnyDetection:
    return Platforms.from_state(state) if "platforms" in state else Detection.from_state(state)


def links_of(survey: Survey) -> pd.DataFrame | None:
    return None if survey.observations is None else survey.observations[["object", "segment"]]


def require_known(table: pd.DataFrame, column: str, platforms: Mapping[str, Any]) -> None:
    """Refuse the rows whose platform is none of these."""
    labels = as_labels(table[header_of(table, column, "`platform`")])
    problems = []
    for label in labels[~labels.isin(list(platforms))].fillna("").unique():
        rows = (labels.fillna("") == label).to_numpy()
        problems.append(
            f"{source_of(table)}: the platform '{label}', in {rows_of(table, rows)}, is not described. Give "
            f"it a section, [platforms.{label}], or correct its name. Those described are "
            f"{quoted(platforms)}."
        )
    if problems:
        raise InputError(*problems[:5])


def about(name: str, message: object) -> str:
    return f"Platform '{name}': {message}"


@contextmanager
def named(name: str) -> Iterator[None]:
    """Put a platform's name before each problem raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(*(about(name, problem) for problem in error.problems)) from None
    except ConvergenceError as error:
        raise ConvergenceError(about(name, error)) from None


def _probability(
    count: int, pieces: list[tuple[np.ndarray, slice, _Probability]], parameters: np.ndarray, *, log: bool
) -> np.ndarray:
    probability = np.full((len(parameters), count), 0.0 if log else 1.0)
    for rows, columns, of_platform in pieces:
        probability[:, rows] = of_platform(parameters[:, columns])
    return probability
