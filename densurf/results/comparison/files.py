"""A comparison's folder."""

from pathlib import Path

from densurf._support.arguments import require_kind
from densurf.inference.validation.comparison import Comparison
from densurf.results.cells import write_cells
from densurf.results.folder import OutputFolder, output_folder
from densurf.results.provenance import summary_json

FILES = SCORES, SEGMENTS, TOTALS, REPORT = (
    "scores.json",
    "held_out_segments.csv",
    "held_out_totals.csv",
    "report.html",
)


def save_comparison(comparison: Comparison, folder: str | Path, *, title: str = "") -> None:
    """Write scores.json, the held-out predictions and report.html, all together or not at all.

    Parameters
    ----------
    comparison : Comparison
        From `densurf.compare`.
    folder : str or path
        Where to write. It is made if need be.
    title : str
        The report's heading.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> models = {"flat": densurf.Model(), "depth": densurf.Model(formula="depth")}
    >>> comparison = densurf.compare(survey, models, detection=detection, by="transect", folds=2, draws=200)
    >>> densurf.save_comparison(comparison, "comparison")
    """
    require_kind("comparison", comparison, Comparison)
    with output_folder(folder, FILES) as held:
        publish(comparison, held, title, comparison.survey.checksums)


def publish(comparison: Comparison, folder: OutputFolder, title: str, inputs: dict[str, str]) -> None:
    """Save to a folder that is already held. `inputs` are the checksums of the files that were read."""
    from densurf.results.comparison.report import write_report  # Matplotlib takes half a second to import.

    summary = summary_json(comparison.summary(), inputs)
    with folder.publishing() as staged:
        (staged / SCORES).write_text(summary, encoding="utf-8")
        write_cells(comparison.segments, staged / SEGMENTS)
        write_cells(comparison.totals, staged / TOTALS)
        write_report(comparison, staged / REPORT, title)
