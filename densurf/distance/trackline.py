"""A fitted double-observer model, as it predicts detection on the trackline."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
from scipy import special

from densurf._support.reporting import text_table
from densurf._support.state import State
from densurf.distance.detection_covariates import require_covariates
from densurf.tables.formula import Formula


def as_observer(table: pd.DataFrame, observer: int) -> pd.DataFrame:
    """The table with `observer` as a factor at one level."""
    return table.assign(observer=pd.Categorical([str(observer)] * len(table), categories=["1", "2"]))


@dataclass(frozen=True, eq=False)
class Trackline:
    """The logit of an observer's conditional detection probability, fitted to `n` objects or trials."""

    observers: str
    formula: Formula
    estimates: np.ndarray
    covariance: np.ndarray
    log_likelihood: float
    n: int
    duplicates: int

    @property
    def aic(self) -> float:
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(name for name in self.formula.variables if name not in ("distance", "observer"))

    def probability(self, table: pd.DataFrame) -> np.ndarray:
        """Observer 1's chance at distance 0 in a trial; otherwise the chance that either sees it: (rows,)."""
        return self._predict(table)[0]

    def loadings(self, table: pd.DataFrame) -> np.ndarray:
        """The change in log probability for one SD of each of some independent errors: (rows, errors)."""
        variances, directions = np.linalg.eigh(self.covariance)
        return np.asarray(self._predict(table)[1] @ directions * np.sqrt(np.maximum(variances, 0)))

    def __str__(self) -> str:
        rows = zip(self.formula.names, self.estimates, np.sqrt(np.diag(self.covariance)), strict=True)
        title = f"Double observers ({self.observers}): {self.duplicates:,} duplicates in {self.n:,}"
        return "\n".join([f"{title}; AIC {self.aic:.3f}", *text_table(("", "estimate", "se"), rows)])

    def to_state(self) -> State:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "formula": self.formula.to_state()
        }

    @classmethod
    def from_state(cls, state: State) -> "Trackline":
        restored: State = state | {"formula": Formula.from_state(state["formula"])}
        return cls(**restored)

    def _predict(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities, and the gradients of their logarithms (rows, parameters)."""
        require_covariates(table, self.variables, "trackline detection")
        observers = (1,) if self.observers == "trial" else (1, 2)
        designs = np.stack(
            [self.formula.matrix(as_observer(table.assign(distance=0.0), one)) for one in observers]
        )
        logits = designs @ self.estimates
        log_missed = special.log_expit(-logits).sum(axis=0)
        probability = np.maximum(-np.expm1(log_missed), np.finfo(float).tiny)
        slopes = special.expit(logits) * np.exp(log_missed) / probability
        return probability, np.einsum("or,ork->rk", slopes, designs)
