"""A table of a TOML file, read as the keywords of a function or class, with messages that say where."""

import codecs
import inspect
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, get_type_hints

from densurf._support.errors import InputError, suggest
from densurf.tables.findings import Findings
from densurf.tables.source import Source
from densurf.workflow.run_file.kinds import conformed, takes_path

Made = TypeVar("Made")
Reader: TypeAlias = Callable[["Section", str], Any]

_MOST_BYTES = 2**20
_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


@dataclass(frozen=True)
class Section:
    """`values` stand at `place`, such as "models.spde", in `file`. `inputs` gathers the files named."""

    file: Path
    values: Mapping[str, Any]
    place: str = ""
    inputs: list[Source] = field(default_factory=list)
    refuses_missing_files: bool = True

    @classmethod
    def read(cls, path: str | Path) -> "Section":
        """A whole TOML file."""
        source = Source.of(path, "The run file")
        with source.path.open("rb") as stream:
            content = stream.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise InputError(f"{source.name}: it is too long to be a run file. `densurf init` writes one.")
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            values = tomllib.loads(text := content.decode("utf-16" if wide else "utf-8-sig"))
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{source.name}: line {line} is not UTF-8 text. Save the file as UTF-8."
            ) from None
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{source.name}: it is not valid TOML: {error}{_line_of(error, text)}. "
                "Text goes in straight double quotes, "
                "true and false in lower case, and a path has / and not \\."
            ) from None
        return cls(source.path, values, inputs=[source])

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, problem: str, key: str = "") -> InputError:
        place = self._place_of(key)
        return InputError(f"{self.file.name}{', ' if place else ''}{place}: {problem}")

    @contextmanager
    def blamed(self, key: str = "") -> Iterator[None]:
        """Put this place before each problem raised inside."""
        try:
            yield
        except InputError as error:
            raise InputError(*(str(self.error(problem, key)) for problem in error.problems)) from None

    def get(self, key: str, annotation: Any, default: Any = None) -> Any:
        """A key's value, which must suit `annotation`. A path is from the file, and must exist."""
        if key not in self.values:
            return default
        value = self.values[key]
        try:
            if takes_path(annotation) and isinstance(value, str):
                return self._source(value, key)
            value = conformed(value, annotation)
        except InputError:
            raise
        except ValueError as error:
            raise self.error(str(error), key) from None
        return self._source(value, key) if takes_path(annotation) and isinstance(value, dict) else value

    def each(self, annotation: Any) -> dict[str, Any]:
        """Every value, in a table whose keys are the user's own."""
        return {key: self.get(key, annotation) for key in self.values}

    def section(self, key: str) -> "Section":
        """The table under a key, which is empty if the key is absent."""
        return replace(self, values=self.get(key, dict[str, Any], {}), place=self._place_of(key))

    def sections(self, key: str) -> list["Section"]:
        """The list of tables under a key. They are numbered from 1."""
        given = self.get(key, list[dict[str, Any]] | dict[str, Any], [])
        tables = [given] if isinstance(given, dict) else given
        return [
            replace(self, values=each, place=f"{self._place_of(key)}[{n}]")
            for n, each in enumerate(tables, 1)
        ]

    def allow(self, keys: Collection[str]) -> None:
        """Refuse every other key, and suggest the nearest."""
        if unknown := [key for key in self.values if key not in keys]:
            raise InputError(
                *(str(self.error(f"there is no key '{key}'. {suggest(key, keys)}")) for key in unknown)
            )

    def keywords(
        self,
        target: Callable[..., Any],
        *,
        without: Collection[str] = (),
        beside: Collection[str] = (),
        readers: Mapping[str, Reader] | None = None,
    ) -> dict[str, Any]:
        """The keys as keywords of `target`, checked against its signature, with every problem raised at once.

        without: its parameters that a file does not give.
        beside: other keys that the section may have, which the caller reads.
        readers: for some keys, a function of this section and the key that gives the keyword's value.
        """
        parameters = {
            name: parameter
            for name, parameter in inspect.signature(target).parameters.items()
            if parameter.kind in _NAMED and name not in without
        }
        findings = Findings()
        found = {}
        annotations = _annotations(target)
        with findings.gathering():
            self.allow([*parameters, *beside])
        for name, parameter in parameters.items():
            with findings.gathering():
                if name in self.values and readers and name in readers:
                    found[name] = readers[name](self, name)
                elif name in self.values:
                    found[name] = self.get(name, annotations.get(name, Any))
                elif parameter.default is parameter.empty:
                    raise self.error(f"the key '{name}' is missing. Add it.")
        findings.settle()
        return found

    def build(self, target: Callable[..., Made], **options: Any) -> Made:
        """Call `target` with the keys. The `options` are those of `keywords`."""
        keywords = self.keywords(target, **options)
        with self.blamed():
            return target(**keywords)

    def _place_of(self, key: str) -> str:
        return ".".join(filter(None, (self.place, key)))

    def _source(self, given: str | dict[str, Any], key: str) -> Any:
        """A path, or a table with a `path` and how to read it."""
        path = given if isinstance(given, str) else given.get("path")
        if not isinstance(path, str) or "\0" in path:
            raise self.error(
                'give a path in quotes, or a table such as { path = "a.xlsx", sheet = "b" }.', key
            )
        # Forward slashes work everywhere, so a file written on Windows runs elsewhere.
        located = self.file.parent / os.path.expanduser(path.replace("\\", "/"))  # noqa: PTH111
        source = located if isinstance(given, str) else given | {"path": located}
        with self.blamed(key) if self.refuses_missing_files else suppress(InputError):
            self.inputs.append(Source.of(source, key))
        return source


def _line_of(error: Exception, text: str) -> str:
    """The line that a syntax error names, with any invisible character in it shown."""
    found = re.search(r"at line (\d+)", str(error))
    return ", in " + repr(text.split("\n")[int(found[1]) - 1][:100].rstrip("\r")) if found else ""


def _annotations(target: Callable[..., Any]) -> dict[str, Any]:
    try:
        return get_type_hints(target)
    except (NameError, TypeError):  # A plugin may annotate with names that exist only for type checkers.
        return {}
