"""A joint run file's sources, quantities and priors, as each of its models states them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from densurf._support.errors import suggest
from densurf.joint.bound import BoundExpression
from densurf.joint.dynamics.distances import counts_and_distances
from densurf.joint.dynamics.population import Population
from densurf.joint.estimates import Quantities
from densurf.joint.fitting import build_problem
from densurf.joint.general import general_cells
from densurf.joint.parts import Likelihood, LogDensity, Process, Source, Total, Values
from densurf.joint.points.distances import distance_sampling
from densurf.joint.points.presence import presence_only
from densurf.joint.prey.hydrophones import calls_on_hydrophones
from densurf.joint.prey.lines import sightings_from_lines
from densurf.joint.prey.tows import calibrated_tows
from densurf.joint.priors import VariancePrior
from densurf.joint.problem import JointProblem
from densurf.joint.surface import Places
from densurf.joint.terms import uses
from densurf.model.model import Method
from densurf.tables.findings import Findings
from densurf.workflow.joint_file.data import StatedData
from densurf.workflow.joint_file.terms import Terms
from densurf.workflow.run_file import Section
from densurf.workflow.run_file.models import read_term

_KINDS: dict[str, Callable[..., Any]] = {
    "likelihood": Likelihood,
    "log_density": LogDensity,
    "process": Process,
    "distance_sampling": distance_sampling,
    "counts_and_distances": counts_and_distances,
    "presence_only": presence_only,
    "calibrated_tows": calibrated_tows,
    "sightings_from_lines": sightings_from_lines,
    "calls_on_hydrophones": calls_on_hydrophones,
}
_TABLES = ("table", "cells", "tows", "lines", "sightings", "hydrophones")
_EXPRESSIONS = ("predictor", "expression", "residual", "weights")
_PLACEHOLDER = "planned response"


@dataclass(frozen=True, eq=False)
class JointModel:
    """One model on its data. `terms` has made those that it uses, and `statements` has its sources' kinds."""

    problem: JointProblem
    quantities: Quantities
    method: Method
    populations: dict[str, Population]
    terms: Terms
    statements: dict[str, str]


def read_model(top: Section, own: Section, data: StatedData) -> JointModel:
    """The file's model, with the changes of one of its [models]."""
    own.allow(["terms", "without", "priors", "method"])
    stated = top.section("terms")
    terms = Terms(replace(stated, values={**stated.values, **own.section("terms").values}), data)
    section, without = top.section("sources"), own.get("without", list[str], [])
    for name in (name for name in without if name not in section):
        raise own.error(f"there is no source '{name}'. {suggest(name, section.values)}", "without")
    findings, sources, wanted = Findings(), list[Source](), dict[str, Values]()
    kept = [name for name in section.values if name not in without]
    for name in kept:
        with findings.gathering():
            sources += read_source(name, section.section(name), terms)
    for name in top.section("quantities").values:
        with findings.gathering():
            wanted[name] = _read_quantity(top.section("quantities").section(name), terms)
    with findings.gathering():
        stated_priors = (own if "priors" in own else top).section("priors")
        priors = _read_priors(stated_priors)
        method = own.get("method", Method, top.get("method", Method, "ml"))
    findings.settle()
    with own.blamed():
        used = uses((each.expression, each.table) for each in sources)
        populations = {name: each for name, each in terms.populations.items() if each.log_density in used}
        quantities = Quantities(wanted)
        dynamics = [each.terms for each in populations.values()]
        problem = build_problem([sources, dynamics], quantities.each, priors=priors, method=method)
        _try_out(problem, quantities)
    statements = _statements(terms, {name: section.section(name) for name in kept}, stated_priors)
    return JointModel(problem, quantities, method, populations, terms, statements)


def _try_out(problem: JointProblem, quantities: Quantities) -> None:
    """Raise what fitting and reporting would."""
    if not problem.takes_tuned_path(quantities.each):
        _ = problem.general_model, general_cells(quantities.each, problem.layout)
    for quantity in quantities.each:
        BoundExpression(quantity.expression, quantity.table, problem.layout)
        Places.of(quantity).grid.position()


def _statements(terms: Terms, sources: dict[str, Section], priors: Section) -> dict[str, str]:
    """The terms, the sources and the priors as the file words them, for a report."""

    def worded(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {worded(each)}" for key, each in value.items()) + " }"
        return f"[{', '.join(map(worded, value))}]" if isinstance(value, list) else str(value)

    found = {
        f"Term {name}": terms.section.values[name] for name in terms.section.values if name in terms.made
    }
    found |= {f"Source {name}": dict(section.values) for name, section in sources.items()}
    for name, prior in priors.values.items():
        if not isinstance(prior, dict):
            prior = f"held at {prior}"
        elif "shape" in prior:
            prior = {"on": "the variance", "distribution": "inverse gamma", **prior}
        found[f"Prior of {name}"] = prior
    return {name: worded(value).removeprefix("{ ").removesuffix(" }") for name, value in found.items()}


def read_source(name: str, section: Section, terms: Terms, *, planned: bool = False) -> tuple[Source, ...]:
    """A `planned` likelihood has no data yet, so needs no `response`."""
    kind, data = section.get("kind", str, "likelihood"), terms.data
    if kind not in _KINDS:
        raise section.error(f"'{kind}' is not an option. {suggest(kind, _KINDS)}", "kind")
    readers: dict[str, Callable[[Section, str], Any]] = {
        **dict.fromkeys(_TABLES, data.table),
        **dict.fromkeys(_EXPRESSIONS, terms.expression),
        **({"points": data.table} if kind == "presence_only" else {}),
        **({"response": terms.expression} if kind == "likelihood" else {}),
        "family": data.family,
        "multipliers": data.multipliers,
        "survey": data.survey,
        "detection": data.detection,
        "basis": lambda outer, key: read_term(outer.section(key)),
    }
    if kind in ("distance_sampling", "counts_and_distances") and "survey" in section:
        section = replace(section, values={"detection": section.values["survey"], **section.values})
    unmeasured = planned and kind == "likelihood" and "response" not in section
    without = ("name", "response") if unmeasured else ("name",)
    keywords = section.keywords(_KINDS[kind], without=without, beside=("kind",), readers=readers)
    if unmeasured:
        keywords |= {"table": keywords["table"].assign(**{_PLACEHOLDER: 1.0}), "response": _PLACEHOLDER}
    with section.blamed():
        made = _KINDS[kind](name, **keywords)
    return made if isinstance(made, tuple) else (made,)


def _read_quantity(section: Section, terms: Terms) -> Values:
    for key in ("abundance", "carrying_capacity"):
        if key in section:
            section.allow([key])
            terms.named(name := section.get(key, str))
            if name not in terms.populations:
                raise section.error(f"there is no population '{name}' in [terms].", key)
            with section.blamed(key):
                return getattr(terms.populations[name], key)
    readers: dict[str, Callable[[Section, str], Any]] = {
        **dict.fromkeys(_EXPRESSIONS, terms.expression),
        "table": terms.data.table,
        "by": lambda own, key: own.get(key, str | list[str]),
    }
    kind = Total if section.get("total", bool, "table" in section) else Values
    keywords = section.keywords(kind, beside=("total", "abundance", "carrying_capacity"), readers=readers)
    with section.blamed():
        return kind(**keywords)


def _read_priors(section: Section) -> dict[str, Any]:
    priors = section.each(float | dict[str, float])
    variances = [name for name, each in priors.items() if isinstance(each, dict) and "shape" in each]
    return priors | {name: section.section(name).build(VariancePrior) for name in variances}
