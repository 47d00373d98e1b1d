"""A run file's models, terms and families."""

import inspect
from typing import Any, cast

from densurf._support.errors import suggest
from densurf._support.plugins import Group, load_plugin, plugin_names
from densurf.bases.by import By
from densurf.bases.in_part import InPart
from densurf.bases.over_time import OverTime
from densurf.bases.protocol import Basis
from densurf.likelihoods.parts import AnyFamily
from densurf.model.model import Model
from densurf.tables.findings import Findings
from densurf.workflow.run_file.section import Section

_WRAPPING = ("by", "time", "correlation", "steps", "part")


def read_model(section: Section, *, beside: tuple[str, ...] = ()) -> Model:
    """A section such as `[models.spde]`. It may also have the keys `beside`, which the caller reads."""
    readers = {"terms": _read_terms, "family": read_family, "priors": _read_priors, "formula": _read_formula}
    return section.build(Model, beside=beside, readers=readers)


def read_family(section: Section, key: str) -> AnyFamily:
    """A family's name, or a table of its `name` and options."""
    given = section.get(key, str | dict[str, Any])
    if isinstance(given, str):
        with section.blamed(key):
            return load_plugin("families", given)()
    own = section.section(key)
    family = _plugin(own, "families", "name")
    if "link" in own and "link" not in inspect.signature(family).parameters:
        raise own.error(
            f"the {family.name} family has no choice of link. The Poisson link belongs to delta_gamma and "
            "delta_lognormal: name one of those, or leave out `link`.",
            "link",
        )
    return own.build(family, beside=("name",))


def read_term(section: Section) -> Basis:
    """A table with a `basis` and its options. The keys of `_WRAPPING` go with any basis."""
    nested = {"term": lambda outer, key: read_term(outer.section(key))}
    basis = _plugin(section, "bases", "basis")
    keywords = section.keywords(basis, beside=("basis", *_WRAPPING), readers=nested)
    wrapping = {key: section.get(key, str) for key in _WRAPPING if key in section and key not in keywords}
    for key in ("correlation", "steps"):
        if key in wrapping and "time" not in wrapping:
            raise section.error(f'`{key}` is between times. Name their column, as in time = "year".')
    by = wrapping.pop("by", None)
    part = wrapping.pop("part", None)
    with section.blamed():
        term = basis(**keywords)
        term = OverTime(term=term, **wrapping) if wrapping else term
        term = term if by is None else By(term=term, by=by)
        return cast(Basis, term if part is None else InPart(term=term, part=part))


def _read_terms(section: Section, key: str) -> tuple[Basis, ...]:
    findings = Findings()
    terms = []
    for each in section.sections(key):
        with findings.gathering():
            terms.append(read_term(each))
    findings.settle()
    return tuple(terms)


def _read_formula(section: Section, key: str) -> str | dict[str, str]:
    """A formula, or a table with one for each part."""
    if isinstance(section.values[key], dict):
        return section.section(key).each(str)
    return cast(str, section.get(key, str))


def _read_priors(section: Section, key: str) -> dict[str, Any]:
    return section.section(key).each(float | dict[str, float])


def _plugin(section: Section, group: Group, key: str) -> Any:
    if key not in section:
        raise section.error(f"the key '{key}' is missing. {suggest('', plugin_names(group))}")
    name = section.get(key, str)
    with section.blamed(key):
        return load_plugin(group, name)
