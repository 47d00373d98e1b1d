"""Each public object explains its arguments and its result, and has an example: the reference needs them."""

import dataclasses
import inspect
import re
from importlib import import_module

import pytest

from tests.test_public_surface import CONSTRUCTED, INTERNAL, MODULES, documented

SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
ENTRY = re.compile(r"^([*\w, ]+?)(?: : .*)?\n +\S", re.MULTILINE)
"""Names at the margin, with or without a type, and an indented explanation."""


def sections(docstring):
    _, *pieces = SECTION.split(inspect.cleandoc(docstring or ""))
    return dict(zip(pieces[::2], pieces[1::2], strict=True))


def explained(docstring, section):
    entries = ENTRY.findall(sections(docstring).get(section, ""))
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def argument_faults(name, function, docstring):
    parameters = inspect.signature(function).parameters
    taken = {each for each in parameters if each != "self" and f"{name}({each})" not in INTERNAL}
    listed = explained(docstring, "Parameters")
    yield from (f"{name} does not explain its argument {each}" for each in sorted(taken - listed))
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        yield from (f"{name} explains {each}, which it does not take" for each in sorted(listed - taken))


def function_faults(name, function, shown=False):
    docstring = inspect.getdoc(function) or ""
    takes_arguments = set(inspect.signature(function).parameters) - {"self"}
    gives_result = inspect.signature(function).return_annotation not in (None, "None")
    yield from argument_faults(name, function, docstring)
    if not docstring:
        yield f"{name} has no docstring"
    if takes_arguments and gives_result and "Returns" not in sections(docstring):
        yield f"{name} does not explain its result"
    if not shown and ">>>" not in sections(docstring).get("Examples", ""):
        yield f"{name} has no example"


def class_faults(name, owner, members):
    example = sections(owner.__doc__).get("Examples", "")
    if ">>>" not in example:
        yield f"{name} has no example"
    has_fields = dataclasses.is_dataclass(owner) or hasattr(owner, "_fields")
    is_result = "Attributes" in sections(owner.__doc__) and owner.__name__ not in CONSTRUCTED
    if "Parameters" in sections(owner.__doc__) or (has_fields and not is_result):
        yield from argument_faults(name, owner, owner.__doc__)
    listed = explained(owner.__doc__, "Attributes") | explained(owner.__doc__, "Parameters")
    for member in members:
        value = inspect.getattr_static(owner, member, None)
        if inspect.isfunction(value) or isinstance(value, classmethod | staticmethod):
            shown = f".{member}(" in example
            yield from function_faults(f"{name}.{member}", getattr(owner, member), shown)
        elif member not in listed:
            yield f"{name} does not explain its attribute {member}"


def faults(module, name):
    exported = getattr(import_module(module), name)
    if inspect.isfunction(exported):
        return list(function_faults(f"{module}.{name}", exported))
    if inspect.isclass(exported) and exported.__module__.startswith("densurf"):
        return list(class_faults(f"{module}.{name}", exported, documented(module)[1].get(name, ())))
    return []  # An alias of a type, which its module's docstring explains.


@pytest.mark.parametrize("module", MODULES)
def test_all_that_is_public_is_explained_and_shown(module):
    found = [fault for name in import_module(module).__all__ for fault in faults(module, name)]
    assert not found, "\n" + "\n".join(found)


def test_gaps_in_a_docstring_are_found():
    def halve(number, times=1) -> float:
        """Halve a number.

        Parameters
        ----------
        number : float
            Any.
        times : int
        exactly : bool
            Whether to.
        """

    assert list(function_faults("halve", halve)) == [
        "halve does not explain its argument times",
        "halve explains exactly, which it does not take",
        "halve does not explain its result",
        "halve has no example",
    ]
