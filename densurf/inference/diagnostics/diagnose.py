"""The evidence on one fit, as tables."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Integral

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from densurf._support.arguments import takes_r_values
from densurf._support.display import Displayed
from densurf._support.errors import ConvergenceError, InputError
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State
from densurf._support.streams import require_seed, stream
from densurf.inference.diagnostics.levels import Levels, covariates_of
from densurf.inference.diagnostics.residuals import Refitted, Residuals, refitted_simulations
from densurf.inference.diagnostics.statistics import calibrated, check_residuals, statistics
from densurf.model.check import Check, checks_state, restore_checks
from densurf.model.checks.basis_size import basis_table
from densurf.model.checks.scores import normal_scores
from densurf.model.extrapolation import Extrapolation
from densurf.model.fit import Fit
from densurf.model.fit_checks import evidence_of
from densurf.model.fitted import Fitted
from densurf.model.optimum import Optimum
from densurf.model.places import along_transects, points_of, successive
from densurf.model.sources import DataSource
from densurf.survey.segments import transect_codes

_FEWEST = 19
_ENVELOPE_POINTS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Displayed):
    """A fit's residuals and their tests. Make them with `densurf.diagnose`.

    Attributes
    ----------
    residuals : pandas.DataFrame
        A row a segment: `observed`, `fitted`, the `pit` residual, its normal score `quantile`, the signed
        root `deviance`, the `transect`, and the distance `along` it.
    covariates : pandas.DataFrame
        A row a segment, with the model's and the detection function's covariates.
    envelope : pandas.DataFrame
        A row a rank: the `expected` and `observed` PIT, and the band `lower` to `upper` that holds 95% of
        simulations.
    tests : pandas.DataFrame
        A row a test of the residuals: its `statistic`, the value `expected` in simulations, and a `p_value`.
    levels : pandas.DataFrame
        A row for each level, or fifth, of each covariate and of the fitted values: its `segments`, the
        `observed` and `expected` totals, and the 95% range `lower` to `upper` for the observed one.
    bases : pandas.DataFrame
        A row a term: `size`, `edf`, `k_index` and `p_value`.
    extrapolation : pandas.DataFrame or None
        A row a cell, where there is a grid. `sampled` says that some effort lies in it. `ratio` is an
        unsampled cell's abundance over the greatest in any sampled cell. `outside_range`, `excess` and
        `covariate` say whether a covariate is outside its sampled range, by how many such ranges, and which
        is furthest. `outside_combination` marks a cell that is within every range, but unlike any segment.
    deviance_explained : float
        The fit's.
    source : str
        For a joint fit, the source that these tables are of. `by_source` has every source's.
    simulations : int
        How many could be refitted.
    checks : tuple of Check
        The tests that fail at the 1% level with a large departure.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> fit = densurf.example_fit()
    >>> diagnostics = densurf.diagnose(fit, simulations=19)
    >>> list(diagnostics.summary()["tests"])
    ['uniformity', 'dispersion', 'zeros', 'outliers', 'quantile_deviation', 'autocorrelation']
    """

    residuals: pd.DataFrame
    covariates: pd.DataFrame
    envelope: pd.DataFrame
    tests: pd.DataFrame
    levels: pd.DataFrame
    bases: pd.DataFrame
    extrapolation: pd.DataFrame | None
    deviance_explained: float
    simulations: int
    seed: int
    checks: tuple[Check, ...]
    source: str = ""
    others: tuple["Diagnostics", ...] = ()

    @property
    def by_source(self) -> dict[str, "Diagnostics"]:
        """Those of each source alone. A plain fit's one source is "segments"."""
        return {each.source or "segments": each for each in (replace(self, others=()), *self.others)}

    @property
    def warnings(self) -> tuple[str, ...]:
        """The checks of every source, as text."""
        own = (f"{self.source}: {check}" if self.source else str(check) for check in self.checks)
        return (*own, *(warning for each in self.others for warning in each.warnings))

    def summary(self) -> State:
        """A model's `diagnostics` in `summary.json`."""

        if self.source:
            return {name: replace(each, source="").summary() for name, each in self.by_source.items()}

        def by_row(table: pd.DataFrame) -> State:
            return {
                name: {key: number(value) for key, value in row.items()} for name, row in table.iterrows()
            }

        found: State = {"simulations": self.simulations, "seed": self.seed, "tests": by_row(self.tests)}
        if len(self.bases):
            found["bases"] = by_row(self.bases[["k_index", "p_value"]])
        if (cells := self.extrapolation) is not None:
            found["extrapolation"] = {
                "unsampled": int((~cells["sampled"]).sum()),
                "above_one": int((cells["ratio"] > 1).sum()),
                "largest_ratio": number(cells["ratio"].max()),
                **{name: int(cells[name].sum()) for name in ("outside_range", "outside_combination")},
            }
        return {**found, "checks": checks_state(self.checks)}

    def to_state(self) -> State:
        return vars(self) | {
            "checks": checks_state(self.checks),
            "others": [e.to_state() for e in self.others],
        }

    @classmethod
    def from_state(cls, state: State) -> "Diagnostics":
        stored: State = {field.name: state[field.name] for field in fields(cls) if field.name in state}
        stored["checks"] = restore_checks(state["checks"])
        stored["others"] = tuple(map(cls.from_state, state.get("others", ())))
        return cls(**stored)

    def __repr__(self) -> str:
        if self.others:
            return "\n\n".join(map(repr, self.by_source.values()))
        lines = [
            self.source or f"Deviance explained: {shown(100 * self.deviance_explained)}%",
            *text_table(["test", "statistic", "expected", "p"], self.tests.itertuples()),
        ]
        if len(self.bases):
            lines += text_table(["term", "size", "edf", "k-index", "p"], self.bases.itertuples())
        if counts := self.summary().get("extrapolation"):
            lines.append(
                "Cells: {unsampled:,} unsampled, of which {above_one:,} exceed every sampled one; "
                "{outside_range:,} outside a covariate's range, and {outside_combination:,} outside their "
                "combinations".format(**counts)
            )
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


