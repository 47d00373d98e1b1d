"""How far a joint fit's total moves with its integration, its meshes and each of its sources."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from densurf._support.errors import ConvergenceError, InputError
from densurf._support.reporting import shown
from densurf.bases.protocol import Basis
from densurf.bases.variants import COARSER, FINER, LARGER, SMALLER, variants_of
from densurf.inference.sensitivity.analysis import analyse
from densurf.inference.sensitivity.cautions import LEAST_MOVE, check_settled
from densurf.inference.sensitivity.result import SensitivityAnalysis, Variant
from densurf.jobs.compute import Compute
from densurf.joint.estimates import Quantities
from densurf.joint.fitting import begin_at, build_problem, fit_problem
from densurf.joint.parts import Latent, Source, Total
from densurf.joint.points.cells import quartered
from densurf.joint.points.presence import CellCounts
from densurf.joint.problem import WEIGHTS
from densurf.joint.refits import GivenColumns, RefitJob
from densurf.joint.result import JointFit
from densurf.joint.terms import uses
from densurf.model.check import Check

_FINER_CELLS = "cells cut in four"
_BUDGET = 60.0
"""Seconds, after which no further variant is begun."""


@analyse.register
def _analyse(fit: JointFit, budget: float | None, backend: str) -> SensitivityAnalysis:
    estimate, began = fit.abundance(), time.perf_counter()
    budget = _BUDGET if budget is None else budget
    variants, left_out, checks = list[Variant](), list[str](), list[Check]()
    for name, refit in _variants(fit, checks):
        if time.perf_counter() - began >= budget:
            left_out.append(f"Past the `budget` of {shown(budget)} s: {name}.")
            continue
        try:
            variants.append(refit())
        except ConvergenceError:
            variants.append(Variant(name, "model", failure="did not converge"))
        except InputError as error:
            left_out.append(f"The {name}. {error}")
    remedy = "Report the range of these totals, and prefer the finer model."
    models = [each for each in variants if each.kind == "model"]
    checks += [replace(check, remedy=remedy) for check in check_settled(estimate, models)]
    return SensitivityAnalysis(
        estimate.abundance, estimate.cv, tuple(variants), tuple(checks), tuple(left_out)
    )


def _variants(fit: JointFit, checks: list[Check]) -> Iterator[tuple[str, Callable[[], Variant]]]:
    problem = fit.live().problem
    layout = problem.layout
    on_cells = [
        each for each in problem.sources if isinstance(each, CellCounts) and _reads_position(fit, each)
    ]
    if on_cells:
        yield _FINER_CELLS, partial(_with_finer_cells, fit, on_cells, checks)
    measured = [each.name for each in problem.data_sources if each.measured]
    for name in measured if len(measured) > 1 else ():
        yield f"without '{name}'", partial(_without, fit, name)
    latent = {name: each for name, each in layout.unknowns.items() if isinstance(each, Latent)}
    offered = {name: variants_of(each.basis, layout.terms[name]) for name, each in latent.items()}
    for kind in (COARSER, SMALLER, FINER, LARGER):
        if bases := {name: own[kind].basis for name, own in offered.items() if kind in own}:
            yield kind, partial(_with_bases, fit, kind, bases)


def _reads_position(fit: JointFit, source: CellCounts) -> bool:
    built = fit.live().problem.layout.built
    read = uses([(source.predictor, source.table)])
    return any({"x", "y"} & set(built[each.name].columns) for each in read if each.name in built)


def _refitted(
    fit: JointFit, sources: Sequence[Source], total: Total, bases: Mapping[str, Basis] | None = None
) -> JointFit:
    priors = fit.live().problem.layout.priors
    problem = build_problem(sources, [total], priors=priors, method=fit.method, bases=bases)  # type: ignore[arg-type]
    begin_at(problem.layout, fit.coefficients["estimate"])
    return fit_problem(problem, Quantities({fit.counted: total}), fit.method)


def _total(fit: JointFit) -> Total:
    total = fit.live().quantities.given[fit.counted]
    assert isinstance(total, Total)
    return total


def _variant(name: str, other: JointFit) -> Variant:
    """Its name gives the fields' ranges, which move with the integration and the mesh more than totals do."""
    ranges = ", ".join(f"range of {term} {shown(value)}" for term, value in _ranges(other).items())
    estimate, grave = other.abundance(), dict.fromkeys(check.name for check in other.checks if check.grave)
    failure = f"grave: {', '.join(grave)}" if grave else ""
    return Variant(
        f"{name} ({ranges})" if ranges else name, "model", estimate.abundance, estimate.cv, failure
    )


def _ranges(fit: JointFit) -> dict[str, float]:
    return {name: values["range"] for name, values in fit.parameters.items() if "range" in values}


def _with_bases(fit: JointFit, name: str, bases: Mapping[str, Basis]) -> Variant:
    return _variant(name, _refitted(fit, fit.live().problem.sources, _total(fit), bases))


def _with_finer_cells(fit: JointFit, on_cells: list[CellCounts], checks: list[Check]) -> Variant:
    """A total over the very cells of a source is cut with them."""
    finer = {each.name: each for counts in on_cells for each in counts.finer()}
    sources = [finer.get(each.name, each) for each in fit.live().problem.sources]
    total, places = _total(fit), fit.places.table.filter(["x", "y"]).to_numpy()
    if fit.per_area and any(np.array_equal(places, each.table[["x", "y"]]) for each in on_cells):
        total = replace(total, table=quartered(total.table))
    other = _refitted(fit, sources, total)
    for term, before in _ranges(fit).items():
        if abs(math.log((after := _ranges(other)[term]) / before)) > LEAST_MOVE:
            checks.append(
                Check(
                    "integration",
                    f"The range of '{term}' goes from {shown(before)} to {shown(after)} with the "
                    f"{_FINER_CELLS}, and the total from {shown(fit.abundance().abundance)} to "
                    f"{shown(other.abundance().abundance)}.",
                    "Cells as wide as the mesh hide how the field varies within them.",
                    "Use cells with split=True, or a finer grid, before you report the range.",
                )
            )
    return _variant(_FINER_CELLS, other)


def _without(fit: JointFit, name: str) -> Variant:
    problem, quantities, approximation = fit.live()
    data = GivenColumns({key: {WEIGHTS: own[None]} for key, own in problem.keeping(name, False).items()}, 1)
    refits = RefitJob(problem, quantities, approximation.optimum, data, True, "cpu").run(
        1, Compute(threads=1), {}
    )
    label = f"without '{name}'"
    if not refits.converged[0] or refits.total_errors is None:
        return Variant(label, "data", failure="did not converge")
    totals, errors = (each[fit.counted].to_numpy()[0] for each in (refits.totals, refits.total_errors))
    if np.isnan(errors).any():
        return Variant(label, "data", failure="the other sources do not determine the total")
    total = float((fit.grid.shares_of()[:, fit.places.first_rows] @ totals)[0])
    # A refit keeps no covariances, so only a lone total has a CV.
    return Variant(label, "data", total, float(errors[0] / total) if len(totals) == 1 else math.nan)
