"""Released names, arguments, flags and keys are kept for good. `public_surface.txt` has a line for each.

To add to the surface, document it in docs/reference/api.md and append the lines that the failing test prints.
Never change or remove a released line.
"""

import dataclasses
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
import typer

import densurf
from densurf._support.plugins import plugin_names
from densurf.cli.main import application
from densurf.jobs.compute import ComputeOptions
from densurf.simulation import read_study
from densurf.workflow.plan import Plan
from densurf.workflow.run_file import Section
from tests.cli.harness import write_example

ROOT = Path(__file__).parents[1]
PINNED = Path(__file__).with_name("public_surface.txt")
MODULES = ["densurf", *(f"densurf.{name}" for name in densurf._MODULES)]
CONSTRUCTED = {"Results", "Study", "Population", "Domain", "JointStudy"}
"""Users make these too. The other classes with members are only handed to them."""
INTERNAL = {"densurf.Multiplier(model)", "densurf.Multiplier(warnings)"}


def documented(module):
    """The names in a module's section of the manual, and the members of its classes."""
    section = (
        (ROOT / "docs" / "reference" / "api.md").read_text().split(f"## `{module}`\n")[1].split("\n## ")[0]
    )
    rows = [[re.findall(r"`(\w+)`", cell) for cell in row.split("|")[1:3]] for row in section.splitlines()]
    members = {row[0][0]: row[1] for row in rows if len(row) == 2 and row[0]}
    return {name for row in rows if len(row) == 2 and not row[0] for name in row[1]} | set(members), members


def arguments(name, function):
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, each in enumerate(parameters):
        place = f" at {position}" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        default = "" if each.default is each.empty else f" = {each.default!r}"
        if f"{name}({each.name})" not in INTERNAL:
            yield f"{name}({stars}{each.name}){place}{default}"


def python_surface(module):
    members = documented(module)[1]
    for name in import_module(module).__all__:
        exported, full = getattr(import_module(module), name), f"{module}.{name}"
        yield full
        made = dataclasses.is_dataclass(exported) or hasattr(exported, "_fields")
        if inspect.isfunction(exported) or (made and (name in CONSTRUCTED or name not in members)):
            yield from arguments(full, exported)
        for member in members.get(name, ()):
            if member not in getattr(exported, "__dataclass_fields__", ()) and callable(
                getattr(exported, member)
            ):
                yield f"{full}.{member}()"
                yield from arguments(f"{full}.{member}", getattr(exported, member))
            else:
                yield f"{full}.{member}"


def command_surface():
    for name, command in typer.main.get_command(application()).commands.items():
        for each in command.params:
            yield f"$ densurf {name} {'/'.join(each.opts)}{'' if each.required else f' = {each.default}'}"
    yield from (f"compute: {name}" for name in ComputeOptions.__annotations__)
    yield from (f"{group}: {name}" for group in ("bases", "families") for name in plugin_names(group))


def file_surface(folder):
    """The keys that each section of the example files would have allowed."""
    found, allow = set(), Section.allow

    def record(section, keys):
        place = re.sub(
            r"^(models|multipliers|truths|designs)\.[^.]+", r"\1.*", re.sub(r"\[\d+\]", "", section.place)
        )
        found.update(f"{kind} [{place}] {key}" for key in keys)
        allow(section, keys)

    run = write_example(folder)
    more = "[multipliers]\nseen = { value = 0.9 }\n[diagnostics]\nseed = 1\n[ensemble]\nexclude = []\n"
    run.write_text(run.read_text() + more)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Section, "allow", record)
        kind = "run file"
        Plan.of(run, None, None)
        kind = "study file"
        for study in (ROOT / "examples" / "studies").glob("*.toml"):
            read_study(study)
    return found


@pytest.fixture(scope="module")
def surface(tmp_path_factory):
    lines = {line for module in MODULES for line in python_surface(module)}
    return lines | set(command_surface()) | file_surface(tmp_path_factory.mktemp("example"))


@pytest.mark.parametrize("module", MODULES)
def test_the_manual_lists_what_is_exported(module):
    assert documented(module)[0] == set(import_module(module).__all__)


def test_nothing_released_is_removed_or_changed(surface):
    assert sorted(set(PINNED.read_text().splitlines()) - surface) == []


def test_all_that_is_public_is_pinned(surface):
    unpinned = sorted(surface - set(PINNED.read_text().splitlines()))
    assert not unpinned, "\n" + "\n".join(unpinned)
