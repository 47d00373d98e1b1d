"""`report.html`: an analysis, for a reader who must decide whether to believe it."""

from pathlib import Path

from densurf.results.contents import Contents
from densurf.results.plots import canvas
from densurf.results.report import (
    detection,
    estimates,
    headline,
    indices,
    maps,
    methods,
    models,
    residuals,
    seasons,
    sensitivity,
    uncertainty,
)
from densurf.results.report.joint.document import write_joint_report
from densurf.results.report.page import Page
from densurf.results.summary import warnings_of

_SECTIONS = {
    "estimates": estimates.write,
    "index": indices.write,
    "sources of variance": uncertainty.write_variance,
    "sensitivity": sensitivity.write,
    "detection": detection.write,
    "maps": maps.write,
    "seasons": seasons.write,
    "models": models.write,
    "residuals": residuals.write,
    "bootstrap": uncertainty.write_bootstrap,
    "methods": methods.write,
}


def write_report(results: Contents, path: str | Path) -> None:
    """Write one HTML file that needs nothing else."""
    if results.joint_fits:
        write_joint_report(results, path)
        return
    page = Page(results.title or "Abundance estimate", methods.survey_in_brief(results))
    headline.write(page, results)
    page.warnings(warnings_of(results))
    with canvas.house_style():
        for name, write in _SECTIONS.items():
            with page.guarded(name):
                write(page, results)
    page.write(path)
