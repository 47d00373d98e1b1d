"""Carry out the plan of a joint run file. Each step is kept as it ends, so that a stopped run resumes."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from densurf import __version__
from densurf._support.errors import ConvergenceError, InputError, announce
from densurf._support.state import State
from densurf._support.storage import read_state, write_state
from densurf._support.terminal import working
from densurf.engine.joint.tether import Tether
from densurf.inference.diagnostics.diagnose import Diagnostics, diagnose
from densurf.inference.ranking import rank_fits
from densurf.inference.sensitivity.analysis import analyse
from densurf.inference.sensitivity.result import SensitivityAnalysis
from densurf.jobs.compute import Compute
from densurf.joint.fitting import begin_at, fit_problem
from densurf.joint.predictive import JointPredictive, measured_source
from densurf.joint.result import JointFit
from densurf.model.optimum import Optimum
from densurf.results.folder import OutputFolder
from densurf.results.joint_analysis import JointAnalysis
from densurf.results.record import Results
from densurf.workflow.joint_file.models import JointModel
from densurf.workflow.joint_file.plan import JointPlan

Step = TypeVar("Step")
_KIND = "steps of a joint run"


class _Steps:
    """One model's finished steps. Those of another run file, other tables or another version are not used."""

    def __init__(self, name: str, plan: JointPlan, folder: OutputFolder | None, progress: bool) -> None:
        self.name = name
        self.progress = progress
        self.path: Path | None = None if folder is None else folder.checkpoint(steps_name(name))
        self.done: State = {"identity": [__version__, *plan.file.checksums.values()]}
        if self.path is not None and self.path.is_file():
            with suppress(InputError):  # The steps of a damaged file are made again.
                stored = read_state(self.path, kind=_KIND)
                self.done = stored if list(stored["identity"]) == self.done["identity"] else self.done

    def take(
        self,
        label: str,
        make: Callable[[], Step],
        restore: Callable[[State], Step],
        store: Callable[[Step], State] | None = None,
    ) -> Step:
        with working(f"{self.name}: {label}", self.progress):
            if label in self.done:
                return restore(self.done[label])
            made: Any = make()
        self.done[label] = made.to_state() if store is None else store(made)
        if self.path is not None:
            self.path.parent.mkdir(exist_ok=True)
            write_state(self.path, self.done, kind=_KIND)
        return made


def steps_name(model: str) -> str:
    """That of the checkpoint of a model's steps. Its bootstrap has the model's own."""
    return f"{model} (steps)"


def carry_out(
    plan: JointPlan, compute: Compute, folder: OutputFolder | None, earlier: Mapping[str, Any] | None
) -> Results:
    fits, failures = dict[str, JointFit](), dict[str, str]()
    parts: dict[str, dict[str, Any]] = {"analyses": {}, "diagnostics": {}, "sensitivity": {}}
    if plan.bootstrap is None and (compute.client is not None or compute.backend != "cpu"):
        announce(["The backend and any cluster serve only a joint model's bootstrap, and there is none."])
    for name, model in plan.models.items():
        steps, start = _Steps(name, plan, folder, compute.progress), (earlier or {}).get(name)
        if isinstance(start, JointFit):
            begin_at(model.problem.layout, start.coefficients["estimate"])
        elif earlier is not None:
            announce(
                [f"{name}: The earlier results have no joint model of this name, so it starts as usual."]
            )
        try:
            fits[name] = _fit(model, steps)
        except ConvergenceError as error:
            failures[name] = str(error)
            continue
        own = replace(compute, checkpoint=folder.checkpoint(name) if folder else None)
        for key, part in _examined(fits[name], model, plan, steps, own).items():
            parts[key][name] = part
    if not fits:
        raise ConvergenceError("\n".join(f"{name}: {reason}" for name, reason in failures.items()))
    ranking = None
    with suppress(InputError):  # Models of other sources have no ranking.
        ranking = rank_fits(fits).reset_index() if len(fits) > 1 else None
    return Results(
        next(iter(fits.values())).survey,
        dict(fits),
        title=plan.title,
        ranking=ranking,
        ensemble=None if plan.weights is None else plan.weights.applied(fits),
        failures=failures,
        coast=plan.coast,
        provenance={"inputs": plan.file.checksums},
        **parts,  # type: ignore[arg-type]
    )


def _fit(model: JointModel, steps: _Steps) -> JointFit:
    def restored(stored: State) -> JointFit:
        tethers = tuple(Tether(*tether) for tether in stored.get("tethers", ()))
        problem = replace(model.problem, tethers=tethers) if tethers else model.problem
        optimum = Optimum(**{name: stored[name] for name in Optimum.__dataclass_fields__})
        return fit_problem(problem, model.quantities, model.method, optimum)

    def state_of(fit: JointFit) -> State:
        optimum = {name: getattr(fit.optimum, name) for name in Optimum.__dataclass_fields__}
        return optimum | {"tethers": list(map(list, fit.live().problem.tethers))}

    return steps.take(
        "fit", lambda: fit_problem(model.problem, model.quantities, model.method), restored, state_of
    )


def _examined(
    fit: JointFit, model: JointModel, plan: JointPlan, steps: _Steps, compute: Compute
) -> dict[str, Any]:
    """A fit's parts of the results. One that the fit cannot give is left out, with a warning."""

    def drawn() -> JointAnalysis:
        count, seed = plan.drawing.count, plan.drawing.seed
        paths = {
            name: each.trajectory(fit, forecast=plan.drawing.forecast, draws=count, seed=seed)
            for name, each in model.populations.items()
        }
        return analysis.with_draws(JointPredictive(fit, fit.posterior(count, seed), seed), paths)

    analysis, options = JointAnalysis.of(fit, model.statements), plan.diagnostics
    wanted: dict[str, tuple[str, Callable[[], Any], Callable[[State], Any]]] = {}
    if plan.drawing.count:
        wanted["analyses"] = "draws", drawn, JointAnalysis.from_state
    if options is not None and any(each.has_residuals for each in fit.data_sources):
        wanted["diagnostics"] = "diagnostics", lambda: diagnose(fit, **options), Diagnostics.from_state
    if options is not None and fit.has_total:
        wanted["sensitivity"] = (
            "sensitivity",
            lambda: analyse(fit, plan.budget, "cpu"),
            SensitivityAnalysis.from_state,
        )
    parts: dict[str, Any] = {"analyses": analysis}
    for key, step in wanted.items():
        try:
            parts[key] = steps.take(*step)
        except (ConvergenceError, InputError) as error:
            announce([f"{steps.name}: The step '{step[0]}' was left out. {error}"])
    if plan.bootstrap is not None:
        parts["analyses"] = parts["analyses"].with_bootstrap(fit.bootstrap(**plan.bootstrap, **vars(compute)))
    return parts


def fits_to_compare(plan: JointPlan, source: str | None) -> tuple[str, dict[str, JointFit]]:
    """The name of the source to hold out, by default the first, and each model's fit."""
    fits = {name: _fit(model, _Steps(name, plan, None, True)) for name, model in plan.models.items()}
    return measured_source(next(iter(fits.values())), source).name, fits
