"""`densurf export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from densurf._support.errors import InputError, suggest
from densurf._support.terminal import say
from densurf.cli.commands.report import Folder

Target = Annotated[Path, Argument(metavar="FILE", help="A .gpkg, .tif or .nc file.", show_default=False)]
Model = Annotated[str | None, Option("--model", metavar="NAME", help="Only this model's estimates.")]
Crs = Annotated[str | None, Option("--crs", metavar="CRS", help="What x and y are in, if the run had none.")]


def command(folder: Folder, file: Target, model: Model = None, crs: Crs = None) -> None:
    """Write a run's cells as a GeoPackage, a GeoTIFF or a NetCDF file."""
    from densurf.results.exports.export import export_cells
    from densurf.results.record import load

    results = load(folder)
    if model is not None and model not in results.models:
        raise InputError(f"{folder} has no converged model '{model}'. {suggest(model, results.models)}")
    export_cells(results if model is None else results.models[model], file, crs=crs)
    say(f"The cells are in {file}")
