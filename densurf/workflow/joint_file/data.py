"""A joint run file's tables, surveys, multipliers and families, each read once for all of its models."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from densurf._support.errors import InputError, announce, source_of, suggest
from densurf.distance.detection import Detection, fit_detection
from densurf.distance.multipliers import Multiplier
from densurf.joint.parts import SharedFamily
from densurf.joint.points.cells import cells_of_mesh, mesh_cells
from densurf.joint.tables import data_values
from densurf.survey.coordinates import ANGULAR, PLANAR, has
from densurf.survey.prepare.days import first_sightings
from densurf.survey.prepare.effort import search_effort
from densurf.survey.prepare.grids import make_grid
from densurf.survey.prepare.outlines import read_located
from densurf.survey.prepare.plane import Plane
from densurf.survey.read import read_survey
from densurf.survey.survey import Survey
from densurf.tables.columns import find_column
from densurf.tables.findings import Findings
from densurf.tables.source import TableSource
from densurf.workflow.joint_file.expressions import read_expression
from densurf.workflow.run_file import RunFile, Section
from densurf.workflow.run_file.models import read_family

_LONGEST_CHAIN = 20
"""Of tables or terms that each name the next."""
_MAKERS: dict[str, Callable[..., Any]] = {
    each.__name__: each for each in (make_grid, mesh_cells, cells_of_mesh, search_effort, first_sightings)
}
_TABLE_KEYS = ("cells", "tracks", "stations", "until", "sightings")


class Chain:
    """The names that are being read, each of which waits for the next."""

    def __init__(self, section: Section) -> None:
        self._section = section
        self._names: list[str] = []

    @contextmanager
    def reading(self, name: str) -> Iterator[None]:
        if name in self._names:
            circle = " to ".join([*self._names[self._names.index(name) :], name])
            raise self._section.error(
                f'it is made from itself ({circle}). For a column of that name, write column("{name}").', name
            )
        if len(self._names) == _LONGEST_CHAIN:
            raise self._section.error(
                f"it is the last of over {_LONGEST_CHAIN} that each name the next.", name
            )
        self._names.append(name)
        try:
            yield
        finally:
            self._names.pop()


class StatedData:
    """A study file may also name what the `run` file of its truth has."""

    def __init__(self, top: Section, run: "StatedData | None" = None) -> None:
        self.top = top
        self._run = run
        self._chain = Chain(top.section("tables"))
        self._tables: dict[str, pd.DataFrame] = {}
        self._surveys: dict[str, Survey] = {}
        self._detections: dict[str, Detection] = {}

    @cached_property
    def plane(self) -> dict[str, Any]:
        """The `units` and the `crs` that the file gives for all its tables."""
        given = {"units": self.top.get("units", str | dict[str, str]), "crs": self.top.get("crs", str | int)}
        with self.top.blamed():
            Plane.of(None, **given)
        return {key: value for key, value in given.items() if value is not None}

    def table(self, section: Section, key: str) -> pd.DataFrame:
        """The table under a key: one of [tables] by its name, or a file."""
        given, known = section.values[key], self.top.section("tables").values
        if isinstance(given, str) and given in known:
            return self.named_table(given)
        if self._run is not None and isinstance(given, str) and given in self._run.top.section("tables"):
            return self._run.named_table(given)
        if isinstance(given, str) and not (section.file.parent / given).suffix and "\0" not in given:
            raise section.error(f"there is no table '{given}' in [tables]. {suggest(given, known)}", key)
        return self._file(section, key)

    def named_table(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            with self._chain.reading(name):
                self._tables[name] = self._read_table(self.top.section("tables"), name)
        return self._tables[name]

    def survey(self, section: Section, key: str) -> Survey:
        if self._run is not None:
            return self._run.survey(section, key)
        name, own = self._survey_section(section, key)
        if name not in self._surveys:
            keywords = own.keywords(read_survey, beside=("detection",))
            self._surveys[name] = read_survey(**self.plane | keywords)
            announce(self._surveys[name].warnings)
        return self._surveys[name]

    def detection(self, section: Section, key: str) -> Detection:
        """That of the survey which the key names."""
        if self._run is not None:
            return self._run.detection(section, key)
        name, own = self._survey_section(section, key)
        if "detection" not in own:
            raise own.error('it needs a detection function, as in detection = { key = "half_normal" }.')
        if name not in self._detections:
            survey = self.survey(section, key)
            keywords = own.section("detection").keywords(fit_detection, without=("survey",))
            with own.blamed("detection"):
                self._detections[name] = fit_detection(survey, **keywords)
        return self._detections[name]

    def multipliers(self, section: Section, key: str) -> dict[str, Multiplier]:
        names = section.get(key, list[str])
        for name in (name for name in names if name not in self._multipliers):
            raise section.error(f"there is no multiplier '{name}'. {suggest(name, self._multipliers)}", key)
        return {name: self._multipliers[name] for name in names}

    def family(self, section: Section, key: str) -> Any:
        given = section.values[key]
        is_shared = isinstance(given, str) and given in self._families
        return self._families[given] if is_shared else read_family(section, key)

    @cached_property
    def _families(self) -> dict[str, SharedFamily]:
        if self._run is not None:
            return self._run._families
        section = self.top.section("families")
        return {name: SharedFamily(name, read_family(section, name)) for name in section.values}

    @cached_property
    def _multipliers(self) -> Mapping[str, Any]:
        if self._run is not None:
            return self._run._multipliers
        stated = RunFile(self.top).stated_multipliers
        for name in (name for name, each in stated.items() if isinstance(each, str)):
            raise self.top.section("multipliers").error("a joint model takes its `value` and `cv`.", name)
        return stated

    def _survey_section(self, section: Section, key: str) -> tuple[str, Section]:
        name, surveys = section.get(key, str), self.top.section("surveys")
        if name not in surveys:
            raise section.error(f"there is no [surveys.{name}]. {suggest(name, surveys.values)}", key)
        return name, surveys.section(name)

    def _read_table(self, tables: Section, name: str) -> pd.DataFrame:
        if not isinstance(tables.values[name], dict):
            return self._file(tables, name)
        own = tables.section(name)
        rest = replace(own, values={key: value for key, value in own.values.items() if key != "add"})
        table = (
            self._made(rest)
            if "make" in own
            else self._file(replace(tables, values={name: rest.values}), name)
        )
        added = own.section("add")
        for column, text in added.each(str | float).items():
            with added.blamed(column):
                if find_column(table, column):
                    raise InputError(f"{source_of(table)} has that column already. Give it another name.")
                table[column] = data_values(read_expression(str(text), lambda _: None).expression, table)
        return table

    def _made(self, section: Section) -> pd.DataFrame:
        kind = section.get("make", str)
        if kind not in _MAKERS:
            raise section.error(f"'{kind}' is not an option. {suggest(kind, _MAKERS)}", "make")
        readers = dict.fromkeys(_TABLE_KEYS, self.table)
        keywords = section.keywords(_MAKERS[kind], without=("like",), beside=("make",), readers=readers)
        plane = self.plane if kind in ("make_grid", "mesh_cells", "cells_of_mesh") else {}
        with section.blamed():
            made = _MAKERS[kind](**plane | keywords)
        table = made if isinstance(made, pd.DataFrame) else made.cells
        table.attrs["source"] = section.place
        return table

    def _file(self, section: Section, key: str) -> pd.DataFrame:
        """On the file's plane, onto which a table with degrees alone is projected."""
        source, plane = (
            section.get(key, TableSource),
            Plane.of(None, **{"units": None, "crs": None} | self.plane),
        )
        with section.blamed(key):
            table = read_located(source, key)
            if has(table, ANGULAR) and not has(table, PLANAR):
                if plane.crs is None:
                    raise InputError(
                        "it has degrees alone. Give the file a projected `crs` for all its tables."
                    )
                findings = Findings()
                plane.shapes_of(table, findings)
                announce(findings.warnings)
        if "geometry" not in table:
            table.attrs |= plane.stamp(pd.DataFrame()).attrs
        return table
