"""A run file's sections, each read when it is asked for."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from densurf._support.errors import InputError, announce, suggest
from densurf.distance.design_based import design_based
from densurf.distance.detection import Detection
from densurf.distance.detection.double_observer import fit_multipliers
from densurf.distance.detection.ranking import choose_detection
from densurf.distance.multipliers import Multiplier
from densurf.distance.platforms import AnyDetection, Platform, fit_platforms
from densurf.model.model import Model
from densurf.survey.read import read_survey
from densurf.survey.survey import Survey
from densurf.tables.findings import Findings
from densurf.tables.source import TableSource
from densurf.workflow.run_file.models import read_model
from densurf.workflow.run_file.observation import (
    read_detection,
    read_multipliers,
    read_platforms,
    read_polygons,
)
from densurf.workflow.run_file.section import Section

SECTIONS = (
    "title",
    "survey",
    "detection",
    "multipliers",
    "platforms",
    "design_based",
    "diagnostics",
    "sensitivity",
    "bootstrap",
    "retrospective",
    "seasons",
    "ensemble",
    "models",
)


@dataclass(frozen=True)
class RunFile:
    """Each property raises an `InputError` with all of its own section's problems."""

    top: Section

    @classmethod
    def read(cls, path: str | Path, *, beside: Collection[str] = ()) -> "RunFile":
        """`beside` names other sections that the file may have, which the caller reads from `top`."""
        top = Section.read(path)
        top.allow([*SECTIONS, *beside])
        return cls(top)

    def check_keys(self) -> None:
        """Raise the problems that the title and the sections on the data show without any data."""
        findings = Findings()
        with findings.gathering():
            self.top.allow(SECTIONS)
        for name in (
            "title",
            "coast",
            "stated_detection",
            "stated_multipliers",
            "stated_platforms",
            "stated_design_based",
        ):
            with findings.gathering():
                getattr(self, name)
        findings.settle()

    @property
    def checksums(self) -> dict[str, str]:
        """The SHA-256 of the run file and of each file that the sections read so far have named."""
        sources = {source.path: source for source in self.top.inputs}
        folder = self.top.file.parent
        return {
            (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix(): source.checksum()
            for path, source in sources.items()
        }

    @property
    def title(self) -> str:
        return str(self.top.get("title", str, self.top.file.stem))

    @cached_property
    def survey(self) -> Survey:
        if "survey" not in self.top:
            raise self.top.error("there is no [survey] section. `densurf init` writes one from your tables.")
        # The reader reports a missing file beside the faults of the other tables.
        section = replace(self.top.section("survey"), refuses_missing_files=False)
        return read_survey(**section.keywords(read_survey, beside=("coast",)))

    @property
    def coast(self) -> TableSource | None:
        """The file of a polygon to draw on the maps."""
        return self.top.section("survey").get("coast", TableSource)

    @property
    def detection(self) -> AnyDetection | None:
        """The detection function, which is the best of any candidates, or the platforms, fitted."""
        return self._detection[0]

    @property
    def ranking(self) -> pd.DataFrame | None:
        """The candidate detection functions, best first, if the file gives any."""
        return self._detection[1]

    @cached_property
    def multipliers(self) -> dict[str, Multiplier]:
        multipliers = {}
        for name, given in self.stated_multipliers.items():
            if isinstance(given, Multiplier):
                multipliers[name] = given
                continue
            survey, detection = self.survey, self.detection
            with self.top.section("multipliers").blamed(name):
                if "platforms" in self.top:
                    raise InputError("`double_observer` belongs in the `multipliers` of its own platform.")
                if not isinstance(detection, Detection):
                    raise InputError("`double_observer` needs a [detection] section with `observers`.")
                multipliers |= fit_multipliers(survey, detection, {name: given})
            announce(multipliers[name].warnings)
        return multipliers

    @cached_property
    def stated_multipliers(self) -> dict[str, Multiplier | dict[str, Any]]:
        """Each multiplier, or the keys of one that is to be fitted to double observers."""
        return read_multipliers(self.top, "multipliers")

    @cached_property
    def stated_detection(self) -> dict[str, Any]:
        """The keywords of `choose_detection`."""
        return read_detection(self.top, "detection")

    @cached_property
    def stated_platforms(self) -> dict[str, Platform]:
        if "platforms" in self.top and "detection" in self.top:
            raise self.top.error(
                "there are [platforms] and also [detection]. Give each platform its own `detection`."
            )
        return read_platforms(self.top.section("platforms"))

    @property
    def stated_design_based(self) -> dict[str, Any]:
        given = ("survey", "detection", "multipliers")
        readers = {"polygons": read_polygons, "reselect": lambda section, key: section.get(key, bool)}
        return self.top.section("design_based").keywords(design_based, without=given, readers=readers)

    def model_names(self, chosen: Collection[str] | None = None) -> list[str]:
        """The file's models in its own order, or those of them that are `chosen`."""
        names = list(self.top.section("models").values)
        if unknown := [name for name in chosen or () if name not in names]:
            raise InputError(
                *(f"{self.top.file.name} has no model '{n}'. {suggest(n, names)}" for n in unknown)
            )
        return [name for name in names if chosen is None or name in chosen]

    def model(self, name: str) -> Model:
        section = self.top.section("models")
        if not isinstance(section.values[name], dict):
            raise section.error("each model has a section with its name, such as [models.first].", name)
        return read_model(section.section(name))

    def models(self, chosen: Collection[str] | None = None) -> dict[str, Model]:
        findings = Findings()
        found = {}
        for name in self.model_names(chosen):
            with findings.gathering():
                found[name] = self.model(name)
        findings.settle()
        return found

    @cached_property
    def _detection(self) -> tuple[AnyDetection | None, pd.DataFrame | None]:
        stated, platforms, survey = self.stated_detection, self.stated_platforms, self.survey
        if "platforms" in self.top:
            reading = self.top.section("survey").values
            options = {key: reading[key] for key in ("columns", "encoding", "decimal") if key in reading}
            with self.top.blamed("platforms"):
                return fit_platforms(survey, platforms, **options), None
        if "detection" not in self.top:
            if survey.transect == "plot":
                return None, None
            if survey.platform is not None:
                with self.top.blamed():
                    fit_platforms(survey, {})  # It names each platform that has no section.
            raise self.top.error(
                f"a {survey.transect} survey needs a [detection] section, with a `key` and a `truncation`. "
                'If all in each segment was seen, set transect = "plot" and give the segments an `area`.'
            )
        with self.top.blamed("detection"):
            detection, ranking, warnings = choose_detection(survey, **stated)
        announce([*warnings, *detection.warnings])
        return detection, ranking
