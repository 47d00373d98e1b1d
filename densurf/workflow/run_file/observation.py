"""A run file's account of how animals were seen: detection, multipliers and platforms."""

import inspect
from typing import Any, Literal

from densurf.distance.availability import availability
from densurf.distance.detection import fit_detection
from densurf.distance.detection.criterion import CriterionName
from densurf.distance.detection.double_observer import Independence
from densurf.distance.multipliers import Multiplier
from densurf.distance.platforms import Platform
from densurf.tables.findings import Findings
from densurf.tables.source import TableSource
from densurf.workflow.run_file.section import Section

_CHOOSING = {
    "candidates": Literal["usual"] | list[dict[str, Any]],
    "criterion": CriterionName,
    "overdispersion": float,
}
_OF_OBSERVERS = {"double_observer": str, "independence": Independence}


def read_detection(outer: Section, key: str) -> dict[str, Any]:
    """The keywords of `choose_detection`."""
    section = outer.section(key)
    stated = section.keywords(fit_detection, without=("survey",), beside=_CHOOSING)
    stated |= {name: section.get(name, kind) for name, kind in _CHOOSING.items() if name in section}
    if isinstance(stated.get("candidates"), list):
        stated["candidates"] = [
            each.keywords(fit_detection, without=("survey",)) for each in section.sections("candidates")
        ]
    return stated


def read_multipliers(outer: Section, key: str) -> dict[str, Multiplier | dict[str, Any]]:
    """Each multiplier, or the keys of one that is to be fitted to double observers."""
    section = outer.section(key)
    findings = Findings()
    multipliers = {}
    for name in section.values:
        with findings.gathering():
            multipliers[name] = _read_multiplier(section, name)
    findings.settle()
    return multipliers


def read_platforms(section: Section) -> dict[str, Platform]:
    findings = Findings()
    platforms = {}
    readers = {"detection": read_detection, "multipliers": read_multipliers}
    for name, given in section.values.items():
        with findings.gathering():
            if not isinstance(given, dict):
                raise section.error(
                    "each platform has a section with its name, such as [platforms.ship].", name
                )
            platforms[name] = section.section(name).build(Platform, readers=readers)
    findings.settle()
    return platforms


def read_polygons(section: Section, key: str) -> Any:
    """One file, or a table of files by name."""
    given = section.values[key]
    if isinstance(given, dict) and "path" not in given:
        return section.section(key).each(TableSource)
    return section.get(key, TableSource)


def _read_multiplier(section: Section, name: str) -> Multiplier | dict[str, Any]:
    given = section.get(name, float | dict[str, Any])
    if not isinstance(given, dict):
        with section.blamed(name):
            return Multiplier(given)
    own = section.section(name)
    if "double_observer" in own:
        own.allow(_OF_OBSERVERS)
        return {key: own.get(key, _OF_OBSERVERS[key]) for key in own.values}
    if own.values.keys() & inspect.signature(availability).parameters.keys():
        return own.build(availability)
    for key in ("value", "cv"):
        if isinstance(own.values.get(key), dict):
            own.section(key).each(float)
    return own.build(Multiplier, without=("model", "warnings"), beside=("double_observer", "surface", "dive"))
