"""The whole analysis that a run file describes."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from densurf._support.arguments import takes_r_values
from densurf._support.errors import ConvergenceError, DensurfWarning, InputError, announce
from densurf._support.terminal import working
from densurf.engine.backends import get_backend
from densurf.engine.cpu.cores import using_cores
from densurf.inference.bootstrap.run import bootstrap, overflow_of
from densurf.inference.diagnostics.diagnose import Diagnostics, diagnose
from densurf.inference.ensemble import Member, fit_of
from densurf.inference.retrospective import retrospective
from densurf.inference.seasons.season import season
from densurf.inference.sensitivity.analysis import analyse
from densurf.jobs.compute import Compute
from densurf.model.fit import Fit
from densurf.model.fitting import fit_problem
from densurf.results.folder import OutputFolder, output_folder
from densurf.results.record import FILES, STORE, Results, load, publish
from densurf.workflow.joint_file.plan import JointPlan, is_joint
from densurf.workflow.joint_file.run import carry_out, steps_name
from densurf.workflow.plan import Plan
from densurf.workflow.recommendation import recommended_of
from densurf.workflow.run_file import RunFile, Section


@takes_r_values
def run(
    file: str | Path,
    out: str | Path | None = None,
    *,
    models: Collection[str] | None = None,
    replicates: int | None = None,
    backend: str = "cpu",
    threads: int | None = None,
    client: Any = None,
    progress: bool = False,
    start: Results | str | Path | None = None,
) -> Results:
    """Do all that a run file describes, as `densurf run` does.

    Parameters
    ----------
    file : str or Path
        The run file.
    out : str or Path, optional
        A folder for the results and for checkpoints, from which the same call resumes.
    models : collection of str, optional
        Only these of the file's models. One that does not converge is listed in the results' `failures`.
    replicates : int, optional
        In place of the file's number. 0 skips the bootstrap.
    backend, threads, client, progress
        As for `bootstrap`.
    start : Results, str or Path, optional
        Earlier results, or their folder. Each model starts from the one of its name there, as in `fit`.

    Returns
    -------
    Results

    Examples
    --------
    >>> last_year = densurf.run("2024.toml", "results/2024")  # doctest: +SKIP
    >>> this_year = densurf.run("2025.toml", "results/2025", start=last_year)  # doctest: +SKIP
    """
    compute = Compute(backend, threads, client, progress=progress)
    get_backend(backend)
    earlier = None if start is None else (start if isinstance(start, Results) else load(start)).models
    # One BLAS thread makes the bases, and so the results, the same on any number of cores.
    with ExitStack() as stack, threadpool_limits(1, "blas"), using_cores(compute.thread_count):
        folder = None if out is None else stack.enter_context(output_folder(out, FILES))
        with gathered_warnings() as heard:
            plan = plan_of(file, [models] if isinstance(models, str) else models, replicates)
            if folder is not None:
                _protect_inputs(plan.file, folder)
            if isinstance(plan, JointPlan):
                results = carry_out(plan, compute, folder, earlier)
            else:
                starts = earlier and {name: fit_of(member) for name, member in earlier.items()}
                results = _carried_out(plan, compute, folder, starts)
        results = _with_notes(results, heard)
        if folder is not None:
            results = _saved(results, folder, progress)
    announce(results.warnings)
    return results


def plan_of(
    file: str | Path, models: Collection[str] | None = None, replicates: int | None = None
) -> Plan | JointPlan:
    """A file with [sources] states a joint model."""
    top = Section.read(file)
    return JointPlan.of(top, models, replicates) if is_joint(top) else Plan.of(file, models, replicates)


@contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """Collect densurf's warnings in place of showing them. Any other is shown as usual."""
    heard: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def hear(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
            if issubclass(category, DensurfWarning):
                heard.append(str(message))
            else:
                show(message, category, *where, **more)

        warnings.simplefilter("always", DensurfWarning)
        warnings.showwarning = hear
        yield heard


def _carried_out(
    plan: Plan, compute: Compute, folder: OutputFolder | None, earlier: Mapping[str, Fit] | None
) -> Results:
    file = plan.file
    members = dict[str, Member]()
    failures = dict[str, str]()
    diagnostics, sensitivity = {}, {}
    for name in plan.problems:
        if earlier is not None and name not in earlier:
            announce([f"{name}: The earlier results have no model of this name, so it starts as usual."])
        try:
            own = replace(compute, checkpoint=folder.checkpoint(name) if folder else None)
            members[name], diagnostics[name] = _one_model(plan, name, own, (earlier or {}).get(name))
        except ConvergenceError as error:
            failures[name] = str(error)
        except InputError as error:
            error.add_note(f"The run stopped at the model '{name}'.")
            raise
    if compute.client is not None and plan.bootstrap is None:
        announce(["The cluster was not used, because there is no bootstrap."])
    has_grid = file.survey.grid is not None
    if members and not has_grid:
        announce(["The models give no abundance, because [survey] has no `grid` to sum over."])
    fits = {name: fit_of(member) for name, member in members.items()}
    for name, fit in fits.items() if has_grid and plan.diagnostics is not None else ():
        with working(f"{name}: sensitivity", compute.progress):
            sensitivity[name] = analyse(fit, plan.budget, compute.backend)
    ensemble = plan.weights.applied(members) if has_grid else None
    with working("The recommended estimate", compute.progress):
        recommended = recommended_of(plan, fits, ensemble, compute.backend)
    return Results(
        file.survey,
        members,
        title=file.title,
        detection=file.detection,
        ranking=file.ranking,
        multipliers=file.multipliers,
        design_based=plan.design_based,
        ensemble=ensemble,
        failures=failures,
        diagnostics={name: each for name, each in diagnostics.items() if each is not None},
        retrospectives={
            name: retrospective(fit, plan.peels[name], progress=compute.progress)
            for name, fit in fits.items()
            if name in plan.peels
        },
        sensitivity=sensitivity,
        seasons={
            name: {label: season(fit, **stated) for label, stated in plan.seasons.items()}
            for name, fit in fits.items()
            if plan.seasons
        },
        recommended=recommended,
        coast=plan.coast,
        provenance={"inputs": plan.checksums},
    )


def _one_model(
    plan: Plan, name: str, compute: Compute, start: Fit | None
) -> tuple[Member, Diagnostics | None]:
    with working(f"{name}: fit", compute.progress) as show:
        fit = fit_problem(plan.problems[name], compute.backend, start, show)
    diagnostics = None
    if plan.diagnostics is not None:
        try:
            with working(f"{name}: diagnostics", compute.progress):
                diagnostics = diagnose(fit, **plan.diagnostics)
        except ConvergenceError as error:
            announce([f"{name}: There are no diagnostics. {error}"])
    if plan.bootstrap is not None and (reason := overflow_of(fit)):
        announce([f"{name}: {reason}"])
        return fit, diagnostics
    return fit if plan.bootstrap is None else bootstrap(fit, **plan.bootstrap, **vars(compute)), diagnostics


def _with_notes(results: Results, heard: list[str]) -> Results:
    """Keep the warnings that no part of the results holds."""
    notes = [note for note in heard if not any(note in warning for warning in results.warnings)]
    return replace(results, notes=(*results.notes, *dict.fromkeys(notes)))


def _saved(results: Results, folder: OutputFolder, progress: bool) -> Results:
    if results.failures and not results.models and (folder.path / STORE).exists():
        note = f"No model converged, so the earlier results in {folder.path} are left as they were."
        return replace(results, notes=(*results.notes, note))
    with working(f"Saving to {folder.path}", progress):
        publish(results, folder)
    folder.discard_checkpoints(
        [*results.bootstraps, *results.joint_fits, *map(steps_name, results.joint_fits)]
    )
    return results


def _protect_inputs(file: RunFile, folder: OutputFolder) -> None:
    for output in (folder.path / name for name in FILES):
        if output.exists() and any(output.samefile(source.path) for source in file.top.inputs):
            raise InputError(
                f"{output} is an input of this run, and the results would replace it. Choose another folder."
            )
