"""A run file's `[bootstrap]`, `[diagnostics]` and `[sensitivity]`, checked before any fit is wasted."""

import inspect
from collections.abc import Callable
from typing import Any

from densurf._support.arguments import require_number
from densurf._support.errors import InputError
from densurf._support.streams import require_seed
from densurf.distance.platforms import AnyDetection
from densurf.distance.resampling import TransectSampler
from densurf.inference.bootstrap.result import Kind
from densurf.inference.bootstrap.run import MOST_REPLICATES, bootstrap
from densurf.inference.bootstrap.schemes import read_draws
from densurf.inference.diagnostics.diagnose import diagnose
from densurf.inference.sensitivity.analysis import sensitivity
from densurf.survey.survey import Survey
from densurf.tables.source import TableSource
from densurf.workflow.run_file.section import Section

_REPLICATES = range(2, MOST_REPLICATES + 1)
_SIMULATIONS = range(19, 100_001)


def read_bootstrap(section: Section, replicates: int | None, stated: bool) -> dict[str, Any] | None:
    """The keywords of `bootstrap`, with `replicates` in place of the file's. None if that is 0."""
    readers = {"draws": lambda own, key: own.get(key, TableSource)}
    options = section.keywords(bootstrap, without=("fit",), readers=readers)
    if replicates is None:
        replicates = options.get("replicates", _default(bootstrap, "replicates") if stated else 0)
    with section.blamed():
        require_seed(options.get("seed", 0))
        _require_count("replicates", replicates, _REPLICATES)
    return options | {"replicates": replicates} if replicates else None


def read_diagnostics(section: Section) -> dict[str, Any] | None:
    """The keywords of `diagnose`. None if `simulations` is 0."""
    options = section.keywords(diagnose, without=("fit",))
    count = options.get("simulations", _default(diagnose, "simulations"))
    with section.blamed():
        require_seed(options.get("seed", 0))
        _require_count("simulations", count, _SIMULATIONS)
    return options if count else None


def read_budget(section: Section) -> float | None:
    """That of each model's sensitivity analysis, or None for the default."""
    budget: float | None = section.keywords(sensitivity, without=("result", "backend")).get("budget")
    with section.blamed():
        require_number(budget or 0, "budget", least=0)
    return budget


def check_against_data(options: dict[str, Any], survey: Survey, detection: AnyDetection | None) -> None:
    names = () if detection is None else detection.names
    kind: Kind = options.get("kind") or ("detection" if names else "parametric")
    if kind == "detection" and not names:
        raise InputError('there are no detection parameters to draw. Use kind = "parametric" or "weighted".')
    if kind != "detection" and kind != "parametric":
        TransectSampler(survey, detection).require_several(pooled=kind == "jackknife")
    for key, owner in (("draws", "detection"), ("new_field", "parametric")):
        if options.get(key) and kind != owner:
            raise InputError(
                f'`{key}` goes with kind = "{owner}", and the kind here is "{kind}". Change one.'
            )
    if "draws" in options and (count := len(read_draws(options["draws"], names))) < options["replicates"]:
        raise InputError(
            f"there are {count:,} draws for {options['replicates']:,} replicates. Ask for fewer."
        )


def _default(function: Callable[..., Any], keyword: str) -> Any:
    return inspect.signature(function).parameters[keyword].default


def _require_count(key: str, count: int, allowed: range) -> None:
    if count != 0 and not allowed.start <= count < allowed.stop:
        raise InputError(f"{key} is {count:,}. Give from {allowed[0]} to {allowed[-1]:,}, or 0 for none.")
