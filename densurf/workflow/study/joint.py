"""A study file whose truth is a model of a joint run file."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from densurf._support.errors import suggest
from densurf.joint.fitting import fit_problem
from densurf.joint.parts import Source
from densurf.simulation.joint_study import JointStudy
from densurf.tables.findings import Findings
from densurf.workflow.joint_file.data import StatedData
from densurf.workflow.joint_file.models import JointModel, read_source
from densurf.workflow.joint_file.plan import JointPlan, model_names, require_limits
from densurf.workflow.joint_file.terms import Terms
from densurf.workflow.run_file import RunFile, Section

_KEYS = ("title", "replicates", "seed", "truths", "designs", "models", "planned", "terms", "tables")


def read_joint_study(
    top: Section, truth: Section, run: Section, chosen: Collection[str] | None
) -> JointStudy:
    """`truth` is the section whose `fit` names the `run` file. `chosen` replaces the file's `models`."""
    top.allow(_KEYS)
    truth.allow(["fit", "values", "new_field"])
    truth.section("fit").allow(["run", "model"])
    require_limits(top, ("tables", "terms"))
    if len(top.section("truths").values) > 1:
        raise top.error("a study of a joint model has one truth. Give each a study file.", "truths")
    known = model_names(run)
    name = truth.section("fit").get("model", str, known[0] if len(known) == 1 else "")
    if name not in known:
        advice = suggest(name, known)
        raise truth.section("fit").error(f"name one of the models of {run.file.name}. {advice}", "model")
    estimators = list(top.get("models", list[str], []) if chosen is None else chosen)
    for other in (other for other in estimators if other not in known):
        raise top.error(f"{run.file.name} has no model '{other}'. {suggest(other, known)}", "models")
    designs = top.section("designs")
    kept = {design: designs.section(design).each(bool | float | dict[str, Any]) for design in designs.values}
    if not kept:
        raise top.error("the study needs designs, in sections such as [designs.now]. An empty one keeps all.")
    keywords = {key: top.get(key, int) for key in ("replicates", "seed") if key in top}
    keywords |= {
        "new_field": truth.get("new_field", bool, True),
        "values": truth.section("values").each(float),
    }
    models = JointPlan.of(run, {name, *estimators}).models
    planned = _planned(top, models[name], run)
    fits = {key: fit_problem(model.problem, model.quantities, model.method) for key, model in models.items()}
    # The truth's own model is the estimator by default, and is the only one that has planned sources.
    others = None if estimators in ([], [name]) else {key: fits[key] for key in estimators}
    with top.blamed():
        return JointStudy(
            fits[name], kept, models=others, planned=planned, title=RunFile(top).title, **keywords
        )


def _planned(top: Section, model: JointModel, run: Section) -> list[Source]:
    """The study's own tables and terms, on the plane of the run file, go before those of the model."""
    for name in (name for name in top.section("terms").values if name in model.terms.section):
        raise top.section("terms").error(f"{run.file.name} has a term of that name. Choose another.", name)
    plane = {key: run.values[key] for key in ("units", "crs") if key in run}
    data = StatedData(replace(top, values={**top.values, **plane}), model.terms.data)
    terms, section = Terms(top.section("terms"), data, model.terms), top.section("planned")
    findings, sources = Findings(), list[Source]()
    for name in section.values:
        with findings.gathering():
            sources += read_source(name, section.section(name), terms, planned=True)
    findings.settle()
    return sources
