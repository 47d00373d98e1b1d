"""All that the run of a joint model will do, read and checked before anything is fitted."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import shapely

from densurf._support.arguments import require_count
from densurf._support.display import printable
from densurf._support.errors import InputError, announce, listed, suggest
from densurf._support.reporting import shown
from densurf._support.streams import require_seed
from densurf.inference.predictive.posterior import require_draws
from densurf.joint.bound import BoundExpression
from densurf.joint.draws import require_simulable
from densurf.joint.result import JointFit
from densurf.survey.polygons import Outline
from densurf.survey.prepare.plane import Plane
from densurf.tables.findings import Findings
from densurf.tables.source import TableSource
from densurf.workflow.joint_file.data import StatedData
from densurf.workflow.joint_file.models import JointModel, read_model
from densurf.workflow.run_file import RunFile, Section
from densurf.workflow.run_file.refits import read_budget, read_diagnostics
from densurf.workflow.run_file.weights import Weights, read_weights

ONLY_MODEL = "joint"
_LIMITS = {"tables": 100, "surveys": 50, "terms": 200, "sources": 50, "quantities": 50, "models": 50}
_KEYS = (
    *("title", "units", "crs", "coast", "method", *_LIMITS, "multipliers", "families", "priors"),
    *("draws", "diagnostics", "sensitivity", "bootstrap", "ensemble"),
)
_MOST_STEPS = 1000


def is_joint(top: Section) -> bool:
    return "sources" in top or ("terms" in top and "survey" not in top)


@dataclass(frozen=True)
class Drawing:
    """The [draws] section: their `count`, or 0 for none, and the steps of each population's `forecast`."""

    count: int = 1000
    seed: int = 1
    forecast: int = 0

    def __post_init__(self) -> None:
        if self.count:
            require_draws(self.count)
        require_seed(self.seed)
        if not 0 <= self.forecast <= (_MOST_STEPS if self.count else 0):
            raise InputError(
                f"forecast is {self.forecast}. Give from 0 to {_MOST_STEPS:,} steps, and some draws."
            )


@dataclass(frozen=True, eq=False)
class JointPlan:
    """`diagnostics` and `bootstrap` hold keywords, and they and `weights` are None for a step to skip."""

    file: RunFile
    title: str
    models: dict[str, JointModel]
    drawing: Drawing
    diagnostics: dict[str, Any] | None
    budget: float | None
    bootstrap: dict[str, Any] | None
    weights: Weights | None
    coast: shapely.Geometry | None

    @classmethod
    def of(
        cls, top: Section, chosen: Collection[str] | None = None, replicates: int | None = None
    ) -> "JointPlan":
        """One `InputError` holds every problem found."""
        top.allow(_KEYS)
        require_limits(top)
        if not top.section("sources").values:
            raise top.error("a joint model needs its data, in sections such as [sources.aerial].")
        names = model_names(top)
        for name in (name for name in chosen or () if name not in names):
            raise InputError(f"{top.file.name} has no model '{name}'. {suggest(name, names)}")
        file, data, findings = RunFile(top), StatedData(top), Findings()
        steps = {
            "title": lambda: file.title,
            "drawing": lambda: top.section("draws").build(Drawing),
            "diagnostics": lambda: read_diagnostics(top.section("diagnostics")),
            "budget": lambda: read_budget(top.section("sensitivity")),
            "bootstrap": lambda: _read_bootstrap(top, replicates),
            "weights": lambda: read_weights(top.section("ensemble"), names) if "ensemble" in top else None,
        }
        found: dict[str, Any] = {}
        for key, step in steps.items():
            with findings.gathering():
                found[key] = step()
        models = {}
        for name in (name for name in names if chosen is None or name in chosen):
            with findings.gathering():
                own = (
                    top.section("models").section(name)
                    if top.section("models").values
                    else Section(top.file, {})
                )
                models[name] = read_model(top, own, data)
        findings.problems[:] = dict.fromkeys(findings.problems)
        findings.settle()
        for model in models.values():
            _try_steps(model, found["drawing"], found["bootstrap"], top)
        used = {name for model in models.values() for name in model.terms.made}
        if chosen is None and (
            idle := [f"'{name}'" for name in top.section("terms").values if name not in used]
        ):
            announce(
                [f"No source or quantity uses the terms {listed(idle)}. Name them in one, or remove them."]
            )
        return cls(file, models=models, coast=_coast(top, data, models), **found)

    def account(self) -> list[str]:
        """What was read, in figures that would show a wrong unit or a missing table."""
        lines = []
        for name, model in self.models.items():
            for each in (each for each in model.problem.data_sources if each.measured):
                rows, total = int((each.weights > 0).sum()), shown(each.weights @ each.observed)
                lines.append(
                    f"Source {each.name}: {each.family.name}, {rows:,} rows whose responses sum to {total}"
                )
            layout, linear = model.problem.layout, model.problem.takes_tuned_path(model.quantities.each)
            sizes = f"{layout.size:,} latent values and {len(layout.parameters):,} parameters"
            lines.append(f"Model {name}: {sizes}" + ("" if linear else ". It is not linear, so it uses JAX"))
        return [printable(line) for line in dict.fromkeys(lines)]


def model_names(top: Section) -> list[str]:
    return list(top.section("models").values) or [ONLY_MODEL]


def require_limits(top: Section, keys: Collection[str] = _LIMITS) -> None:
    for key in keys:
        if (count := len(top.section(key).values)) > _LIMITS[key]:
            raise top.error(f"there are {count:,}, past the limit of {_LIMITS[key]}.", key)


def _read_bootstrap(top: Section, replicates: int | None) -> dict[str, Any] | None:
    section = top.section("bootstrap")
    options = section.keywords(JointFit.bootstrap, without=("self", "standard_errors"))
    if replicates is not None:
        options["replicates"] = replicates
    if options.get("replicates") == 0 or not (options or "bootstrap" in top):
        return None
    with section.blamed():
        require_count(options.get("replicates", 2), "replicates", 2)
        require_seed(options.get("seed", 0))
    return options


def _try_steps(model: JointModel, drawing: Drawing, bootstrap: dict[str, Any] | None, top: Section) -> None:
    """Raise what the bootstrap and the forecast would, after the fit."""
    if bootstrap is not None:
        with top.blamed("bootstrap"):
            require_simulable(model.problem, bootstrap.get("new_field", False))
    with top.blamed("draws"):
        if drawing.forecast and not model.populations:
            raise InputError("a forecast needs a term with a `population`. Leave it out.")
        for population in model.populations.values():
            if (future := population.future(drawing.forecast)) is not None:
                BoundExpression(population.rate, future, model.problem.layout)


def _coast(top: Section, data: StatedData, models: dict[str, JointModel]) -> shapely.Geometry | None:
    if "coast" not in top:
        return None
    source = top.get("coast", TableSource)
    tables = [each.table for model in models.values() for each in model.quantities.each]
    with top.blamed("coast"):
        crs = Plane.of(None, data.plane.get("units"), data.plane.get("crs")).crs
        return Outline.read(source, "polygon").beside(
            [t for t in tables if {"x", "y"} <= set(t.columns)], crs
        )
