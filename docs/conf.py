"""Build the manual as a site: `sphinx-build -W docs build/manual`, with the extra `docs`.

The reference is generated from the docstrings of what api.md lists, wherever that page lies.
"""

import inspect
import re
import shutil
from importlib import import_module
from pathlib import Path
from typing import Any

import densurf

DOCS = Path(__file__).parent.resolve()
GENERATED = DOCS / "_generated"
(API,) = DOCS.rglob("api.md")

project = "densurf"
release = densurf.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
default_role = "literal"
myst_heading_anchors = 4
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # Only this style lets one entry have two names.
napoleon_use_param = False
napoleon_use_rtype = False
html_theme = "furo"
html_title = f"densurf {release}"
html_show_copyright = False


def listed() -> dict[str, tuple[dict[str, list[str]], dict[str, list[str]]]]:
    """For each module in api.md, its names by topic and its classes' members."""
    modules = {}
    for module, text in re.findall(r"^## `([\w.]+)`\n(.*?)(?=^## |\Z)", API.read_text("utf-8"), re.M | re.S):
        topics, members = {}, {}
        for first, second in re.findall(r"^\| (.*?) \| (.*?) \|", text, re.M):
            names = re.findall(r"`(\w+)`", second)
            if first.startswith("`"):
                members[first.strip("`")] = names
            elif names:
                topics[first] = names
        placed = {name for names in topics.values() for name in names}
        if results := [name for name in members if name not in placed]:
            topics["Results"] = topics.get("Results", []) + results
        modules[module] = topics, members
    return modules


def module_page(module: str, topics: dict[str, list[str]]) -> str:
    lines = [module, "=" * len(module), "", f".. module:: {module}", ""]
    for topic, names in topics.items():
        lines += [topic, "-" * len(topic), "", ".. autosummary::", "   :toctree:", "   :nosignatures:", ""]
        lines += [f"   {name}" for name in names if has_page(module, name)] + [""]
    return "\n".join(lines)


def has_page(module: str, name: str) -> bool:
    """An alias of a type has none: its docstring is that of the type."""
    return getattr(getattr(import_module(module), name), "__module__", "").startswith("densurf")


def methods_of(module: str, name: str, members: list[str]) -> list[str]:
    owner = getattr(import_module(module), name)
    found = {member: inspect.getattr_static(owner, member, None) for member in members}
    return [member for member, it in found.items() if inspect.isfunction(it) or isinstance(it, classmethod)]


MODULES = listed()
autosummary_generate = [f"{GENERATED.name}/module-{module}.rst" for module in MODULES]
autosummary_context = {
    "public_methods": {
        f"{module}.{name}": methods_of(module, name, names)
        for module, (_, members) in MODULES.items()
        for name, names in members.items()
    }
}
# `fit` and `Fit` would be one file where the file system ignores case.
autosummary_filename_map = {
    f"{module}.{name}": f"{module}.{name}-class"
    for module in MODULES
    for name in import_module(module).__all__
    if name[0].isupper()
}


def write_module_pages(*_: Any) -> None:
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    for module, (topics, _members) in MODULES.items():
        (GENERATED / f"module-{module}.rst").write_text(module_page(module, topics), "utf-8")


def adapt_page(application: Any, name: str, source: list[str]) -> None:
    """Link api.md's names to their pages, and make plain text of links to the rest of the repository."""
    page = Path(application.env.doc2path(name))
    if page.suffix != ".md":
        return

    def unlinked(link: re.Match[str]) -> str:
        return link[0] if (page.parent / link[2]).resolve().is_relative_to(DOCS) else link[1]

    source[0] = re.sub(r"\[([^][]*)\]\((\.\./[^)#]*)[^)]*\)", unlinked, source[0])
    if page == API:
        source[0] = "".join(map(linked, re.split(r"(?m)^(?=## )", source[0])))


def linked(section: str) -> str:
    if not (heading := re.match(r"## `([\w.]+)`", section)):
        return section
    module = heading[1]

    def cell(row: re.Match[str]) -> str:
        return row[1] + re.sub(r"`(\w+)`", rf"{{py:obj}}`~{module}.\1`", row[2])

    return re.sub(r"(?m)^(\| (?:[^`|][^|]*\| )?)(`[^|]*)", cell, section)


def hide_result_constructors(_: Any, kind: str, name: str, owner: Any, *__: Any) -> tuple[str, None] | None:
    """A class that explains no parameters is handed to users, and its constructor is not public."""
    return ("", None) if kind == "class" and "Parameters\n" not in (owner.__doc__ or "") else None


def setup(application: Any) -> None:
    application.connect("config-inited", write_module_pages)
    application.connect("source-read", adapt_page)
    application.connect("autodoc-process-signature", hide_result_constructors)
