"""A fitted double-observer model, as it predicts detection on the trackline or over the whole strip."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
from scipy import special

from densurf._support.reporting import text_table
from densurf._support.state import State
from densurf.distance.detection_covariates import require_covariates
from densurf.tables.formula import Formula

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
"""These integrate to six digits a logistic curve that falls by 40 logits across the strip."""


def as_observer(table: pd.DataFrame, observer: int) -> pd.DataFrame:
    """The table with `observer` as a factor at one level."""
    return table.assign(observer=pd.Categorical([str(observer)] * len(table), categories=["1", "2"]))


@dataclass(frozen=True, eq=False)
class Trackline:
    """The logit of an observer's conditional detection probability, fitted to `n` objects or trials.

    Under full independence it is the detection function too, and is averaged over the distances `span`,
    beside a line or, if `radial`, round a point. Under point independence it is read at distance 0.
    """

    observers: str
    formula: Formula
    estimates: np.ndarray
    covariance: np.ndarray
    log_likelihood: float
    n: int
    duplicates: int
    span: tuple[float, float] | None = None
    radial: bool = False

    @property
    def aic(self) -> float:
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(name for name in self.formula.variables if name not in ("distance", "observer"))

    def probability(self, table: pd.DataFrame) -> np.ndarray:
        """That of observer 1 in a trial, and otherwise that either sees an object: (rows,)."""
        return self._predict(table)[0]

    def loadings(self, table: pd.DataFrame) -> np.ndarray:
        """The change in log probability for one SD of each of some independent errors: (rows, errors)."""
        variances, directions = np.linalg.eigh(self.covariance)
        return np.asarray(self._predict(table)[1] @ directions * np.sqrt(np.maximum(variances, 0)))

    def __str__(self) -> str:
        rows = zip(self.formula.names, self.estimates, np.sqrt(np.diag(self.covariance)), strict=True)
        design = self.observers if self.span is None else f"{self.observers}, full independence"
        title = f"Double observers ({design}): {self.duplicates:,} duplicates in {self.n:,}"
        return "\n".join([f"{title}; AIC {self.aic:.3f}", *text_table(("", "estimate", "se"), rows)])

    def to_state(self) -> State:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "formula": self.formula.to_state()
        }

    @classmethod
    def from_state(cls, state: State) -> "Trackline":
        span = None if state.get("span") is None else tuple(map(float, state["span"]))
        restored: State = state | {"formula": Formula.from_state(state["formula"]), "span": span}
        return cls(**restored)

    def between(
        self, table: pd.DataFrame, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean probability between each row's limits, and its gradient (rows, parameters)."""
        mean = np.zeros(len(table))
        gradient = np.zeros((len(table), len(self.estimates)))
        for node, weight in zip(_NODES, _WEIGHTS / 2, strict=True):
            distances = lower + (upper - lower) * (node + 1) / 2
            share = np.full(len(table), weight)
            if self.radial:
                share *= np.divide(2 * distances, lower + upper, out=np.ones(len(table)), where=upper > 0)
            probability, at_node = self.at(table, distances)
            mean += share * probability
            gradient += share[:, None] * at_node
        return mean, gradient

    def at(self, table: pd.DataFrame, distances: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The probability at each row's distance, and its gradient (rows, parameters)."""
        observers = (1,) if self.observers == "trial" else (1, 2)
        placed = table.assign(distance=distances)
        designs = np.stack([self.formula.matrix(as_observer(placed, observer)) for observer in observers])
        logits = designs @ self.estimates
        log_missed = special.log_expit(-logits).sum(axis=0)
        by_logit = special.expit(logits) * np.exp(log_missed)
        return -np.expm1(log_missed), np.einsum("or,ork->rk", by_logit, designs)

    def _predict(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities, and the gradients of their logarithms (rows, parameters)."""
        require_covariates(table, self.variables, "trackline detection")
        if self.span is None:
            probability, gradient = self.at(table, 0.0)
        else:
            probability, gradient = self.between(table, *(np.full(len(table), end) for end in self.span))
        probability = np.maximum(probability, np.finfo(float).tiny)
        return probability, gradient / probability[:, None]