@takes_r_values
def diagnose(fit: Fitted, *, simulations: int = 199, seed: int = 1) -> Diagnostics:
    """Find a fit's residuals and test them, and look at its basis sizes and extrapolation.

    Each test is calibrated by simulating from the fit and refitting its terms.

    Parameters
    ----------
    fit : Fit
        The fit. Of a bootstrap, give its `fit`.
    simulations : int
        How many, from 19. It takes 199 for all the tests to reach p = 0.01.
    seed : int
        It fixes the random draws.

    Returns
    -------
    Diagnostics
        The tables, and the checks that fail.

    Examples
    --------
    >>> diagnostics = densurf.diagnose(densurf.example_fit())
    >>> list(diagnostics.tests), diagnostics.checks
    (['statistic', 'expected', 'p_value'], ())
    """
    if not isinstance(fit, Fitted):
        raise InputError(f"diagnose needs a Fit, not a {type(fit).__name__}. Of a bootstrap, give its `fit`.")
    if not isinstance(simulations, Integral) or simulations < _FEWEST:
        raise InputError(f"`simulations` is {simulations!r}. Give a whole number, {_FEWEST} or more.")
    require_seed(seed)
    with threadpool_limits(1, "blas"):
        return _diagnose(fit, simulations, int(seed))


def _diagnose(fit: Fitted, simulations: int, seed: int) -> Diagnostics:
    rng = stream(seed, 0)
    sources = [_SourceTests(each, fit.optimum, rng) for each in fit.data_sources if each.has_residuals]
    if not sources:
        raise InputError("The model has no Likelihood with weights of 0 or 1, so it has no residuals.")
    for batch in refitted_simulations(fit, simulations, seed):
        for source in sources:
            source.add(batch[source.name])
    if not sources[0].batches:
        raise ConvergenceError("No simulation from the fit could be refitted. See the fit's own warnings.")
    first, *others = (source.diagnostics(seed) for source in sources)
    if not isinstance(fit, Fit):
        return replace(first, others=tuple(others))
    surface = fit.prediction.corrected
    return replace(
        first,
        source="",
        bases=basis_table(evidence_of(fit).terms),
        extrapolation=Extrapolation(fit.problem, surface).table if len(surface) else None,
        deviance_explained=fit.deviance_explained,
    )


