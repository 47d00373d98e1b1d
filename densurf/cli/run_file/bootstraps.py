"""A run file's `[bootstrap]`, checked now so that no fit is wasted on it."""

import inspect
from typing import Any

from densurf.analysis.bootstrap.run import MOST_REPLICATES, bootstrap
from densurf.analysis.bootstrap.schemes import read_draws
from densurf.analysis.detection import Detection
from densurf.analysis.streams import require_seed
from densurf.cli.run_file.section import Section
from densurf.errors import InputError
from densurf.survey.source import TableSource


def read_bootstrap(section: Section, replicates: int | None, stated: bool) -> dict[str, Any] | None:
    """The keywords of `bootstrap`, with `replicates` in place of the file's. None if that is 0."""
    readers = {"draws": lambda own, key: own.get(key, TableSource)}
    options = section.keywords(bootstrap, without=("fit",), readers=readers)
    if replicates is None:
        usual = inspect.signature(bootstrap).parameters["replicates"].default
        replicates = options.get("replicates", usual if stated else 0)
    with section.blamed():
        require_seed(options.get("seed", 0))
        if replicates != 0 and not 2 <= replicates <= MOST_REPLICATES:
            raise InputError(
                f"replicates is {replicates:,}. Give from 2 to {MOST_REPLICATES:,}, or 0 for none."
            )
    return options | {"replicates": replicates} if replicates else None


def check_against_detection(options: dict[str, Any], detection: Detection | None) -> None:
    names = () if detection is None else detection.names
    kind = options.get("kind") or ("detection" if names else "parametric")
    if kind == "detection" and not names:
        raise InputError(
            'there are no detection parameters to draw. Use kind = "parametric" or "nonparametric".'
        )
    for key, owner in (("draws", "detection"), ("new_field", "parametric")):
        if options.get(key) and kind != owner:
            raise InputError(
                f'`{key}` goes with kind = "{owner}", and the kind here is "{kind}". Change one.'
            )
    if "draws" in options and (count := len(read_draws(options["draws"], names))) < options["replicates"]:
        raise InputError(
            f"there are {count:,} draws for {options['replicates']:,} replicates. Ask for fewer."
        )
