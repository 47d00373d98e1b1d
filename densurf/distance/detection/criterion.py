"""How candidate detection functions are put in order: by AIC, or by QAIC for overdispersed distances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from densurf._support.arguments import require_number
from densurf._support.errors import InputError, suggest
from densurf.distance.detection.model import Detection

CriterionName: TypeAlias = Literal["aic", "qaic"]


class Order(NamedTuple):
    """The candidates' positions from `best` to worst, and the `scores` (candidates,) behind it."""

    best: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True)
class Criterion:
    """QAIC is -2 log L / c + 2 (parameters + 1), for an `overdispersion` c.

    Where c is not given, the choice has the two steps of Howe et al. (2019). Within each key, c is the
    chi-squared over its degrees of freedom of the candidate with the most parameters, and at least 1. The
    keys' winners are then ordered by their own such ratios, since their QAICs are on different scales.
    """

    name: CriterionName = "aic"
    overdispersion: float | None = None

    def __post_init__(self) -> None:
        if self.name not in get_args(CriterionName):
            advice = suggest(str(self.name), get_args(CriterionName))
            raise InputError(f"There is no criterion '{self.name}'. {advice}")
        if self.overdispersion is not None:
            require_number(self.overdispersion, "overdispersion", least=1)
            if self.name != "qaic":
                raise InputError('`overdispersion` goes with criterion = "qaic". Add that, or leave it out.')

    @property
    def needs_ratios(self) -> bool:
        return self.name == "qaic" and self.overdispersion is None

    def order(
        self, candidates: Sequence[Detection], log_likelihoods: np.ndarray, ratios: np.ndarray
    ) -> Order:
        """`ratios` are the chi-squareds over their degrees of freedom. What has no score comes last."""
        parameters = np.array([len(candidate.names) for candidate in candidates])
        if not self.needs_ratios:
            counted = parameters + (self.name == "qaic")
            scores = -2 * log_likelihoods / (self.overdispersion or 1.0) + 2 * counted
            return Order(np.argsort(scores, kind="stable"), scores)
        keys = np.array([candidate.key for candidate in candidates])
        scores = np.full(len(keys), np.nan)
        winners_ratio = np.full(len(keys), np.nan)
        for key in np.unique(keys):
            tested = np.flatnonzero((keys == key) & np.isfinite(ratios + log_likelihoods))
            if tested.size:
                overdispersion = max(ratios[tested[np.argmax(parameters[tested])]], 1.0)
                scores[tested] = -2 * log_likelihoods[tested] / overdispersion + 2 * (parameters[tested] + 1)
                winners_ratio[tested] = ratios[tested[np.argmin(scores[tested])]]
        return Order(np.lexsort((scores, keys, winners_ratio)), scores)
