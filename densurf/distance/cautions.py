"""What a user should know about the data behind any estimate, from a model or from the design."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from densurf._support.errors import rows_of, source_of
from densurf._support.reporting import shown
from densurf.distance.detection import Detection
from densurf.distance.factors import Factor, factors_of
from densurf.distance.multipliers import Multiplier, is_of_trackline, multiplier_cautions
from densurf.distance.platforms import AnyDetection, Platforms
from densurf.distance.platforms.combined import about
from densurf.survey.survey import Survey
from densurf.tables.columns import find_column, folded, quoted

# One record carries the total if it has this share of it, which is about the least CV that is then honest.
_DOMINANT_SHARE = 0.25
# Among a few records one is bound to have a large share, so it must also be this many times their mean.
_DOMINANT_RATIO = 10
_FEWEST_RECORDS = 5
_VISITS = {"repeats", "visits"}


def columns_used(detection: AnyDetection | None, multipliers: Mapping[str, Multiplier]) -> list[str]:
    """The columns that the chance of counting an animal depends on."""
    sources: list[AnyDetection | Factor] = [
        *factors_of(detection, multipliers).values(),
        *([] if detection is None else [detection]),
    ]
    return [name for source in sources for name in source.variables]


def data_cautions(
    survey: Survey,
    detection: AnyDetection | None,
    multipliers: Mapping[str, Multiplier],
    covariates: Collection[str] = (),
) -> list[str]:
    """Warnings of what the tables left unclear and the analysis does not settle. Some are refusals.

    covariates: the columns that a model of density uses.
    """
    reading = survey.reading.explained_by([*covariates, *columns_used(detection, multipliers)])
    warnings = reading.divided_by(_visits(survey, factors_of(detection, multipliers))).warnings()
    if not isinstance(detection, Platforms):
        return warnings + _of_multipliers(survey.segments, detection, multipliers)
    for name, platform in detection.members.items():
        segments = survey.segments.iloc[detection.rows(survey.segments, name)]
        own = _of_multipliers(segments, platform.detection, {**multipliers, **platform.multipliers})
        warnings += [about(name, warning) for warning in own]
    return warnings


def _of_multipliers(
    segments: pd.DataFrame, detection: Detection | None, multipliers: Mapping[str, Multiplier]
) -> list[str]:
    warnings = multiplier_cautions(multipliers, segments)
    has_two_observers = detection is not None and detection.window.observers is not None
    if has_two_observers and not any(is_of_trackline(*named) for named in multipliers.items()):
        warnings.append(
            "There are two observers but no multiplier is fitted to them, so the chance of missing an animal "
            "on the trackline is not estimated, and the estimate is too low. Add the multiplier trackline = "
            '{ double_observer = "distance" } to a run file, or in Python multipliers={"trackline": '
            'densurf.fit_double_observer(survey, detection, formula="distance")}.'
        )
    return warnings


def _visits(survey: Survey, multipliers: Mapping[str, Factor]) -> list[float]:
    """The numbers of visits that the multipliers may stand for. A visit with no sighting does not show."""
    visits: list[float] = []
    for name, multiplier in multipliers.items():
        is_of_segments = all(find_column(survey.segments, column) for column in multiplier.variables)
        if survey.reading.doubts and is_of_segments and (largest := multiplier.at(survey.segments).max()) > 1:
            is_named = not _VISITS.isdisjoint(map(folded, (name, *multiplier.variables)))
            visits += range(2, int(largest) + 1) if is_named else [largest]
    return visits


def dominant_record(survey: Survey, table: pd.DataFrame, animals: np.ndarray) -> list[str]:
    """A warning if one row of the counted sightings or hauls has much of all the `animals` (rows,)."""
    others = np.count_nonzero(animals > 0) - 1
    if others < _FEWEST_RECORDS or np.any(animals < 0):
        return []
    row = int(np.argmax(animals))
    largest = animals[row]
    rest = animals.sum() - animals[row]
    if largest < _DOMINANT_SHARE * animals.sum() or largest < _DOMINANT_RATIO * rest / others:
        return []
    where = rows_of(table, np.arange(len(table)) == row)
    if survey.response is None:
        segment = survey.segments["Sample.Label"].iloc[int(table["segment"].iloc[row])]
        record = (
            f"one sighting (object {quoted([table['object'].iloc[row]])} in {where}, on segment "
            f"{quoted([segment])}) has {shown(largest)} animals"
        )
    else:
        record = f"one sample ({where}) has a '{survey.response}' of {shown(largest)}"
    return [
        f"{source_of(table)}: {record}, which is {largest / animals.sum():.0%} of all that was counted. The "
        "estimate rests on how it is treated, and a model may discount it without widening the CV. Check the "
        "record, compare the design-based estimate, and run again without it to see what it does."
    ]
