"""The evidence on one fit, as tables."""

from dataclasses import dataclass, fields
from numbers import Integral

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from densurf._support.arguments import takes_r_values
from densurf._support.display import Displayed
from densurf._support.errors import ConvergenceError, InputError
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State
from densurf._support.streams import require_seed
from densurf.inference.diagnostics.levels import Levels, covariates_of
from densurf.inference.diagnostics.residuals import Residuals, observed_residuals, simulated_residuals
from densurf.inference.diagnostics.statistics import calibrated, check_residuals, statistics
from densurf.model.check import Check, checks_state, restore_checks
from densurf.model.checks.basis_size import basis_table
from densurf.model.checks.scores import normal_scores
from densurf.model.extrapolation import Extrapolation
from densurf.model.fit import Fit
from densurf.model.fit_checks import evidence_of
from densurf.model.places import along_transects, points_of, successive, transect_codes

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

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self.checks))

    def summary(self) -> State:
        """A model's `diagnostics` in `summary.json`."""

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
        return {**vars(self), "checks": checks_state(self.checks)}

    @classmethod
    def from_state(cls, state: State) -> "Diagnostics":
        tables = {field.name: state[field.name] for field in fields(cls) if field.name != "checks"}
        return cls(**tables, checks=restore_checks(state["checks"]))

    def __repr__(self) -> str:
        lines = [
            f"Deviance explained: {shown(100 * self.deviance_explained)}%",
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
def diagnose(fit: Fit, *, simulations: int = 199, seed: int = 1) -> Diagnostics:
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
    if not isinstance(fit, Fit):
        raise InputError(f"diagnose needs a Fit, not a {type(fit).__name__}. Of a bootstrap, give its `fit`.")
    if not isinstance(simulations, Integral) or simulations < _FEWEST:
        raise InputError(f"`simulations` is {simulations!r}. Give a whole number, {_FEWEST} or more.")
    require_seed(seed)
    with threadpool_limits(1, "blas"):
        return _diagnose(fit, simulations, int(seed))


def _diagnose(fit: Fit, simulations: int, seed: int) -> Diagnostics:
    own, covariates = observed_residuals(fit, seed), covariates_of(fit)
    table, levels, count = _table(fit, own), Levels.of(covariates, fit.fitted), len(fit.observed)
    pairs = (
        successive(*(table[name].to_numpy() for name in ("transect", "along")))
        if "along" in table
        else np.empty(0)
    )
    ranks = np.linspace(0, count - 1, min(count, _ENVELOPE_POINTS)).round().astype(int)
    batches = [
        (statistics(each, pairs), np.sort(each.pit)[:, ranks], levels.ratios(each))
        for each in simulated_residuals(fit, simulations, seed)
    ]
    if not batches:
        raise ConvergenceError("No simulation from the fit could be refitted. See the fit's own warnings.")
    simulated, ordered, ratios = zip(*batches, strict=True)
    tests = calibrated(statistics(own, pairs).iloc[0], pd.concat(simulated))
    lower, upper = np.quantile(np.vstack(ordered), [0.025, 0.975], axis=0)
    envelope = {"expected": (ranks + 1) / (count + 1), "observed": np.sort(own.pit[0])[ranks]}
    # The test is of the zeros beyond each data set's own expectation, but a reader wants their number.
    tests.loc["zeros", ["statistic", "expected"]] += own.zero.sum()
    tests = tests.drop("zeros") if fit.problem.family.support == "positive" else tests
    surface = fit.prediction.corrected
    return Diagnostics(
        table,
        covariates,
        pd.DataFrame({**envelope, "lower": lower, "upper": upper}),
        tests,
        levels.table(fit, np.vstack(ratios)),
        basis_table(evidence_of(fit).terms),
        Extrapolation(fit.problem, surface).table if len(surface) else None,
        fit.deviance_explained,
        sum(map(len, simulated)),
        seed,
        tuple(check_residuals(fit, tests)),
    )


def _table(fit: Fit, own: Residuals) -> pd.DataFrame:
    problem, segments = fit.problem, fit.survey.segments
    deviance = problem.family.deviance(
        fit.observed, fit.optimum.eta(problem), fit.optimum.family_theta(problem)
    )
    columns = {
        "observed": fit.observed,
        "fitted": own.fitted[0],
        "pit": own.pit[0],
        "quantile": normal_scores(own.pit[0]),
        "deviance": np.sign(fit.observed - own.fitted[0]) * np.sqrt(np.maximum(deviance, 0)),
        "transect": transect_codes(segments),
    }
    if (points := points_of(segments)) is not None:
        columns["along"] = along_transects(points, columns["transect"])
    return pd.DataFrame(columns, index=segments.index)
