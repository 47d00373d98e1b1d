"""How the estimates of a joint study compare with its truths."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from densurf._support.display import Displayed
from densurf._support.intervals import Z_95
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State
from densurf.joint.estimates import Quantities
from densurf.joint.refit_results import Refits
from densurf.simulation import measures
from densurf.simulation.result import FORMAT, percent

KEYS = ["design", "model", "quantity"]
SHOWN = {"bias": "bias", "rmse": "RMSE", "coverage": "coverage", "cv": "CV", "failures": "failures"}
"""The measures that are shown as percentages, with their titles."""


@dataclass(frozen=True, eq=False)
class JointSimulation(Displayed):
    """The results of a `JointStudy`.

    Attributes
    ----------
    replicates : DataFrame
        A row for each `design`, `model`, `quantity`, `replicate` and `total`: the `true` value, the
        `estimate` and its `se`, whether the log-normal 95% interval `covered` the truth, that
        distribution's `crps`, and the `map_error`, the RMSE of the log of the quantity over its cells.
    measures : DataFrame
        A row for each design, model and quantity, over its totals: the relative `bias` and `rmse`,
        `coverage`, median `cv`, `crps`, `map_error` and share of `failures`, each with its Monte Carlo
        `_error`.
    sources : DataFrame
        The `rows` of each `source` that each `design` keeps, `of` how many, and whether it is `planned`.
    warnings : tuple of str
        What a reader should know before trusting the measures.

    Examples
    --------
    >>> from densurf import joint
    >>> plots, level = pd.DataFrame({"seen": [4, 6] * 10, "area": 1.0}), joint.Effects("level")
    >>> total = {"animals": joint.Total(joint.exp(level), plots)}
    >>> fit = joint.fit(joint.Likelihood("plots", plots, "seen", level), total)
    >>> result = densurf.simulation.JointStudy(fit, {"now": {}}, replicates=20).run()
    >>> len(result.replicates), result.summary()["replicates"]
    (20, 20)
    """

    replicates: pd.DataFrame
    sources: pd.DataFrame
    title: str
    seed: int
    new_field: bool
    true_values: dict[str, float]

    @property
    def count(self) -> int:
        """The number of data sets."""
        return int(self.replicates["replicate"].nunique())

    @cached_property
    def measures(self) -> pd.DataFrame:
        """How each model did under each design."""
        groups = self.replicates.groupby(KEYS, sort=False)
        return pd.DataFrame({key: _measures(rows) for key, rows in groups}).T.rename_axis(KEYS)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Of fits that gave no estimate."""
        return tuple(
            f"{design}, {model}: {share:.0%} of the totals of '{quantity}' have no estimate or no standard "
            "error, and are left out of the measures. That design may not determine them."
            for (design, model, quantity), share in self.measures["failures"].items()
            if share > 0
        )

    def summary(self) -> State:
        """The contents of `study.json`."""
        return {
            "format": FORMAT,
            "title": self.title,
            "replicates": self.count,
            "seed": self.seed,
            "new_field": self.new_field,
            "true_values": self.true_values,
            "sources": self.sources.to_dict("records"),
            "measures": [
                dict(zip(KEYS, key, strict=True)) | {name: number(value) for name, value in row.items()}
                for key, row in self.measures.iterrows()
            ],
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        rows = (
            [
                ", ".join(key),
                *(percent(row, name) for name in SHOWN),
                shown(row["crps"]),
                shown(row["map_error"]),
            ]
            for key, row in self.measures.iterrows()
        )
        header = [", ".join(KEYS), *(f"{title}, %" for title in SHOWN.values()), "CRPS", "map error"]
        return "\n".join([f"{self.title}: {self.count:,} data sets", *text_table(header, rows)])

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"Warning: {warning}" for warning in self.warnings)])


@np.errstate(all="ignore")
def scores_of(refits: Refits, quantities: Quantities, truths: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row for each replicate and total, from each Total's true cells (replicates, rows)."""
    assert refits.total_errors is not None
    tables = []
    for name, cells in truths.items():
        true, errors = cells @ quantities.shares(name).T, refits.total_errors[name].to_numpy()
        estimate = np.where(np.isfinite(errors), refits.totals[name].to_numpy(), np.nan)
        spread = np.sqrt(np.log1p((errors / estimate) ** 2))
        away = np.log(true / estimate) / spread
        # The CRPS of a log-normal distribution (Baran and Lerch 2015).
        tails = special.ndtr(away - spread) + special.ndtr(spread / 2**0.5) - 1
        crps = true * (2 * special.ndtr(away) - 1) - 2 * estimate * np.exp(spread**2 / 2) * tails
        columns = {
            "replicate": np.arange(len(true))[:, None],
            "total": np.array(list(map(str, quantities.labels[name])), dtype=object),
            "true": true,
            "estimate": estimate,
            "se": errors,
            "covered": np.where(np.isnan(away), np.nan, np.abs(away) <= Z_95),
            "crps": crps,
            "map_error": np.sqrt(np.mean(np.log(refits.cells[name] / cells) ** 2, axis=1))[:, None]
            + 0 * estimate,
        }
        flat = {key: np.broadcast_to(values, true.shape).ravel() for key, values in columns.items()}
        tables.append(pd.DataFrame(flat).assign(quantity=name))
    return pd.concat(tables)


def _measures(rows: pd.DataFrame) -> dict[str, float]:
    clusters, error = rows["replicate"].to_numpy(), (rows["estimate"] / rows["true"] - 1).to_numpy()
    found = {
        "bias": measures.mean(error, clusters),
        "rmse": measures.root_mean_square(error, clusters),
        "coverage": measures.mean(rows["covered"].to_numpy(), clusters),
        "cv": measures.median((rows["se"] / rows["estimate"]).to_numpy(), clusters),
        "crps": measures.mean(rows["crps"].to_numpy(), clusters),
        "map_error": measures.mean(rows["map_error"].to_numpy(), clusters),
        "failures": measures.mean(np.isnan(error) * 1.0, clusters),
    }
    values = {name: each.value for name, each in found.items()}
    return values | {f"{name}_error": each.error for name, each in found.items()}
