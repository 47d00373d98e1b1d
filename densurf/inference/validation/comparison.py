"""The result of a cross-validation."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from densurf._support.display import Displayed, printable
from densurf._support.reporting import number, text_table
from densurf._support.state import State
from densurf._support.streams import stream
from densurf.inference.predictive.groups import Groups
from densurf.inference.validation.contrasts import resampled_means, stacking_weights
from densurf.inference.validation.folds import Folds
from densurf.inference.validation.scores import pit_histogram
from densurf.survey.survey import Survey

LEVELS = ("segments", "totals")
SCORES = ("crps", "log_score")
_COVERAGES = (50, 90)


@dataclass(frozen=True, eq=False)
class Comparison(Displayed):
    """Models' predictions of what was held out, and their scores. Make one with `densurf.compare`.

    Attributes
    ----------
    scores : pandas.DataFrame
        A row for each model: its mean `crps`, `log_score`, `coverage_50` and `coverage_90` over segments; the
        same over totals, beginning `total_`; its `seconds` and its `weight`. Lower scores are better.
    differences : pandas.DataFrame
        For each `level`, `score` and pair of models, the `difference` of `first` less `second`, with a 95%
        interval `lower` to `upper` from paired resamples.
    weights : dict
        The mixture of the models with the best log score (stacking), for `densurf.ensemble`. A model that
        failed has 0.
    pit : pandas.DataFrame
        The share of PIT values in each tenth, by level and model. It is 0.1 throughout when calibrated.
    segments, totals : pandas.DataFrame
        A row for each `model` and each segment or group, with its `label`, `fold` and `observed` value; the
        predicted `mean`, `median`, `lower_50`, `upper_50`, `lower_90` and `upper_90`; `pit_lower` and
        `pit_upper`, the chances of less and of no more; and its `crps` and `log_score`.
    folds : Folds
        Their `count`, and their `description` in words.
    seconds : dict
        The time that each model's fits and draws took, summed over threads.
    failures : dict
        Why a model has no scores.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> models = {"flat": densurf.Model(), "depth": densurf.Model(formula="depth")}
    >>> comparison = densurf.compare(survey, models, detection=detection, by="transect", folds=2, draws=200)
    >>> list(comparison.scores.index), comparison.summary()["folds"]["count"]
    (['flat', 'depth'], 2)
    """

    survey: Survey
    folds: Folds
    segments: pd.DataFrame
    totals: pd.DataFrame
    seconds: dict[str, float]
    failures: dict[str, str]
    notes: tuple[str, ...]
    draws: int
    seed: int

    @property
    def models(self) -> list[str]:
        """Those that have scores."""
        return list(self.seconds)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*(f"{name}: {reason}" for name, reason in self.failures.items()), *self.notes)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each model: its means over segments, the same over totals, its time and its weight."""
        parts = [self._means("segments"), self._means("totals").add_prefix("total_")]
        return pd.concat(parts, axis=1).assign(
            seconds=pd.Series(self.seconds), weight=pd.Series(self.weights)
        )

    @cached_property
    def weights(self) -> dict[str, float]:
        """The stacking weights, for `densurf.ensemble`. A model that failed has none."""
        weights = stacking_weights(self._wide("segments", "log_score")).tolist()
        return dict(zip(self.models, weights, strict=True)) | dict.fromkeys(self.failures, 0.0)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """For each `level`, `score` and pair, `first` less `second`, with its 95% bootstrap interval."""
        groups = self.folds.groups
        rows = []
        each = {"segments": self.folds.units, "totals": Groups(np.arange(len(groups.labels)), groups.labels)}
        for level, units in each.items():
            for score in SCORES:
                values = self._wide(level, score)
                means = values.mean(axis=0)
                resampled = resampled_means(values, units, stream(self.seed, 2))
                for (i, first), (j, second) in combinations(enumerate(self.models), 2):
                    ends = np.quantile(resampled[:, i] - resampled[:, j], [0.025, 0.975])
                    rows.append((level, score, first, second, means[i] - means[j], *ends))
        return pd.DataFrame(
            rows, columns=["level", "score", "first", "second", "difference", "lower", "upper"]
        )

    @cached_property
    def pit(self) -> pd.DataFrame:
        """The share of PIT values in each tenth, by level and model. It is 0.1 throughout when calibrated."""
        shares = {}
        for level in LEVELS:
            lower, upper = self._wide(level, "pit_lower").T, self._wide(level, "pit_upper").T
            for name, below, upto in zip(self.models, lower, upper, strict=True):
                shares[level, name] = pit_histogram(below, upto)
        return pd.DataFrame(shares).T.rename_axis(["level", "model"])

    def summary(self) -> State:
        """The content of `scores.json`."""

        def of(level: str, name: str) -> State:
            means = {key: number(value) for key, value in self._means(level).loc[name].items()}
            return means | {"pit": self.pit.loc[level, name].tolist()}

        models = {
            name: of("segments", name) | {"totals": of("totals", name), "seconds": self.seconds[name]}
            for name in self.models
        }
        folds = self.folds
        return {
            "format": 1,
            "folds": {"count": folds.count, "description": folds.description},
            "segments": len(folds.scored),
            "totals": len(folds.groups.labels),
            "draws": self.draws,
            "seed": self.seed,
            "models": models,
            "differences": self.differences.to_dict("records"),
            "weights": self.weights,
            "failures": self.failures,
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        header = ["model", "CRPS", "log score", "in 50%", "in 90%"]
        lines = [f"{printable(self.folds.description)}. Lower scores are better."]
        for level, extra in (("segments", ["weight", "seconds"]), ("totals", [])):
            table = self._means(level).join(self.scores[extra].round(3))
            rows = [[printable(name), *row] for name, row in table.iterrows()]
            lines += [f"Means over {level}", *text_table(header + extra, rows)]
        return "\n".join([*lines, *(f"Warning: {printable(warning)}" for warning in self.warnings)])

    def _wide(self, level: str, column: str) -> np.ndarray:
        """(segments or totals, models)."""
        return np.asarray(getattr(self, level)[column].to_numpy(float).reshape(len(self.models), -1).T)

    def _means(self, level: str) -> pd.DataFrame:
        columns = {score: self._wide(level, score) for score in SCORES}
        observed = self._wide(level, "observed")
        for share in _COVERAGES:
            lower, upper = (self._wide(level, f"{end}_{share}") for end in ("lower", "upper"))
            columns[f"coverage_{share}"] = (lower <= observed) & (observed <= upper)
        means = {name: values.mean(axis=0) for name, values in columns.items()}
        return pd.DataFrame(means, index=pd.Index(self.models, name="model"))
