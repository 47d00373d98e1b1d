"""Fit each platform's detection function and multipliers."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, get_args

import pandas as pd

from densurf._support.arguments import require_kind, require_number
from densurf._support.errors import InputError, announce, source_of, suggest
from densurf.distance.detection import Detection
from densurf.distance.detection.double_observer import StatedMultipliers, fit_multipliers
from densurf.distance.detection.ranking import choose_detection
from densurf.distance.detection.window import Window
from densurf.distance.platforms.combined import Platforms, about, links_of, named, require_known
from densurf.distance.platforms.fitted import FittedPlatform, rows_on
from densurf.distance.platforms.sightings import counted_sightings, own_sightings, read_distances
from densurf.survey.survey import Survey, Transect
from densurf.tables.columns import as_labels, label_of, quoted
from densurf.tables.findings import Findings
from densurf.tables.source import TableSource

_OF_A_STRIP = {"key", "truncation", "left_truncation"}


@dataclass(frozen=True, eq=False)
class Platform:
    """How one platform searched, for `fit_platforms`.

    Parameters
    ----------
    detection : mapping or Detection, optional
        The keywords of `fit_detection`, with `candidates` to choose among; or a function already fitted.
        `{"key": "uniform", "truncation": w}` is a strip of half-width w, whose sightings need no distances.
        Plots have none.
    multipliers : mapping, optional
        By name, a number, a `Multiplier`, or `{"double_observer": formula}` for one that is to be fitted,
        with any other keyword of `fit_double_observer`.
    distances : table, optional
        The sightings that inform detection, which may include other species' or years'. By default they
        are the survey's own on this platform. A counted sighting with the same `object` takes its
        covariates from here.
    transect : {"line", "point", "plot"}, optional
        By default the survey's. `Effort` is a line's length, a point's visits or a plot's area.

    Examples
    --------
    >>> import densurf
    >>> plane = densurf.Platform({"key": "hazard_rate", "truncation": 0.9}, {"availability": 0.37})
    >>> photographs = densurf.Platform(transect="plot")
    """

    detection: Mapping[str, Any] | Detection | None = None
    multipliers: StatedMultipliers | None = None
    _: KW_ONLY
    distances: TableSource | None = None
    transect: Transect | None = None

    def __post_init__(self) -> None:
        require_kind("detection", self.detection, Mapping | Detection | None)
        require_kind("multipliers", self.multipliers, Mapping | None)
        if self.transect is not None and self.transect not in get_args(Transect):
            advice = suggest(str(self.transect), get_args(Transect))
            raise InputError(f"There is no transect '{self.transect}'. {advice}")


def fit_platforms(
    survey: Survey,
    platforms: Mapping[Any, Platform],
    *,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Platforms:
    """Fit each platform's detection function and multipliers.

    Parameters
    ----------
    survey : Survey
        Read with `platform`, the column that names each segment's.
    platforms : mapping
        A `Platform` for each value of that column.
    columns, encoding, decimal
        As for `read_survey`, for the platforms' tables of `distances`.

    Returns
    -------
    Platforms
        Give them as `detection` to `fit`, `design_based` or `compare`. Any `multipliers` given there act on
        every platform, with one error for all.

    Examples
    --------
    >>> import densurf, pandas as pd
    >>> segments = pd.DataFrame({"Sample.Label": list("abcd"), "Effort": 10, "by": ["boat", "drone"] * 2})
    >>> seen = pd.DataFrame({"Sample.Label": list("aabcdd")})
    >>> survey = densurf.read_survey(segments, seen, platform="by", units="km")
    >>> boat = densurf.Platform({"key": "uniform", "truncation": 0.3})
    >>> drone = densurf.Platform({"key": "uniform", "truncation": 0.1}, {"availability": 0.5})
    >>> platforms = densurf.fit_platforms(survey, {"boat": boat, "drone": drone})
    >>> platforms.covered_area(survey)
    array([6., 2., 6., 2.])
    """
    fitted = fit_platforms_quietly(survey, platforms, columns=columns, encoding=encoding, decimal=decimal)
    announce(fitted.warnings)
    return fitted


def fit_platforms_quietly(survey: Survey, platforms: Mapping[Any, Platform], **reading: Any) -> Platforms:
    """`fit_platforms` without its announcements."""
    require_kind("survey", survey, Survey)
    require_kind("platforms", platforms, Mapping)
    if survey.platform is None:
        raise InputError(
            'The survey does not say which platform each segment is on. Name that column: platform = "...".'
        )
    stated = {label_of(name): platform for name, platform in platforms.items()}
    findings = Findings()
    members = {}
    with findings.gathering():
        require_known(survey.segments, survey.platform, stated)
    for name, platform in stated.items():
        own = Findings()
        with findings.gathering(), named(name):
            require_kind("platform", platform, Platform)
            members[name] = _fitted(survey, survey.platform, name, platform, own, reading)
        findings.warnings.extend(about(name, warning) for warning in own.warnings)
    findings.settle()
    return Platforms(survey.platform, members, links_of(survey), tuple(findings.warnings))


def _fitted(
    survey: Survey, column: str, name: str, stated: Platform, findings: Findings, reading: Mapping[str, Any]
) -> FittedPlatform:
    transect = _checked_transect(survey, column, name, stated)
    window = None if transect == "plot" else _strip(stated.detection)
    if transect == "plot" or window is not None:
        if stated.distances is not None:
            raise InputError("everything that it searched is taken to be seen, so leave out `distances`.")
        multipliers = fit_multipliers(survey, None, stated.multipliers)
        platform = FittedPlatform(name, transect, window, None, multipliers)
    else:
        sightings = _sightings(survey, column, name, stated, findings, reading)
        own = replace(survey, observations=sightings, transect=transect)
        detection, ranking = stated.detection, None
        if not isinstance(detection, Detection):
            detection, ranking, warnings = choose_detection(own, **(detection or {}))
            findings.warnings.extend(warnings)
        detection.check_applies(own)
        multipliers = fit_multipliers(own, detection, stated.multipliers)
        informing = sightings if detection.is_fitted_to(own) else None
        platform = FittedPlatform(
            name, transect, detection.window, detection, multipliers, informing, ranking
        )
        findings.warnings.extend(detection.warnings)
    findings.warnings.extend(warning for each in multipliers.values() for warning in each.warnings)
    if survey.observations is not None and counted_sightings(survey, column, platform, linked=True).empty:
        findings.warnings.append(
            "no sighting is counted on its segments, so they are taken as searched and empty, which lowers "
            "the estimate. If its sightings are missing from the observations, add them."
        )
    return platform


def _checked_transect(survey: Survey, column: str, name: str, stated: Platform) -> Transect:
    segments = survey.segments
    transect = stated.transect or survey.transect
    if rows_on(segments, column, name).size == 0:
        raise InputError(
            f"no segment of {source_of(segments)} is on it: '{column}' has only "
            f"{quoted(as_labels(segments[column]))}. Correct its name, or leave it out."
        )
    if transect == "plot" and stated.detection is not None:
        raise InputError("everything in a plot is taken to be seen, so leave out its `detection`.")
    if transect != "plot" and stated.detection is None:
        raise InputError(
            f"a {transect} platform needs a `detection`, with a `key` and a `truncation`. For a strip in "
            'which everything is seen, give key = "uniform"; for plots, transect = "plot".'
        )
    if survey.transect == "plot" and transect != "plot":
        raise InputError(
            f"its {transect}s need an `Effort` and its units, which a plot survey lacks. Leave "
            "`transect` out of the survey, and give it to each platform that is not on lines."
        )
    return transect


def _strip(detection: Mapping[str, Any] | Detection | None) -> Window | None:
    """The limits of a strip in which everything is seen, if that is what `detection` states."""
    if (
        not isinstance(detection, Mapping)
        or detection.get("key") != "uniform"
        or set(detection) - _OF_A_STRIP
    ):
        return None
    left = detection.get("left_truncation", 0.0)
    right = detection.get("truncation")
    require_number(left, "left_truncation", least=0)
    require_number(right, "truncation", above=left)
    return Window(float(left), float(right), None, None)  # type: ignore[arg-type]


def _sightings(
    survey: Survey, column: str, name: str, stated: Platform, findings: Findings, reading: Mapping[str, Any]
) -> pd.DataFrame | None:
    """The sightings that inform a platform's detection."""
    if stated.distances is not None:
        table = read_distances(stated.distances, survey, name, findings, reading)
        findings.settle()
        return table
    table = None if survey.observations is None else own_sightings(survey, column, name)
    if (table is None or table.empty) and not isinstance(stated.detection, Detection):
        raise InputError(
            "it has no sightings, so no detection function can be fitted to it. Give it `distances` from a "
            "similar survey, or leave out its segments."
        )
    return table
