"""Save the results of a study."""

from pathlib import Path

from densurf.results.cells import write_cells
from densurf.results.folder import OutputFolder, output_folder
from densurf.results.provenance import summary_json
from densurf.simulation.joint_result import JointSimulation
from densurf.simulation.result import Simulation

FILES = SUMMARY, MEASURES, REPLICATES, REPORT = "study.json", "measures.csv", "replicates.csv", "report.html"
TIME_FILES = TIMES, REPLICATES_BY_TIME = "times.csv", "replicates_by_time.csv"


def save_simulation(simulation: Simulation | JointSimulation, folder: str | Path) -> None:
    """Write study.json, measures.csv, replicates.csv and report.html, all together or not at all.

    A truth over time adds times.csv and replicates_by_time.csv.

    Parameters
    ----------
    simulation : Simulation or JointSimulation
        From `simulate`.
    folder : str or path
        Where to write. It is made if need be.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> lines = sim.Lines(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> study = sim.Study({"even": sim.Truth(1.0)}, {"lines": lines}, region=region, replicates=100)
    >>> sim.save_simulation(sim.simulate(study), "study")
    """
    with output_folder(folder, FILES) as held:
        publish(simulation, held, {})


def publish(simulation: Simulation | JointSimulation, folder: OutputFolder, inputs: dict[str, str]) -> None:
    """Save to a folder that is already held. `inputs` are the checksums of the study's files."""
    # Matplotlib takes half a second to import.
    from densurf.results.study.joint_report import write_joint_study_report
    from densurf.results.study.report import write_report

    summary = summary_json(simulation.summary(), inputs)
    with folder.publishing(stale=TIME_FILES) as staged:
        (staged / SUMMARY).write_text(summary, encoding="utf-8")
        write_cells(simulation.measures.reset_index(), staged / MEASURES)
        write_cells(simulation.replicates, staged / REPLICATES)
        if isinstance(simulation, JointSimulation):
            write_joint_study_report(simulation, staged / REPORT)
            return
        if simulation.rows_by_time is not None:
            write_cells(simulation.times.reset_index(), staged / TIMES)
            write_cells(simulation.replicates_by_time, staged / REPLICATES_BY_TIME)
        write_report(simulation, staged / REPORT)