class _SourceTests:
    """One source's residuals, in its rows that have weight, and those of its simulations as they come."""

    def __init__(self, source: DataSource, optimum: Optimum, rng: np.random.Generator) -> None:
        self.name = source.name
        self.family = source.family
        self.theta = optimum.theta[source.parameters]
        self.rows = source.weights > 0
        eta = source.predictor(optimum.theta, optimum.latent[None])
        observed = Refitted(source.observed[None], eta, rng.random((1, len(self.rows))))
        self.own = self._residuals(observed)
        self.table = self._table(source.table[self.rows], self._kept(eta)[0])
        self.covariates = covariates_of(source.table[self.rows], source.variables)
        self.levels = Levels.of(self.covariates, self.own.fitted[0])
        self.pairs = np.empty(0)
        if "along" in self.table:
            self.pairs = successive(*(self.table[name].to_numpy() for name in ("transect", "along")))
        count = len(self.table)
        self.ranks = np.linspace(0, count - 1, min(count, _ENVELOPE_POINTS)).round().astype(int)
        self.batches: list[tuple[pd.DataFrame, np.ndarray, np.ndarray]] = []

    def add(self, refitted: Refitted) -> None:
        residuals = self._residuals(refitted)
        ordered = np.sort(residuals.pit)[:, self.ranks]
        self.batches.append((statistics(residuals, self.pairs), ordered, self.levels.ratios(residuals)))

    def diagnostics(self, seed: int) -> Diagnostics:
        own, support = self.own, self.family.support
        simulated, ordered, ratios = zip(*self.batches, strict=True)
        tests = calibrated(statistics(own, self.pairs).iloc[0], pd.concat(simulated))
        lower, upper = np.quantile(np.vstack(ordered), [0.025, 0.975], axis=0)
        expected = (self.ranks + 1) / (len(self.table) + 1)
        envelope = {"expected": expected, "observed": np.sort(own.pit[0])[self.ranks]}
        # The test is of the zeros beyond each data set's own expectation, but a reader wants their number.
        tests.loc["zeros", ["statistic", "expected"]] += own.zero.sum()
        tests = tests.drop("zeros") if support in ("positive", "real") else tests
        levels = self.levels.table(own, np.vstack(ratios))
        return Diagnostics(
            self.table,
            self.covariates,
            pd.DataFrame({**envelope, "lower": lower, "upper": upper}),
            tests,
            levels[:0] if (own.fitted < 0).any() else levels,  # They rest on ratios.
            basis_table([]),
            None,
            math.nan,
            sum(map(len, simulated)),
            seed,
            tuple(check_residuals(self.family, own.observed[0], tests)),
            self.name,
        )

    def _kept(self, values: np.ndarray) -> np.ndarray:
        """From (data sets, parts * rows)."""
        return values[:, np.tile(self.rows, values.shape[1] // len(self.rows))]

    def _residuals(self, refitted: Refitted) -> Residuals:
        return Residuals.of(self.family, self.theta, *map(self._kept, refitted))

    def _table(self, rows: pd.DataFrame, eta: np.ndarray) -> pd.DataFrame:
        observed, fitted, pit = self.own.observed[0], self.own.fitted[0], self.own.pit[0]
        deviance = self.family.deviance(observed, eta, self.theta)
        columns = {
            "observed": observed,
            "fitted": fitted,
            "pit": pit,
            "quantile": normal_scores(pit),
            "deviance": np.sign(observed - fitted) * np.sqrt(np.maximum(deviance, 0)),
        }
        if {"Region.Label", "Transect.Label"} <= set(rows.columns):
            columns["transect"] = transect_codes(rows)
            if (points := points_of(rows)) is not None:
                columns["along"] = along_transects(points, columns["transect"])
        return pd.DataFrame(columns, index=rows.index)
