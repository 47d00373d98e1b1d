"""Every model's estimates for each cell, as one table and as a CSV file that is safe in a spreadsheet."""

import codecs
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from densurf.inference.ensemble import AnyMember, Ensemble, fitted_of

_ESTIMATES = ["abundance", "density", "cv"]
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def cell_table(models: Mapping[str, AnyMember], ensemble: Ensemble | None) -> pd.DataFrame:
    """The grid, with `abundance`, `density` and `cv` of the ensemble or only model, then `abundance_NAME`...

    Models that repeat the grid over different times have rows of their own, with blanks for the others.
    """
    headline = ensemble or (next(iter(models.values())) if len(models) == 1 else None)
    named = [("", headline)] if headline is not None else []
    grids = {}
    columns = dict[str | None, dict]()
    for suffix, source in [*named, *((f"_{name}", member) for name, member in models.items())]:
        member = next(iter(source.members.values())) if isinstance(source, Ensemble) else source
        grid = fitted_of(member).grid
        if len(grid.table):
            grids[grid.time_column], cells = grid.table, source.cells
            own = {name + suffix: cells[name].to_numpy() for name in _ESTIMATES}
            columns.setdefault(grid.time_column, {}).update(own)
    taken = {name for block in columns.values() for name in block}
    blocks = [
        grid.rename(columns=lambda name: f"grid_{name}" if name in taken else name).assign(**columns[time])
        for time, grid in grids.items()
    ]
    return pd.concat(blocks, ignore_index=True) if blocks else pd.DataFrame()


def write_cells(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. Missing values are blank."""
    names = [_as_text(name) for name in table]
    columns = []
    words = list(names)
    for _, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            columns.append(pa.array(column, from_pandas=True))
        else:
            codes, levels = pd.factorize(column)
            words += (own := [_as_text(level) for level in levels])
            columns.append(pa.array(own, pa.string()).take(pa.array(codes, mask=codes < 0)))
    with path.open("wb") as file:
        if not all(word.isascii() for word in words):
            file.write(codecs.BOM_UTF8)  # Without it, Excel reads UTF-8 as a Windows code page.
        csv.write_csv(pa.table(columns, names=names), file)


def _as_text(value: object) -> str:
    text = str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
