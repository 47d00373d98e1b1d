"""The recommended estimate, as users get it and as it is stored."""

import math
from dataclasses import asdict, dataclass, field

import pandas as pd

from densurf._support.display import Displayed, printable
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State
from densurf.model.check import Check, checks_state, restore_checks


@dataclass(frozen=True)
class RecommendedTotal:
    """One total of a `Recommended`.

    Attributes
    ----------
    abundance : float
        The estimate.
    cv : float
        Its coefficient of variation, from all sources.
    interval : tuple of float
        The 95% interval. It is wider above than a log-normal one with this CV.
    components : dict
        The CV that each independent source adds.

    Examples
    --------
    >>> print(densurf.RecommendedTotal(1200.0, 0.2, (810.0, 1850.0), {"sampling": 0.2}))
    1,200 (CV 0.2; 95% interval 810 to 1,850)
    """

    abundance: float = math.nan
    cv: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    components: dict[str, float] = field(default_factory=dict)

    def summary(self) -> State:
        """The total as it stands in `summary.json`."""
        interval = [number(end) for end in self.interval]
        return {
            "abundance": number(self.abundance),
            "cv": number(self.cv),
            "interval": None if None in interval else interval,
            "cv_components": {source: number(cv) for source, cv in self.components.items()},
        }

    def __str__(self) -> str:
        low, high = self.interval
        return f"{shown(self.abundance)} (CV {shown(self.cv)}; 95% interval {shown(low)} to {shown(high)})"


@dataclass(frozen=True, repr=False)
class Recommended(Displayed):
    """The estimate to report. `densurf.recommended` makes one.

    Attributes
    ----------
    total : RecommendedTotal
        That of the whole grid, which with several times is the mean over them.
    abundance, cv, interval
        Those of `total`. All are NaN where the estimate is withheld.
    table : pandas.DataFrame
        A row for the whole, each region and each time, with `abundance`, `cv`, `lower` and `upper`.
    withheld : bool
        Whether no number can be defended.
    grave : bool
        Whether the number is withheld, or should not be reported without its warnings.
    warnings : tuple of str
        The checks as text, the gravest first.
    method : str
        How it was made, in a few sentences.
    regions, times : dict of RecommendedTotal
        By label. The regions add up to the whole.
    checks : tuple of Check
        What a reader must know. `warnings` has them as text.
    counted : str
        "animals", "groups", or the name of the segments' column that was summed.

    Examples
    --------
    >>> fit = densurf.example_fit()
    >>> estimate = densurf.recommended(fit)
    >>> estimate.withheld, estimate.summary()["abundance"] == estimate.abundance
    (False, True)
    """

    total: RecommendedTotal = field(default_factory=RecommendedTotal)
    method: str = ""
    regions: dict[str, RecommendedTotal] = field(default_factory=dict)
    times: dict[str, RecommendedTotal] = field(default_factory=dict)
    checks: tuple[Check, ...] = ()
    counted: str = "animals"

    @property
    def abundance(self) -> float:
        """The estimate for the whole grid."""
        return self.total.abundance

    @property
    def cv(self) -> float:
        """Its coefficient of variation, from all sources."""
        return self.total.cv

    @property
    def interval(self) -> tuple[float, float]:
        """Its 95% interval."""
        return self.total.interval

    @property
    def withheld(self) -> bool:
        """Whether no number can be defended. `warnings` says why."""
        return math.isnan(self.abundance)

    @property
    def grave(self) -> bool:
        """Whether the number is withheld, or should not be reported without its warnings."""
        return any(check.grave for check in self.checks)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The checks as text, the gravest first."""
        ordered = sorted(self.checks, key=lambda check: not check.grave)
        return tuple(f"Grave: {check}" if check.grave else str(check) for check in ordered)

    @property
    def table(self) -> pd.DataFrame:
        """A row for the whole, each region and each time, with `abundance`, `cv`, `lower` and `upper`."""
        totals: list[tuple[str | None, str | None, RecommendedTotal]] = [(None, None, self.total)]
        totals += [(region, None, total) for region, total in self.regions.items()]
        totals += [(None, time, total) for time, total in self.times.items()]
        rows = [(region, time, each.abundance, each.cv, *each.interval) for region, time, each in totals]
        return pd.DataFrame(rows, columns=["region", "time", "abundance", "cv", "lower", "upper"])

    def summary(self) -> State | None:
        """The section of `summary.json`, which is None where the estimate is withheld."""
        if self.withheld:
            return None
        return {
            **self.total.summary(),
            "method": self.method,
            "counted": self.counted,
            "regions": {region: total.summary() for region, total in self.regions.items()},
            "times": {time: total.summary() for time, total in self.times.items()},
            "checks": checks_state(self.checks),
        }

    def to_state(self) -> State:
        """Labels are in lists, since they may hold any character."""
        return {
            "total": asdict(self.total),
            "method": self.method,
            "regions": [{"label": label, "total": asdict(each)} for label, each in self.regions.items()],
            "times": [{"label": label, "total": asdict(each)} for label, each in self.times.items()],
            "checks": checks_state(self.checks),
            "counted": self.counted,
        }

    @classmethod
    def from_state(cls, state: State) -> "Recommended":
        """The estimate that `to_state` stored."""

        def total(stored: State) -> RecommendedTotal:
            low, high = stored["interval"]
            return RecommendedTotal(stored["abundance"], stored["cv"], (low, high), stored["components"])

        regions = {each["label"]: total(each["total"]) for each in state["regions"]}
        times = {each["label"]: total(each["total"]) for each in state["times"]}
        checks = restore_checks(state["checks"])
        return cls(total(state["total"]), state["method"], regions, times, checks, state["counted"])

    def lines(self) -> list[str]:
        """The estimate, its parts and its method, as they lead a run's output."""
        if self.withheld:
            return ["Recommended estimate: withheld. See the warnings."]
        counted = "" if self.counted == "animals" else f" of {printable(self.counted)}"
        mean = f", as a mean over {len(self.times)} times" if len(self.times) > 1 else ""
        lines = [f"Recommended estimate{counted}{mean}: {self.total}"]
        if self.grave:
            lines.append("It has a grave warning. Do not report it without that.")
        for name, totals in (("region", self.regions), ("time", self.times)):
            rows = [
                [
                    printable(label),
                    shown(each.abundance),
                    shown(each.cv),
                    " to ".join(map(shown, each.interval)),
                ]
                for label, each in totals.items()
            ]
            if len(rows) > 1:
                lines += text_table([name, "abundance", "CV", "95% interval"], rows)
        return [*lines, printable(self.method)]

    def __repr__(self) -> str:
        return "\n".join([*self.lines(), *(f"Warning: {warning}" for warning in self.warnings)])
