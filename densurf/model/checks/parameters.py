"""Checks of the outer parameters: their Hessian, their bounds, and a field's variance and range."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from densurf._support.errors import listed
from densurf._support.reporting import shown
from densurf.bases.protocol import Term
from densurf.bases.traits import traits
from densurf.engine.optimiser import FLAT
from densurf.engine.parameter import Parameter
from densurf.model.check import Check, Severity
from densurf.model.fit import Fit

_NEAR_BOUND = 0.05
_NO_SD = 0.01
_NO_EDF = 0.05
_EDGES_IN_RANGE = 2.0
_EDGES_IN_ROUGH_RANGE = 3.0
_ROUGH_CORRECTION = 1.5
_POISSON_EXCESS = 0.005

_OVERSHOOTS = "the field overshoots between the data, and the total can be wrong many times over"
_BLURS = "the field is misshapen, though the small bias correction shows little harm to the total"
_BOUNDARY_FIT = "The total and its CV are those of the fit at this boundary, and can be used."


class _Value(NamedTuple):
    """An outer parameter at the optimum, at `position` in theta."""

    position: int
    parameter: Parameter
    value: float

    @property
    def stem(self) -> str:
        return self.parameter.name.split("[")[0]

    @property
    def level(self) -> str:
        return self.parameter.name.removeprefix(self.stem)

    @property
    def side(self) -> str | None:
        """The bound that it has reached, if it is free."""
        lower, upper = self.parameter.lower, self.parameter.upper
        if self.parameter.fixed or lower + _NEAR_BOUND < self.value < upper - _NEAR_BOUND:
            return None
        return "lower" if self.value <= lower + _NEAR_BOUND else "upper"


def check_parameters(fit: Fit, separated: bool) -> list[Check]:
    """With `separated`, a fixed effect is already known to be infinite."""
    problem, model = fit.problem, fit.problem.model
    values = [_Value(at, each, float(fit.optimum.theta[at])) for at, each in enumerate(model.parameters)]
    family = values[model.block_parameters[-1]]
    found = [check for each in family for check in _family(fit, each)]
    settled = set(range(len(model.effects)) if separated else ())
    settled |= {each.position for each in family if found}
    terms = problem.predictor.terms * problem.parts
    for label, term, span in zip(problem.term_labels, terms, model.precision_parameters, strict=True):
        own = list(_term(fit, label, term, values[span]))
        # A smoothing parameter is flat wherever the smooth has become as smooth as it can, which is harmless.
        settled |= {each.position for each in values[span] if own or each.stem.startswith("log_lambda")}
        found += own
    return [*_hessian(fit, problem.parameter_names, settled), *found]


def _hessian(fit: Fit, names: list[str], settled: set[int]) -> Iterator[Check]:
    """`settled` holds the parameters whose flatness is harmless, or is explained by another check."""
    covariance, remedy = fit.optimum.covariance, "Remove a term, hold a parameter fixed, or give it a prior."
    if np.isnan(covariance).any():
        direction = np.abs(np.linalg.eigh(fit.optimum.curvature)[1][:, 0])
        yield Check(
            "hessian",
            f"The Hessian is not positive definite, mainly in {names[direction.argmax()]}, so there are no "
            "standard errors or CVs.",
            "The search ended at a saddle point: the data do not determine all the parameters.",
            remedy,
            "grave",
        )
    elif flat := [names[at] for at in np.flatnonzero(np.diag(covariance) > 0.2 / FLAT) if at not in settled]:
        yield Check(
            "hessian",
            f"The likelihood is flat in {listed(flat)}, so the Hessian is barely positive definite.",
            "The data say nothing of it, or two terms do the same work. The CV may be too small.",
            remedy,
        )


def _family(fit: Fit, each: _Value) -> Iterator[Check]:
    name, natural = fit.problem.family.name, fit.family_parameters
    if each.parameter.fixed:
        return
    if name == "tweedie" and each.stem == "logit_power" and not 1.02 < natural["power"] < 1.98:
        cause, remedy = (
            ("The responses are like Poisson counts.", "the poisson or negative_binomial family")
            if natural["power"] < 1.5
            else (
                "The responses are like gamma amounts.",
                "the gamma family, or delta_gamma if there are zeros",
            )
        )
        symptom = f"The Tweedie power is {natural['power']:.2f}, at its bound."
        false_peak = natural["power"] < 1.5 and not (fit.observed % 1).any()
        severity: Severity = "grave" if false_peak else "note"
        yield Check("bound", symptom, cause, f"Use {remedy}, or hold `power` fixed.", severity)
    elif name == "negative_binomial" and (
        each.side == "upper" or fit.fitted.max() < _POISSON_EXCESS * natural["theta"]
    ):
        symptom = f"The negative binomial's theta has run to {shown(natural['theta'])}, in effect its bound."
        cause = "The counts are no more dispersed than Poisson counts."
        yield Check("bound", symptom, cause, f"{_BOUNDARY_FIT} The poisson family is simpler.")
    elif each.side:
        yield _bound(each, f"the {name} family")


def _term(fit: Fit, label: str, term: Term, values: list[_Value]) -> Iterator[Check]:
    free = [each for each in values if not each.parameter.fixed]
    gone = [each.level for each in free if each.stem == "log_sd" and each.value < math.log(_NO_SD)]
    if free and fit.terms[label]["edf"] < _NO_EDF:
        gone = [""]
    for level in gone:
        yield Check(
            "variance",
            f"The variance of {label}{level} has gone to zero.",
            "The data show no pattern at any scale that it can describe, or the sightings are too few.",
            f"{_BOUNDARY_FIT} Leave the term out, or if a pattern is expected, try a finer mesh or a prior.",
        )
    for each in values:
        if "" in gone or each.level in gone:
            continue
        ranged = list(_range(fit, label + each.level, term, each)) if each.stem == "log_range" else []
        yield from ranged
        if each.side and not ranged and not (each.stem.startswith("log_lambda") and each.side == "upper"):
            yield _bound(each, label)


def _range(fit: Fit, label: str, term: Term, each: _Value) -> Iterator[Check]:
    if (mesh := traits(term).mesh) is None:
        return
    length = math.exp(each.value)
    unit = fit.survey.units.coordinates
    extent = traits(term).extent
    rough = fit.prediction.corrected.sum() > _ROUGH_CORRECTION * fit.prediction.plug_in.sum()
    if length < mesh.spacing * (_EDGES_IN_ROUGH_RANGE if rough else _EDGES_IN_RANGE):
        yield Check(
            "short_range",
            f"The range of {label} is {shown(length)} {unit}, but its mesh's edges are "
            f"{shown(mesh.spacing)} {unit}.",
            f"The mesh is too coarse for the range, so {_OVERSHOOTS if rough else _BLURS}.",
            f"Refit with a `max_edge` of {length / 4:.2g} or less. If the range shrinks with the mesh, "
            "the counts are overdispersed: use the negative_binomial or tweedie family.",
            "grave" if rough else "caution",
        )
    elif not each.parameter.fixed and (length > extent or each.side == "upper"):
        yield Check(
            "long_range",
            f"The range of {label} is {shown(length)} {unit}, but the whole area spans "
            f"{shown(extent)} {unit}.",
            "The field acts as a trend, so its range and sd cannot be told apart.",
            "The total and its CV can be used, but not those parameters. Put the trend in the formula, as "
            "`x + y`, or hold `range` fixed.",
        )


def _bound(each: _Value, owner: str) -> Check:
    return Check(
        "bound",
        f"The parameter {each.parameter.name} of {owner} is at its {each.side} bound.",
        "The data favour a limiting form of the model, and the CV takes the parameter as known.",
        "Use the simpler model that this implies, or hold the parameter fixed.",
    )
