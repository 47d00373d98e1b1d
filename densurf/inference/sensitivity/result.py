"""A sensitivity analysis, as users get it and as it is stored."""

import math
from dataclasses import asdict, dataclass
from typing import Literal

import pandas as pd

from densurf._support.display import Displayed, printable
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State
from densurf.model.check import Check, checks_state, restore_checks

_OMISSIONS_SHOWN = 3


@dataclass(frozen=True)
class Variant:
    """One refit, of another `kind` of "model" or without some "data".

    `abundance` and `cv` are NaN if it did not converge. `failure` says so, or names its grave checks.
    """

    name: str
    kind: Literal["model", "data"]
    abundance: float = math.nan
    cv: float = math.nan
    failure: str = ""


@dataclass(frozen=True, repr=False)
class SensitivityAnalysis(Displayed):
    """A fit's total beside those of its variants. `densurf.sensitivity` makes one.

    Attributes
    ----------
    abundance, cv : float
        The fit's own.
    low, high : float
        The least and the greatest total, of the fit and of the variants that converged.
    table : DataFrame
        A row a variant, by name: its `kind`, `abundance`, `cv`, `ratio` to the fit's, and any `failure`.
    checks : tuple of Check
        Those of `unsettled`, `influence` and `design_gap` that fail.
    warnings : tuple of str
        The checks as text.
    left_out : tuple of str
        What was not tried, and why.

    Examples
    --------
    >>> analysis = densurf.sensitivity(densurf.example_fit())
    >>> analysis.low <= analysis.abundance <= analysis.high
    True
    >>> section = analysis.summary()
    """

    abundance: float
    cv: float
    variants: tuple[Variant, ...]
    checks: tuple[Check, ...]
    left_out: tuple[str, ...]

    @property
    def low(self) -> float:
        """The least total."""
        return min([self.abundance, *(each.abundance for each in self._converged)])

    @property
    def high(self) -> float:
        """The greatest total."""
        return max([self.abundance, *(each.abundance for each in self._converged)])

    @property
    def warnings(self) -> tuple[str, ...]:
        """The checks as text."""
        return tuple(map(str, self.checks))

    @property
    def table(self) -> pd.DataFrame:
        """A row a variant, by name."""
        columns = ["name", "kind", "abundance", "cv", "failure"]
        table = pd.DataFrame(map(asdict, self.variants), columns=columns).set_index("name")
        table.insert(3, "ratio", table["abundance"] / self.abundance)
        return table

    def notable(self) -> list[Variant]:
        """Every other model, and the few omissions of data that move the total most."""
        omissions = [each for each in self._converged if each.kind == "data"]
        omissions.sort(key=lambda each: -abs(each.abundance - self.abundance))
        return [*(each for each in self.variants if each.kind == "model"), *omissions[:_OMISSIONS_SHOWN]]

    def summary(self) -> State:
        """A model's `sensitivity` in `summary.json`. Its checks stand with the model's others."""
        variants = [
            asdict(each) | {"abundance": number(each.abundance), "cv": number(each.cv)}
            for each in self._converged
        ]
        return {
            "low": number(self.low),
            "high": number(self.high),
            "variants": variants,
            "not_converged": [each.name for each in self.variants if math.isnan(each.abundance)],
            "left_out": list(self.left_out),
        }

    def to_state(self) -> State:
        return asdict(self) | {"checks": checks_state(self.checks)}

    @classmethod
    def from_state(cls, state: State) -> "SensitivityAnalysis":
        variants = tuple(Variant(**each) for each in state["variants"])
        checks = restore_checks(state["checks"])
        return cls(state["abundance"], state["cv"], variants, checks, tuple(state["left_out"]))

    def __repr__(self) -> str:
        rows: list[list[str | float]] = [
            [printable(each.name), each.abundance, each.cv, each.abundance / self.abundance, each.failure]
            for each in self.notable()
        ]
        lines = [
            f"Total {shown(self.abundance)}; from {shown(self.low)} to {shown(self.high)} over "
            f"{len(self.variants):,} variants.",
            *(text_table(["variant", "abundance", "CV", "ratio", ""], rows) if rows else ()),
            *(f"Not tried: {each}" for each in self.left_out),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(line.rstrip() for line in lines)

    @property
    def _converged(self) -> list[Variant]:
        return [each for each in self.variants if math.isfinite(each.abundance)]
