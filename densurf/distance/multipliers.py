"""Factors on the chance of counting an animal: availability, trackline detection and cue rates.

expected count = density * covered area * p * the product of the multipliers
"""

import math
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError, listed, rows_of, source_of
from densurf._support.reporting import shown, text_table
from densurf._support.state import State
from densurf.distance.trackline import Trackline
from densurf.tables.columns import find_column, folded, is_numeric, label_of, require_columns

ByLevel: TypeAlias = Mapping[Any, float]

_OF_TRACKLINE = ("trackline", "g0", "g(0)", "perception")
_CHANCES = ("availability", *_OF_TRACKLINE)
FACTOR_COLUMNS = ("Sample.Fraction", "Cue.rate", "Defecation.rate", "Decay.rate", "multiplier", "repeats")
"""The columns in which Distance's files hold multipliers."""


@dataclass(frozen=True, eq=False)
class Multiplier:
    """A factor on the expected count, such as availability, with its CV. Abundance is divided by it.

    `fit_double_observer` gives one with a `model`, whose `value` and `cv` are averages over its survey.

    Parameters
    ----------
    value : float or dict, optional
        One value everywhere, or one for each level of `by`. A cue rate is the cues that one animal gives in a
        unit of effort, and may exceed 1.
    cv : float or dict
        One error that all rows share, or one for each level, estimated independently.
    by : str, optional
        The column whose levels have their own values.
    column : str, optional
        In place of `value`, the column that holds each segment's own.
    degrees_of_freedom : float
        Those of the CV, for the Satterthwaite interval of a design-based estimate.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> multipliers = {
    ...     "availability": densurf.Multiplier(0.5, cv=0.1),
    ...     "trackline": densurf.Multiplier({"west": 0.9, "east": 0.7}, cv=0.05, by="side"),
    ... }
    >>> round(densurf.design_based(survey, detection, multipliers=multipliers).total.cv_multipliers, 2)
    0.11
    """

    value: float | ByLevel | None = None
    cv: float | ByLevel = 0.0
    _: KW_ONLY
    by: str | None = None
    column: str | None = None
    degrees_of_freedom: float = math.inf
    model: Trackline | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if (self.value is None) == (self.column is None):
            raise InputError(
                "A multiplier needs either a `value` or a `column` of the segments, and not both."
            )
        if isinstance(self.value, Mapping) != (self.by is not None):
            raise InputError(
                "A multiplier that varies needs both a column and a value for each of its levels, such as "
                'by = "beaufort" and value = { 1 = 0.9, 2 = 0.7 }.'
            )
        if isinstance(self.cv, Mapping) and set(_by_level(self.cv)) != set(_by_level(self.value)):
            raise InputError(
                "A multiplier's `cv` must be one number, or have the same levels as its `value`."
            )
        for value in () if self.value is None else _by_level(self.value).values():
            if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"A multiplier's value must be a number above 0, and one is {value!r}.")
        for cv in _by_level(self.cv).values():
            if not (isinstance(cv, Real) and 0 <= float(cv) < math.inf):
                raise InputError(f"A multiplier's cv must be a number of at least 0, and one is {cv!r}.")
        if not self.degrees_of_freedom > 0:
            raise InputError(
                f"A multiplier's degrees_of_freedom must be above 0, not {self.degrees_of_freedom}."
            )

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that a table needs for `at`."""
        if self.model is not None:
            return self.model.variables
        return tuple(name for name in (self.by, self.column) if name is not None)

    def at(self, table: pd.DataFrame) -> np.ndarray:
        """The value for each row: (rows,)."""
        if len(table) == 0:
            return np.zeros(0)
        if self.model is not None:
            return self.model.probability(table)
        if self.column is not None:
            column = require_columns(table, [self.column], "a multiplier", numeric=True)[self.column]
            values = column.to_numpy(float)
            wrong = values <= 0
            if wrong.any():
                raise InputError(
                    f"{source_of(table)}: the multiplier in column '{self.column}' is not above 0 in "
                    f"{rows_of(table, wrong)}. Correct it, or leave out segments in which nothing could be "
                    "seen."
                )
            return values
        return np.array(list(_by_level(self.value).values()), dtype=float)[self._levels(table)]

    def loadings(self, table: pd.DataFrame) -> np.ndarray:
        """The change in the log value for one SD of each of some independent errors: (rows, errors)."""
        if self.model is not None:
            return self.model.loadings(table)
        if not isinstance(self.cv, Mapping):
            return np.full((len(table), 1), float(self.cv))
        cvs = _by_level(self.cv)
        return np.diag([float(cvs[level]) for level in _by_level(self.value)])[self._levels(table)]

    def cv_of_total(self, table: pd.DataFrame, shares: np.ndarray) -> float:
        """The CV that this adds to a total, given each row's share (rows,) of that total."""
        return float(np.linalg.norm(shares @ self.loadings(table)))

    def summary(self) -> dict[str, Any]:
        """Its part of summary.json."""
        stated = {key: getattr(self, key) for key in ("value", "cv", "by", "column")}
        return {key: value for key, value in stated.items() if value is not None}

    def __str__(self) -> str:
        if isinstance(self.value, Mapping):
            return "\n".join(text_table((str(self.by), "multiplier", "cv"), level_rows(self)))
        value = f"column '{self.column}'" if self.value is None else shown(self.value)
        lines = [
            f"Multiplier {value}, CV {shown(_by_level(self.cv)[''])}",
            *([str(self.model)] if self.model else []),
        ]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def to_state(self) -> State:
        def plain(given: float | ByLevel | None) -> Any:
            # A level may be any text, which an HDF5 name may not.
            return [list(pair) for pair in _by_level(given).items()] if isinstance(given, Mapping) else given

        return {
            "value": plain(self.value),
            "cv": plain(self.cv),
            "by": self.by,
            "column": self.column,
            "degrees_of_freedom": self.degrees_of_freedom,
            "model": None if self.model is None else self.model.to_state(),
            "warnings": list(self.warnings),
        }

    @classmethod
    def from_state(cls, state: State) -> "Multiplier":
        levels = {name: dict(state[name]) for name in ("value", "cv") if isinstance(state[name], list)}
        model = None if state["model"] is None else Trackline.from_state(state["model"])
        restored: State = state | levels | {"model": model, "warnings": tuple(state["warnings"])}
        return cls(**restored)

    def _levels(self, table: pd.DataFrame) -> np.ndarray:
        """The position of each row's level among the values."""
        if self.by is None:
            return np.zeros(len(table), dtype=np.int64)
        known = {level: position for position, level in enumerate(_by_level(self.value))}
        codes, found = pd.factorize(
            require_columns(table, [self.by], "a multiplier", factors=[self.by])[self.by]
        )
        positions = np.array([known.get(_level(value), -1) for value in found], dtype=np.int64)
        if np.any(positions < 0):
            absent = [f"'{_level(value)}'" for value, at in zip(found, positions, strict=True) if at < 0]
            raise InputError(
                f"{source_of(table)}: the multiplier has no value for {self.by} = {listed(absent)}, in "
                f"{rows_of(table, positions[codes] < 0)}. It has values for {listed(list(known))}: add the "
                "rest."
            )
        return positions[codes]


