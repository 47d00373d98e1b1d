"""A joint fit's evidence for the checks that every fit gets, and the checks that only it has."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from densurf._support.errors import listed, rows_of, source_of
from densurf.joint.estimates import Estimates, Quantities, root
from densurf.joint.parts import Total
from densurf.joint.problem import JointProblem
from densurf.joint.tables import data_values
from densurf.joint.terms import uses
from densurf.joint.tuned import Linear
from densurf.model.approximation import Approximation
from densurf.model.check import Check
from densurf.model.checks.evidence import Estimated, Evidence, FittedSource, FittedTerm
from densurf.model.checks.remedies import steadier, wider_family
from densurf.model.checks.responses import check_sightings
from densurf.model.checks.separation import separated_rows, separation_check
from densurf.model.checks.suite import check_evidence
from densurf.model.checks.totals import Summed, check_total, no_error
from densurf.model.information import FisherInformation
from densurf.model.sources import DataSource


def check_fit(
    problem: JointProblem,
    approximation: Approximation,
    undetermined: Sequence[str],
    quantities: Quantities,
    estimates: Mapping[str, Estimates],
) -> tuple[Check, ...]:
    """The checks that fail. `undetermined` names the coefficients that have no standard error."""
    layout, optimum = problem.layout, approximation.optimum
    short = [replace(each, name=name) for each, name in zip(layout.parameters, layout.short, strict=True)]
    parameters = list(map(Estimated, layout.names, short, optimum.theta.tolist()))
    sources = [
        FittedSource.of(source, optimum, parameters, f" of '{source.name}'") for source in _measured(problem)
    ]
    separation = list(_separation(problem))
    totals = list(_summed(problem, quantities, estimates).values())
    evidence = Evidence(
        optimum,
        parameters,
        sources,
        list(_terms(problem, approximation, parameters, sources)),
        undetermined,
        layout.names[: layout.effects] if separation else (),
        max((total.corrected / total.plug_in for total in totals if total.plug_in > 0), default=1.0),
    )
    return (
        *_sightings(problem),
        *separation,
        *check_evidence(evidence),
        *_likelihoods(problem),
        *_folds(problem),
        *check_quantities(problem, quantities, estimates),
    )


def check_quantities(
    problem: JointProblem, quantities: Quantities, estimates: Mapping[str, Estimates]
) -> Iterator[Check]:
    """A total that may have either sign can be near zero, so no ratio says anything of it."""
    totals = _summed(problem, quantities, estimates)
    for name, quantity in quantities.given.items():
        unknown = estimates[name].totals["se"].isna()
        if name in totals:
            yield from map(_offering_draws, check_total(totals[name], partial(_located, quantity.table)))
        elif unknown.any():
            yield no_error(f"'{name}'", "" if unknown.all() else listed(list(unknown.index[unknown])))


def _offering_draws(check: Check) -> Check:
    """A source may have no other family to take, but every joint fit has draws."""
    if check.name != "correction":
        return check
    return replace(
        check,
        remedy=f"{check.remedy} Or report the draws of `predictive`, which do not rest on it.",
    )


def _located(table: pd.DataFrame, cells: np.ndarray) -> str:
    return f" ({source_of(table)}, {rows_of(table, cells)})"


def _summed(
    problem: JointProblem, quantities: Quantities, estimates: Mapping[str, Estimates]
) -> dict[str, Summed]:
    """The totals of amounts above zero, each over all of its groups."""
    families = [wider_family(source.family, source.observed) for source in _measured(problem)]
    remedy = steadier(list(problem.layout.terms.values()), families)
    totals = {}
    for name, quantity in quantities.given.items():
        if not isinstance(quantity, Total):
            continue
        cells, groups = estimates[name].cells, estimates[name].totals
        area = data_values(quantity.weights, quantity.table)
        if (cells["plug_in"] < 0).any() or (area < 0).any() or not (area * cells["plug_in"]).any():
            continue
        corrected = float(groups["estimate"].to_numpy().sum())
        error = float(root(estimates[name].covariance.to_numpy().sum()))
        totals[name] = Summed(
            f"'{name}'",
            corrected,
            float(groups["plug_in"].to_numpy().sum()),
            error / corrected if corrected > 0 else math.nan,
            area * cells["estimate"].to_numpy(),
            area,
            groups,
            remedy,
        )
    return totals


def _measured(problem: JointProblem) -> list[DataSource]:
    return [s for s in problem.data_sources if getattr(s.family, "measured", True)]


def _terms(
    problem: JointProblem,
    approximation: Approximation,
    parameters: Sequence[Estimated],
    sources: Sequence[FittedSource],
) -> Iterator[FittedTerm]:
    layout = problem.layout
    # Degrees of freedom are those of a linear model, and the terms' precisions come first there.
    taken = dict(zip(layout.terms, _shrinkage(problem, approximation), strict=False))
    readers: dict[str, FittedSource] = {}
    predictors = {likelihood.name: likelihood.predictor for likelihood in problem.likelihoods}
    for fitted in sorted(sources, key=lambda fitted: np.count_nonzero(fitted.responses)):
        source = fitted.source
        for unknown, (table, *_) in uses([(predictors[source.name], source.table)]).items():
            # A term inside an integral is read on other rows than the responses'.
            if table.index.equals(source.table.index):
                readers[unknown.name] = replace(fitted, source=replace(source, table=table))
    for name, term in layout.terms.items():
        size = term.precision.size + term.unpenalised
        edf = max(size - taken[name], 0.0) if name in taken else math.nan
        own = [parameters[position] for position in layout.own[name]]
        yield FittedTerm(f"'{name}'", term, own, size, edf, readers.get(name))


def _shrinkage(problem: JointProblem, approximation: Approximation) -> list[float]:
    if not problem.tuned or not problem.layout.terms:
        return []
    theta, latent = approximation.optimum.theta, approximation.optimum.latent[None]
    sources = problem.data_sources
    means = [s.family.moments(s.predictor(theta, latent)[0], theta[s.parameters])[0] for s in sources]
    return FisherInformation(approximation, np.concatenate(means), _of_rows(sources, "binary")).shrinkage()


def _of_rows(sources: Sequence[DataSource], support: str) -> np.ndarray:
    """Whether each row of all the sources has this support."""
    return np.concatenate([np.full(len(s.observed), s.family.support == support) for s in sources])


def _sightings(problem: JointProblem) -> Iterator[Check]:
    """Only a linear model of counts and amounts rests on its occupied rows alone."""
    sources = _measured(problem)
    if problem.tuned and not _of_rows(problem.data_sources, "real").any():
        occupied = sum(int(np.count_nonzero(source.observed * source.weights)) for source in sources)
        yield from check_sightings(occupied, "rows", "Add another source of data, or pool surveys.")


def _separation(problem: JointProblem) -> Iterator[Check]:
    sources, layout = problem.data_sources, problem.layout
    if not problem.tuned or len(_measured(problem)) < len(sources):
        return
    effects = layout.parameters[: layout.effects]
    free = [math.isinf(each.lower) and math.isinf(each.upper) and each.prior is None for each in effects]
    columns = Linear.joined(list(problem.linear.values()), layout).fixed[:, np.array(free, dtype=bool)]
    used = np.concatenate([source.weights > 0 for source in sources])
    seen = np.concatenate([source.observed > 0 for source in sources]) | _of_rows(sources, "real")
    rows = np.zeros(len(used), dtype=bool)
    rows[used] = separated_rows(columns[used], seen[used], _of_rows(sources, "binary")[used])
    ends = np.cumsum([len(source.observed) for source in sources])
    for source, separated in zip(sources, np.split(rows, ends[:-1]), strict=True):
        if separated.any():
            yield separation_check(source.table, source.variables, source.observed, separated, "row")


def _folds(problem: JointProblem) -> Iterator[Check]:
    if problem.tethers:
        yield Check(
            "fold",
            "The data can be explained by more than one surface, so the fit was held between them.",
            "As where calls could come from a hot spot in either of two places, the latent values have no "
            "one clear mode, and the maps are in doubt there.",
            "Check the totals against the draws of `predictive`, whose surfaces are not held.",
        )


def _likelihoods(problem: JointProblem) -> Iterator[Check]:
    """A family may add its own checks, by a method `checks(likelihood, layout)`."""
    for likelihood, source in zip(problem.likelihoods, problem.data_sources, strict=True):
        if hasattr(source.family, "checks"):
            yield from source.family.checks(likelihood, problem.layout)
        broken = (source.observed % 1 != 0) & (source.weights > 0)
        if source.family.support == "counts" and broken.any():
            yield Check(
                "family",
                f"The response of '{source.name}' is not a whole number in {rows_of(source.table, broken)}.",
                f"So the {source.family.name} likelihood is only a quasi-likelihood.",
                "The tweedie family suits such data.",
                "note",
            )
