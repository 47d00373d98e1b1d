"""What it takes to repeat an analysis."""

import json
import platform
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import entry_points, version

from densurf._support.state import State
from densurf.inference.bootstrap.result import Bootstrap
from densurf.inference.ensemble import Member, fit_of
from densurf.survey.survey import Survey

_LIBRARIES = ("densurf", "numpy", "scipy", "numba", "pandas")


def provenance_of(survey: Survey, models: Mapping[str, Member]) -> State:
    parts = [*models.values(), *map(fit_of, models.values())]
    return {
        **_made(),
        "backends": sorted({part.backend for part in parts}),
        "seeds": {name: member.seed for name, member in models.items() if isinstance(member, Bootstrap)},
        "inputs": dict(survey.checksums),
    }


def summary_json(summary: State, inputs: dict[str, str]) -> str:
    """A comparison's or a study's summary as a file's text, with the checksums of its `inputs`."""
    return (
        json.dumps(summary | {"provenance": _made() | {"inputs": inputs}}, indent=2, allow_nan=False) + "\n"
    )


def _made() -> State:
    return {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "platform": f"{platform.system()} {platform.machine()}",
        "versions": dict(_versions()),
    }


@cache
def _versions() -> dict[str, str]:
    """Those of Python, the numerical libraries, and every package that supplies a basis or a family."""
    plugins = [
        entry.dist for group in ("bases", "families") for entry in entry_points(group=f"densurf.{group}")
    ]
    return {
        **{name: version(name) for name in _LIBRARIES},
        **{package.name: package.version for package in set(plugins) if package is not None},
        "python": platform.python_version(),
    }