Multipliers: TypeAlias = Mapping[str, Multiplier | float]


def as_multipliers(multipliers: Multipliers | None) -> dict[str, Multiplier]:
    """The multipliers by name, with a bare number as one that is known exactly."""
    require_kind("multipliers", multipliers, Mapping | None)
    return {
        name: given if isinstance(given, Multiplier) else Multiplier(given)
        for name, given in (multipliers or {}).items()
    }


def combined(multipliers: Multipliers | None, table: pd.DataFrame) -> np.ndarray:
    """The product of the multipliers for each row: (rows,)."""
    values = [multiplier.at(table) for multiplier in as_multipliers(multipliers).values()]
    return np.prod([np.ones(len(table)), *values], axis=0)


def level_rows(multiplier: Multiplier) -> list[tuple[str, float, float]]:
    """Each level of a multiplier that has a `by`, with its value and its CV."""
    values, cvs = _by_level(multiplier.value), _by_level(multiplier.cv)
    return [(level, value, cvs[level] if level in cvs else cvs[""]) for level, value in values.items()]


def is_of_trackline(name: str, multiplier: Multiplier) -> bool:
    """Whether a multiplier is the chance of seeing an animal at distance 0, fitted or known."""
    return multiplier.model is not None or folded(name) in _OF_TRACKLINE


def holds_factors(table: pd.DataFrame, name: str) -> bool:
    """Whether a table has a column of that name with anything to divide by. Distance leaves unused ones 0."""
    header = find_column(table, name)
    return header is not None and is_numeric(table[header]) and bool((table[header] > 0).any())


def multiplier_cautions(multipliers: Mapping[str, Multiplier], segments: pd.DataFrame) -> list[str]:
    """Warnings of a chance that is above 1, and of a column of factors whose values no multiplier has."""
    given = multipliers.values()
    warnings = []
    for name, each in multipliers.items():
        largest = max(value or 0 for value in _by_level(each.value).values())
        if folded(name) in _CHANCES and largest > 1:
            warnings.append(
                f"The multiplier '{name}' is {largest:g}, which is above 1, and abundance is divided by it. "
                "If that is a correction factor, give its inverse; if a percentage, give it as a proportion."
            )
    for name in filter(None, (find_column(segments, each) for each in FACTOR_COLUMNS)):
        if not holds_factors(segments, name):
            continue
        known = segments[segments[name].notna()]
        usable = [each for each in given if all(find_column(known, own) for own in each.variables)]
        applied = [np.ones(len(known)), *(each.at(known) for each in usable)]
        if not any(np.allclose(known[name], values, rtol=0.01) for values in applied):
            warnings.append(
                f"{source_of(segments)}: no multiplier has the values of the column '{name}', so the "
                "estimate ignores it. To divide abundance by it, add the multiplier "
                f'{{ column = "{name}" }}, with its cv if it has one.'
            )
    return warnings


def _level(value: Any) -> str:
    """One spelling for a level, so that the key "2" of a run file matches the number 2.0 in a column."""
    text = label_of(value).strip()
    if text.upper() in ("TRUE", "FALSE"):
        return text.upper()
    return text.rstrip("0").rstrip(".") if re.fullmatch(r"-?\d+\.0+", text) else text


def _by_level(given: float | ByLevel | None) -> dict[str, Any]:
    return (
        {_level(level): value for level, value in given.items()}
        if isinstance(given, Mapping)
        else {"": given}
    )
