"""A run file's seasons."""

import glob
from dataclasses import replace
from typing import Any

from densurf.inference.seasons.season import season
from densurf.tables.findings import Findings
from densurf.tables.source import TableSource
from densurf.workflow.run_file.section import Section


def read_seasons(section: Section) -> dict[str, dict[str, Any]]:
    """The keywords of `season` for each, by name."""
    findings = Findings()
    seasons = {}
    readers = {"grids": _read_grids, "times": lambda own, key: own.get(key, list[str | float])}
    for name, given in section.values.items():
        with findings.gathering():
            if not isinstance(given, dict):
                raise section.error(
                    "each season has a section with its name, such as [seasons.summer].", name
                )
            seasons[name] = section.section(name).keywords(season, without=("fit",), readers=readers)
    findings.settle()
    return seasons


def _read_grids(section: Section, key: str) -> Any:
    """A table, a list of them, or a pattern such as "daily/*.csv"."""
    given = section.values[key]
    folder = section.file.parent
    if isinstance(given, str) and "*" in given:
        paths = sorted(glob.glob(given, root_dir=folder))  # noqa: PTH207 (The pattern may be absolute.)
        if not paths:
            raise section.error(f"no file matches '{given}'. Give a pattern from the run file's folder.", key)
        given = paths
    if not isinstance(given, list):
        return section.get(key, TableSource)
    return [replace(section, values={key: each}).get(key, TableSource) for each in given]
