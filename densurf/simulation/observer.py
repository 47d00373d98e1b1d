"""Who sees what: the true detection function of a simulated survey."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.arguments import require_number
from densurf._support.errors import InputError, rows_of, source_of, suggest
from densurf.distance.detection import Detection
from densurf.distance.multipliers import Multiplier
from densurf.likelihoods.detection.adjustments import Adjustments
from densurf.likelihoods.detection.curve import Curve, Settings
from densurf.likelihoods.detection.keys import KEYS
from densurf.tables.columns import require_columns

_LOGGED = re.compile(r"log\((.+)\)")


@dataclass(frozen=True, kw_only=True)
class Observer:
    """A true detection function. Distances are in the region's unit of distance.

    Parameters
    ----------
    truncation : float
        The furthest distance recorded.
    key : {"half_normal", "hazard_rate", "uniform"}
        The form of the curve.
    scale, shape : float, optional
        A half-normal has a scale, a hazard rate a shape too, and a uniform neither.
    left_truncation : float
        The nearest distance recorded.
    effects : dict, optional
        What each covariate adds to the log of the scale: a slope, as in `{"beaufort": -0.2}` or
        `{"log(size)": 0.3}`, or an amount for each level, as in `{"glare": {"no": 0, "yes": -0.4}}`.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> observer = sim.Observer(truncation=1.2, scale=0.6, effects={"beaufort": -0.1})
    >>> lines = sim.Lines(spacing=5, observer=observer, conditions={"beaufort": [1, 2, 3]})
    """

    truncation: float
    key: str = "half_normal"
    scale: float | None = None
    shape: float | None = None
    left_truncation: float = 0.0
    effects: Mapping[str, float | Mapping[Any, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.key not in KEYS:
            raise InputError(f"There is no detection key '{self.key}'. {suggest(str(self.key), KEYS)}")
        require_number(self.left_truncation, "left_truncation", least=0)
        require_number(self.truncation, "truncation", above=self.left_truncation)
        key = KEYS[self.key]
        for name, used in (("scale", key.has_scale), ("shape", key.has_shape), ("effects", key.has_scale)):
            if not used and getattr(self, name):
                raise InputError(f"The {self.key} key has no `{name}`. Leave it out, or choose another key.")
        if key.has_scale:
            require_number(self.scale, "scale", above=0)
        if key.has_shape:
            require_number(self.shape, "shape", least=1)
        for name, effect in self.effects.items():
            for value in effect.values() if isinstance(effect, Mapping) else [effect]:
                require_number(value, f"effects.{name}")

    @property
    def left(self) -> float:
        return self.left_truncation

    @property
    def right(self) -> float:
        return self.truncation

    def probability_at(self, distances: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """g for each row of a table at that row's own distance: (rows,)."""
        return self._curve(point=False).value(distances, self._settings(table))[0]

    def mean_probability(self, table: pd.DataFrame, *, point: bool) -> np.ndarray:
        """The mean of g over the area searched beside a line or round a `point`: (rows,)."""
        return self._curve(point=point).probability(self._settings(table))[0]

    def _curve(self, *, point: bool) -> Curve:
        return Curve(self.key, Adjustments(), self.left, self.right, point)

    def _settings(self, table: pd.DataFrame) -> Settings:
        log_scale = np.full(len(table), np.log(self.scale or 1.0))
        for name, effect in self.effects.items():
            if isinstance(effect, Mapping):
                # A multiplier knows how a level may be spelled, and refuses one that has no value.
                factors = {level: float(np.exp(value)) for level, value in effect.items()}
                log_scale += np.log(Multiplier(factors, by=name).at(table))
            else:
                log_scale += effect * _covariate(table, name)
        return Settings(log_scale[None], np.full((1, 1), self.shape or 1.0), np.zeros((1, 0)))


def _covariate(table: pd.DataFrame, term: str) -> np.ndarray:
    logged = _LOGGED.fullmatch(term)
    name = logged[1] if logged else term
    values = require_columns(table, [name], "the observer's `effects`", numeric=True)[name].to_numpy(float)
    if logged and (values <= 0).any():
        raise InputError(f"{source_of(table)}: '{name}' has no logarithm in {rows_of(table, values <= 0)}.")
    return np.log(values) if logged else values


def true_form(observer: Observer | Detection) -> dict[str, Any]:
    """The options of `fit_detection` that fit a function of the observer's own form."""
    options: dict[str, Any] = {"key": observer.key, "truncation": observer.right}
    options |= {"left_truncation": observer.left} if observer.left else {}
    if isinstance(observer, Observer):
        terms = [f"factor({n})" if isinstance(e, Mapping) else n for n, e in observer.effects.items()]
        return options | {"formula": " + ".join(terms) or "1"}
    adjustments, bins = observer.likelihood.curve.adjustments, observer.window.bins
    if adjustments.orders:
        options["adjustments"] = {"series": adjustments.series, "orders": list(adjustments.orders)}
    return options | {"formula": observer.formula.text} | ({} if bins is None else {"bins": list(bins)})
