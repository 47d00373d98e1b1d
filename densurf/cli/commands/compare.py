"""`densurf compare`."""

from dataclasses import replace
from typing import Annotated, Any

from typer import Option

from densurf._support.errors import ConvergenceError, InputError
from densurf._support.terminal import say, tell, working
from densurf.cli.options import Backend, File, Models, Out, Scheduler, Threads, names_in

_JOB = "comparison"
Folds = Annotated[
    int | None, Option("--folds", metavar="K", help="The default is 10, or with --by one for each value.")
]
By = Annotated[
    str | None,
    Option("--by", metavar="COLUMN", help="Hold out each value of a column, or 'transect', whole."),
]
Blocks = Annotated[
    float | None, Option("--blocks", metavar="SIDE", help="Hold out squares, in the coordinates' units.")
]
Forecast = Annotated[
    str | None,
    Option("--forecast", metavar="COLUMN", help="Predict each of the last times from those before it."),
]
HeldOut = Annotated[
    str | None, Option("--source", metavar="NAME", help="Of a joint model: by default the first.")
]
Draws = Annotated[int, Option("--draws", metavar="N", help="Posterior draws for each fold.")]
Seed = Annotated[int, Option("--seed", metavar="N", help="For the folds and the draws.")]


def command(
    file: File,
    out: Out,
    folds: Folds = None,
    by: By = None,
    blocks: Blocks = None,
    forecast: Forecast = None,
    models: Models = None,
    draws: Draws = 1000,
    seed: Seed = 1,
    threads: Threads = None,
    backend: Backend = "cpu",
    scheduler: Scheduler = None,
    held_out: HeldOut = None,
) -> None:
    """Cross-validate a run file's models, to find which predicts best.

    DIR gets scores.json, held_out_segments.csv, held_out_totals.csv and report.html. If a comparison is
    stopped, the same command resumes it.
    """
    from densurf.inference.validation.run import compare
    from densurf.results.comparison.files import FILES, REPORT, publish
    from densurf.results.folder import output_folder
    from densurf.workflow.joint_file.plan import JointPlan, is_joint
    from densurf.workflow.joint_file.run import fits_to_compare
    from densurf.workflow.run import gathered_warnings
    from densurf.workflow.run_file import RunFile, Section

    top = Section.read(file)
    source = RunFile(top)
    plan = JointPlan.of(top, names_in(models), 0) if is_joint(top) else None
    if plan is None:
        source.check_keys()
        if held_out is not None:
            raise InputError(f"--source names a source of a joint model, and {file.name} has none.")
        if not (stated := source.models(names_in(models))):
            raise InputError(f"{file.name} has no models to compare. Add sections such as [models.first].")
    with output_folder(out, FILES) as folder, gathered_warnings() as heard:
        given: dict[str, Any]
        if plan is None:
            given = {key: getattr(source, key) for key in ("survey", "detection", "multipliers")} | {
                "models": stated
            }
        else:
            given = dict(zip(("survey", "models"), fits_to_compare(plan, held_out), strict=True))
        comparison = compare(
            **given,
            folds=folds,
            by=by,
            blocks=blocks,
            forecast=forecast,
            draws=draws,
            seed=seed,
            backend=backend,
            threads=threads,
            client=scheduler,
            checkpoint=folder.checkpoint(_JOB),
            progress=True,
        )
        earlier = [warning for warning in dict.fromkeys(heard) if warning not in comparison.warnings]
        comparison = replace(comparison, notes=(*earlier, *comparison.notes))
        with working(f"Saving to {out}"):
            publish(comparison, folder, source.title, source.checksums)
        folder.discard_checkpoints([_JOB])
    say("", str(replace(comparison, notes=(), failures={})), "")
    tell(*(f"Warning: {warning}" for warning in comparison.warnings))
    if comparison.failures:
        raise ConvergenceError(f"{', '.join(comparison.failures)} did not converge in every fold.")
    say(f"The report is {out / REPORT}")
