"""From a fit, a bootstrap or an ensemble to the estimate to report."""

import math
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from densurf._support.arguments import described, require_kind
from densurf._support.errors import InputError, announce, listed
from densurf.distance.design_based import DesignBased
from densurf.inference.bootstrap.result import Bootstrap
from densurf.inference.ensemble import Ensemble
from densurf.inference.recommended import cautions
from densurf.inference.recommended.observed import Observed
from densurf.inference.recommended.occasions import Occasion, occasions_of
from densurf.inference.recommended.result import Recommended, RecommendedTotal
from densurf.inference.recommended.sound import is_sound, sound_fit, stands
from densurf.inference.recommended.surfaces import Densities, covariates_of, has_trend, surface_of, trend_of
from densurf.inference.recommended.totals import WeightedTotals
from densurf.inference.recommended.uncertain_total import UncertainTotal, averaged
from densurf.model.check import Check
from densurf.model.estimate import Estimate
from densurf.model.fit import Fit
from densurf.model.fitted import Fitted
from densurf.model.problem import Problem


def recommended(
    result: Fit | Bootstrap | Ensemble, *, refit: bool = True, backend: str = "cpu"
) -> Recommended:
    """The estimate to report, with an interval that holds when the model is wrong.

    Each segment's count is weighted by the ground that it stands for, by block kriging, so the total does not
    depend on a mesh, a basis or a family. The model lends the effects of its covariates, what other times
    saw, and the division among regions. For those it is refitted in a sound form: with one field, under weak
    priors, on a mesh that the data support.

    Parameters
    ----------
    result : Fit, Bootstrap or Ensemble
        A bootstrap stands for its fit. Members of an ensemble with different covariates each give an
        estimate, and the spread among those is added to the error.
    refit : bool
        False takes the model as it stands, or does without it if it has a grave failure.
    backend : str
        Where any refit runs.

    Returns
    -------
    Recommended
        With `abundance`, `cv`, `interval`, `regions`, `times`, `method` and `warnings`. Where no number can
        be defended they are NaN, and the warnings say why.

    Examples
    --------
    >>> import densurf, numpy as np, pandas as pd
    >>> x, y = np.divmod(np.arange(100), 10)
    >>> counts = np.random.default_rng(1).poisson(4, 100)
    >>> plots = pd.DataFrame({"Sample.Label": range(100), "x": x, "y": y, "area": 0.1, "nests": counts})
    >>> grid = plots[["x", "y"]].assign(area=1.0)
    >>> survey = densurf.read_survey(plots, grid=grid, transect="plot", response="nests", units="km")
    >>> estimate = densurf.recommended(densurf.fit(survey, family="poisson"))
    >>> estimate.interval[0] < 4000 < estimate.interval[1]
    True
    """
    require_kind("refit", refit, bool)
    members: list[Fitted | Bootstrap | Ensemble] = [result]
    weights = [1.0]
    if isinstance(result, Ensemble):
        members = list(result.members.values())
        weights = [result.weights[name] for name in result.members]
    fits = [member.fit if isinstance(member, Bootstrap) else member for member in members]
    plain = [fit for fit in fits if isinstance(fit, Fit)]
    if len(plain) < len(fits):
        raise InputError(
            f"`recommended` needs a fit from densurf.fit, its bootstrap, or an ensemble of those, not "
            f"{described(result)}. A joint model has no one survey to weight: report its own totals."
        )
    candidates = [Candidate(fit.problem, fit, weight) for fit, weight in zip(plain, weights, strict=True)]
    estimate = recommend(candidates, refit=refit, backend=backend)
    announce(estimate.warnings)
    return estimate


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model with its `weight`. Its `fit` is None if it did not converge."""

    problem: Problem
    fit: Fit | None
    weight: float = 1.0


def recommend(candidates: list[Candidate], *, refit: bool, backend: str) -> Recommended:
    """As `recommended`, with the warnings left in the result. The candidates estimate the same totals."""
    problem = candidates[0].problem
    counted = problem.survey.response or (
        "groups" if problem.counts.response.endswith("groups") else "animals"
    )
    with threadpool_limits(1, "blas"):
        estimate = _recommend(_distinct(candidates), refit, backend)
    return replace(estimate, counted=counted)


def from_design(design: DesignBased) -> Recommended:
    """What a run without a model or a grid recommends."""
    if not math.isfinite(design.total.cv):
        return _withheld("The design-based estimate has no CV.", "Attend to its warning.")
    totals = {
        name: RecommendedTotal(each.abundance, each.cv, each.interval)
        for name, each in [(None, design.total), *design.strata.items()]
    }
    whole = totals.pop(None)
    regions = {str(name): total for name, total in totals.items() if len(totals) > 1}
    method = "It is the design-based estimate, which takes the effort to be even within each stratum."
    return Recommended(whole, method, regions, checks=tuple(cautions.check_precision(whole)))


def _withheld(reason: str, remedy: str) -> Recommended:
    return Recommended(checks=(cautions.withheld(reason, remedy),))


def _distinct(candidates: list[Candidate]) -> list[Candidate]:
    """The heaviest sound one of the models that share their covariates, with the weight of them all."""
    groups: dict[tuple[str, ...], list[Candidate]] = {}
    for candidate in sorted(
        candidates, key=lambda each: (each.fit is None or not is_sound(each.fit), -each.weight)
    ):
        key = (candidate.problem.counts.response, *sorted(covariates_of(candidate.problem)))
        groups.setdefault(key, []).append(candidate)
    return [replace(group[0], weight=sum(each.weight for each in group)) for group in groups.values()]


def _recommend(candidates: list[Candidate], refit: bool, backend: str) -> Recommended:
    problem = candidates[0].problem
    if not problem.grid.area.sum() > 0:
        return _withheld("The survey has no grid to sum over.", "Give one to read_survey, or in [survey].")
    if problem.family.support == "binary":
        return _from_presences(_model(candidates[0], refit, backend))
    occasions = occasions_of(problem.survey, problem.grid, Observed(problem.counts).exposure)
    if occasions[0].transect_count == 1:
        return _withheld(
            "All the effort is on one transect, so nothing shows how transects differ.",
            "If it is one track with several legs, give each leg its own 'Transect.Label'.",
        )
    attempts = [_Attempt.of(candidate, occasions, refit, backend) for candidate in candidates]
    usable = [attempt for attempt in attempts if attempt.usable]
    if not usable:
        return _withheld(
            "It needs the model here, for want of positions or of effort at some times, and "
            + ("every form of the model failed." if refit else "the model has a grave failure."),
            "Simplify the model." if refit else "Allow it to be refitted, or attend to its warnings.",
        )
    weights = np.array([attempt.candidate.weight for attempt in usable])
    by_total = zip(*(attempt.tallies() for attempt in usable), strict=True)
    totals = [averaged(tallies, weights / weights.sum()).total() for tallies in by_total]
    if not math.isfinite(totals[0].abundance + totals[0].cv):
        return _withheld("The total or its CV is not finite.", "Attend to the warnings about detection.")
    checks = [*cautions.check_precision(totals[0]), *(check for each in usable for check in each.checks())]
    unique = {(check.name, check.cause): check for check in reversed(checks)}
    method = usable[0].method()
    if len(usable) > 1:
        method += f" It is a mean over {len(usable)} sets of covariates, whose spread adds to the error."
    return _labelled(problem, totals, method, tuple(reversed(unique.values())))


def _labelled(
    problem: Problem, totals: list[RecommendedTotal], method: str, checks: tuple[Check, ...]
) -> Recommended:
    grid, (whole, *parts) = problem.grid, totals
    regions = dict(zip(grid.regions, parts[: len(grid.regions)], strict=True))
    times = dict(zip(grid.times, parts[len(grid.regions) :], strict=True))
    return Recommended(whole, method, regions, times, checks)


def _model(candidate: Candidate, refit: bool, backend: str) -> Fit | None:
    fit = candidate.fit
    if fit is not None and (stands(fit) if refit else is_sound(fit)):
        return fit
    return sound_fit(candidate.problem, backend) if refit else None


def _estimates(fit: Fit) -> list[Estimate]:
    """One for each row of the grid's `shares`."""
    grid = fit.problem.grid
    return [fit.abundance(), *map(fit.abundance, grid.regions), *(fit.abundance(time=t) for t in grid.times)]


