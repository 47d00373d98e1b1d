"""What a reader must be told of a design-based estimate whose survey spans several times."""

from dataclasses import replace

import numpy as np
import pandas as pd

from densurf.distance.design_based.records import DesignBased
from densurf.survey.coverage import time_column
from densurf.survey.survey import Survey
from densurf.tables.columns import find_column, folded, is_numeric, label_of, quoted, require_columns

_POOLED = "The design-based estimate pools all times, each by its effort, as if one survey."
_YEARS = (1950, 2099)
_MEASURES = ("x", "y", "Effort", "area", "Area")


def times_of(survey: Survey, column: str | None) -> tuple[list[str], np.ndarray]:
    """The times in a column, and each segment's position among them."""
    if column is None:
        return [], np.zeros(len(survey.segments), dtype=np.int64)
    values = require_columns(survey.segments, [column], "`time`", factors=[column])[column]
    codes, times = pd.factorize(values, sort=True)
    return [label_of(time) for time in times], codes


def pooled_times(survey: Survey) -> list[str]:
    segments = survey.segments
    name = None if survey.grid is None else time_column(survey.grid, segments)
    others = segments.columns.difference([*_MEASURES, survey.response or ""], sort=False)
    name = name or next((name for name in others if _holds_years(segments[name])), None)
    if name is None or any(find_column(segments, each) == name for each in survey.repeats):
        return []
    if segments.groupby("Region.Label", observed=True)[name].nunique().max() < 2:
        return []
    return [f'{_POOLED} For their mean, give `design_based` time = "{name}".']


def with_times(pooled: DesignBased, by_time: DesignBased) -> DesignBased:
    """A pooled estimate that also holds each time's own."""
    groups = pooled.groups and by_time.groups and replace(pooled.groups, times=by_time.groups.times)
    said = any(warning.startswith(_POOLED) for warning in pooled.warnings)
    warnings = (*pooled.warnings, *([] if said else [_POOLED]), *time_cautions(by_time))
    return replace(pooled, times=by_time.times, groups=groups, warnings=warnings)


def time_cautions(result: DesignBased) -> list[str]:
    """What makes one time's estimate unlike the others'."""
    messages = []
    for name in result.strata:
        own = {time: estimate.strata.get(name) for time, estimate in result.times.items()}
        if missed := [time for time, stratum in own.items() if stratum is None]:
            messages.append(
                f"The stratum '{name}' was not surveyed in {quoted(missed)}. The design-based total then "
                "leaves it out, and cannot be set beside the other times'. Merge it with a neighbour."
            )
        single = [time for time, stratum in own.items() if stratum and stratum.transects == 1]
        if single and result.single_transect is None:
            messages.append(
                f"The stratum '{name}' has a single transect in {quoted(single)}, so the design-based total "
                "then has no CV. Merge it with a neighbour."
            )
    return messages


def _holds_years(column: pd.Series) -> bool:
    """By its name, or else by its values."""
    if column.nunique() < 2:
        return False
    named = folded(column.name) in ("year", "yr", "surveyyear")
    return named or bool(is_numeric(column) and (column.between(*_YEARS) & (column % 1 == 0)).all())
