"""`densurf report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from densurf._support.terminal import say

Folder = Annotated[Path, Argument(metavar="DIR", help="The folder of a run's results.", show_default=False)]


def command(folder: Folder) -> None:
    """Rebuild DIR/report.html from DIR/results.h5. Nothing is fitted, and the input files are not needed."""
    from densurf.results.folder import output_folder
    from densurf.results.record import REPORT, load
    from densurf.results.report.document import write_report

    home = folder.parent if folder.is_file() else folder
    with output_folder(home) as held:
        results = load(folder)
        with held.publishing() as staged:
            write_report(results, staged / REPORT)
    say(f"The report is {home / REPORT}")