def _from_presences(model: Fit | None) -> Recommended:
    """Presences cannot be weighted into a number, so only a model can give one."""
    if model is None:
        return _withheld("Only a model turns presences into animals, and it failed.", "Simplify the model.")
    totals = [RecommendedTotal(e.abundance, e.cv, e.interval, e.components) for e in _estimates(model)]
    caution = Check(
        "family",
        "The data are presences, so the estimate is a model's own.",
        "It takes the animals on a segment to be scattered at random. Groups or clusters make it too low.",
        "Use counts if you have them.",
        "caution",
    )
    checks = (caution, *cautions.check_precision(totals[0]))
    return _labelled(model.problem, totals, "It is the total of the model of presences.", checks)


def weighted_totals(
    problem: Problem, occasions: list[Occasion], observed: Observed, point: tuple[np.ndarray, ...] | None
) -> WeightedTotals:
    """`point` holds a model's theta, its latent values and its corrected cells, or is None."""
    trend = surface = Densities.flat(problem)
    if point is not None:
        theta, latent, corrected = point
        surface = surface_of(problem, theta, latent, corrected)
        if has_trend(problem):
            trend = trend_of(problem, theta, latent, by_time=len(occasions) > 1)
    return WeightedTotals(occasions, observed, trend, surface)


def no_surer_than_model(
    totals: WeightedTotals, problem: Problem, estimates: list[Estimate]
) -> list[UncertainTotal]:
    """A total that leans on the model is given no less error than the model's own `estimates` give it."""
    grid = totals.grid
    trend = has_trend(problem)
    leans = [trend, *[trend or len(grid.regions) > 1] * len(grid.regions), *[trend] * len(grid.times)]
    return [
        tally.at_least(estimate.components["model"]) if leaning else tally
        for tally, estimate, leaning in zip(totals.tallies(), estimates, leans, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Attempt:
    """One candidate's totals. `model` is None where none was `wanted`, or none could be had."""

    candidate: Candidate
    wanted: bool
    model: Fit | None
    totals: WeightedTotals

    @classmethod
    def of(cls, candidate: Candidate, occasions: list[Occasion], refit: bool, backend: str) -> "_Attempt":
        problem, point = candidate.problem, None
        wanted = has_trend(problem) or len(problem.grid.regions) > 1
        model = _model(candidate, refit, backend) if wanted else None
        if model is not None:
            problem = model.problem
            point = model.optimum.theta, model.optimum.latent, model.prediction.corrected
        totals = weighted_totals(problem, occasions, Observed(problem.counts), point)
        return cls(candidate, wanted, model, totals)

    @property
    def placed(self) -> bool:
        return all(each.occasion.kriging is not None for each in self.totals.calibrations)

    @property
    def usable(self) -> bool:
        if self.model is not None or not self.wanted:
            return True
        times_pooled = len(self.totals.occasions) < len(self.totals.grid.times)
        return self.placed and not times_pooled and not self.totals.unsurveyed

    def tallies(self) -> list[UncertainTotal]:
        if self.model is None:
            return self.totals.tallies()
        return no_surer_than_model(self.totals, self.model.problem, _estimates(self.model))

    def checks(self) -> list[Check]:
        checks = cautions.check_weighted(self.candidate.problem, self.totals)
        if self.model is not None and (covariates := covariates_of(self.model.problem)):
            checks += [
                check
                for check in self.model.checks
                if check.name in ("extrapolation", "absent_term", "separation")
                and any(name in check.symptom for name in covariates)
            ]
        if self.model is None and self.wanted:
            checks.append(
                Check(
                    "family",
                    "The estimate does without the model, which has a grave failure.",
                    "So it ignores covariates, and divides the animals among regions by counts alone.",
                    "Attend to the model's warnings, or simplify it.",
                    "grave" if covariates_of(self.candidate.problem) else "caution",
                )
            )
        return checks

    def method(self) -> str:
        totals, model = self.totals, self.model
        transects = sum(each.occasion.transect_count for each in totals.calibrations)
        units = {"line": "transects", "point": "points"}.get(totals.occasions[0].survey.transect, "samples")
        sentences = [
            "Each count is weighted by the ground that it stands for, by block kriging, so no mesh or basis "
            f"decides the total. The interval allows for what lies unseen between the {transects:,} {units}."
            if self.placed
            else "Without positions, every count has the same weight. The interval comes from how the "
            f"{transects:,} {units} differ."
        ]
        if model is not None:
            lent = [f"the effects of {listed(names)}"] if (names := covariates_of(model.problem)) else []
            if len(totals.grid.times) > 1:
                lent.append("what the times share" if len(totals.occasions) > 1 else "the changes over time")
            if len(totals.grid.regions) > 1:
                lent.append("the division among regions")
            source = "The model as fitted"
            if model is not self.candidate.fit:
                source = f"A {model.problem.family.name.replace('_', ' ')} refit of the model"
                source += ", with a coarse field under weak priors," * self.placed
            sentences.append(f"{source} gives {' and '.join(lent)}.")
        return " ".join(sentences)
