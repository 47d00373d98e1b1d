"""`densurf init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from densurf._support.terminal import command_line, say

Tables = Annotated[
    list[str] | None, Argument(metavar="[TABLE]...", help="The survey's tables, in any order.")
]
Table = Annotated[str | None, Option(metavar="TABLE", help="For a table whose columns do not show its role.")]
Units = Annotated[str | None, Option(help="One unit, such as km, or each: effort=km,distance=m,area=ha.")]


def command(
    tables: Tables = None,
    out: Annotated[Path, Option(metavar="FILE", help="The run file to write.")] = Path("run.toml"),
    units: Units = None,
    transect: Annotated[str | None, Option(help="line, point or plot.")] = None,
    response: Annotated[str | None, Option(help="For plots, the column of counts or catches.")] = None,
    segments: Table = None,
    observations: Table = None,
    grid: Table = None,
    flatfile: Table = None,
) -> None:
    """Write a commented run file for a survey's tables.

    A TABLE is a file, or FILE:NAME for one of its sheets, layers or R objects. Units are never guessed: what
    the tables and these options leave open is marked TO DO.
    """
    from densurf.cli.draft.roles import sort_tables
    from densurf.cli.draft.text import Draft
    from densurf.workflow.new_files import write_new

    stated = {"segments": segments, "observations": observations, "grid": grid, "flatfile": flatfile}
    named = {role: table for role, table in stated.items() if table is not None}
    found = sort_tables(tables or [], named, response)
    text = Draft(found, units, transect, response).text(out.parent)
    write_new({out: text})
    say(
        *(
            f"{role}: {given.table.attrs['source']}, {len(given.table):,} rows"
            for role, given in found.items()
        )
    )
    advice = "Fill in what is marked TO DO, then" if "TO DO" in text else "Read it through, then"
    say(f"Wrote {out}. {advice}:", command_line("check", out))
