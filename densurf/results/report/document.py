"""`report.html`: an analysis, for a reader who must decide whether to believe it."""

import warnings
from pathlib import Path

from densurf.errors import InputError
from densurf.results.plots import canvas
from densurf.results.record import Results
from densurf.results.report import detection, estimates, maps, methods, models, residuals, uncertainty
from densurf.results.report.page import Page

_SECTIONS = {
    "estimates": estimates.write,
    "sources of variance": uncertainty.write_variance,
    "detection": detection.write,
    "maps": maps.write,
    "models": models.write,
    "residuals": residuals.write,
    "bootstrap": uncertainty.write_bootstrap,
    "methods": methods.write,
}


def write_report(results: Results, path: str | Path) -> None:
    """Write one HTML file that needs nothing else."""
    page = Page(results.title or "Abundance estimate", methods.survey_in_brief(results))
    estimates.write_headline(page, results)
    page.warnings(results.warnings)
    with canvas.house_style():
        for name, write in _SECTIONS.items():
            try:
                write(page, results)
            except Exception as error:
                # The estimates are saved with the report, and hours of fitting must not be lost to a figure.
                reason = str(error) if isinstance(error, InputError) else repr(error)
                message = f"The report's section on {name} is incomplete: {reason}"
                page.warnings([message])
                warnings.warn(message, RuntimeWarning, stacklevel=2)
    page.write(path)
