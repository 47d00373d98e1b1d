"""`densurf simulate`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from densurf._support.errors import DensurfWarning, InputError
from densurf._support.terminal import say, tell, working
from densurf.cli.options import Backend, Models, Out, Scheduler, Threads, names_in

_JOB = "study"
StudyPath = Annotated[Path, Argument(metavar="STUDY", help="The study file.", show_default=False)]
Replicates = Annotated[int | None, Option("--replicates", metavar="N", min=2, help="In place of the file's.")]
Written = Annotated[
    int | None,
    Option("--write-replicate", metavar="N", min=0, help="Only write this replicate's tables and run file."),
]
TruthName = Annotated[str | None, Option("--truth", metavar="NAME", help="Only this of the file's truths.")]
DesignName = Annotated[
    str | None, Option("--design", metavar="NAME", help="Only this of the file's designs.")
]


def command(
    file: StudyPath,
    out: Out,
    replicates: Replicates = None,
    models: Models = None,
    truth: TruthName = None,
    design: DesignName = None,
    written: Written = None,
    threads: Threads = None,
    backend: Backend = "cpu",
    scheduler: Scheduler = None,
) -> None:
    """Learn by simulation how well designs and estimators work.

    DIR gets study.json, measures.csv, replicates.csv and report.html. If a study is stopped, the same command
    resumes it.
    """
    from densurf.results.folder import output_folder
    from densurf.results.study.files import FILES, REPORT, TIME_FILES, publish
    from densurf.simulation.joint_study import JointStudy
    from densurf.simulation.run import simulate
    from densurf.workflow.run_file import Section
    from densurf.workflow.study.file import StudyFile
    from densurf.workflow.study.replicate import write_replicate

    source = StudyFile(Section.read(file))
    study = source.study(names_in(models)).only(truth, design)
    if written is not None:
        say(f"The replicate's run file is {write_replicate(study, out, written)}")
        return
    for output in (out / name for name in (*FILES, *TIME_FILES)):
        if output.exists() and any(map(output.samefile, source.inputs)):
            raise InputError(f"{output} is an input of this study. Choose another folder for the results.")
    study = replace(study, replicates=replicates or study.replicates)
    with (
        output_folder(out, FILES) as folder,
        warnings.catch_warnings(action="ignore", category=DensurfWarning),
    ):
        checkpoint = folder.checkpoint(_JOB)
        simulation = simulate(
            study, backend=backend, threads=threads, client=scheduler, checkpoint=checkpoint, progress=True
        )
        with working(f"Saving to {out}"):
            publish(simulation, folder, source.checksums)
        finished = study.checkpoints(checkpoint) if isinstance(study, JointStudy) else [checkpoint]
        folder.discard_checkpoints([path.stem for path in finished])
    say("", str(simulation), "")
    tell(*(f"Warning: {warning}" for warning in simulation.warnings))
    say(f"The report is {out / REPORT}")
