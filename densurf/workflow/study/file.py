"""A study file. A section's keys are the keywords of the class that it stands for."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from densurf._support.arguments import takes_r_values
from densurf._support.errors import InputError, suggest
from densurf.distance.platforms import Platforms
from densurf.model.fit import Fit
from densurf.model.fitting import fit_problem
from densurf.model.problem import Problem
from densurf.simulation.contest import Contest
from densurf.simulation.designs import Design, Lines, Photographs, Points, Zigzag
from densurf.simulation.effort import Effort
from densurf.simulation.fleet import Fleet
from densurf.simulation.joint_study import JointStudy
from densurf.simulation.observer import Observer
from densurf.simulation.patterns import Clusters, Edge, HotSpots
from densurf.simulation.region import Region
from densurf.simulation.study import Study
from densurf.simulation.surfaces import Matern, Raster
from densurf.simulation.truth import Truth
from densurf.tables.findings import Findings
from densurf.tables.source import TableSource
from densurf.workflow.joint_file.plan import is_joint
from densurf.workflow.run_file import RunFile, Section, read_family
from densurf.workflow.study.joint import read_joint_study

_DESIGNS = {
    "lines": Lines,
    "zigzag": Zigzag,
    "points": Points,
    "photographs": Photographs,
    "effort": Effort,
    "fleet": Fleet,
}
_SURFACES = {"matern": Matern, "hot_spots": HotSpots, "clusters": Clusters, "edge": Edge, "raster": Raster}
_DENSITIES = ("density", *_SURFACES, "fit")
_PLACES = {"outline", "grid", "like"}


@takes_r_values
def read_study(file: str | Path, *, models: Collection[str] | None = None) -> Study | JointStudy:
    """Read a study file.

    Parameters
    ----------
    file : str or path
        A TOML file, whose sections have the keywords of the classes here. Its paths are relative to it.
    models : collection of str, optional
        Keep only these of its models, and no contest.

    Returns
    -------
    Study or JointStudy
        It is ready for `simulate`. It is joint where its truth is the `fit` of a joint run file.

    Examples
    --------
    >>> from pathlib import Path
    >>> lines = [
    ...     'region = { outline = [[0, 0], [40, 0], [40, 40], [0, 40]], units = "km" }',
    ...     "truths.even = { density = 1.0 }",
    ...     'designs.lines = { kind = "lines", spacing = 5, observer = { truncation = 1, scale = 0.5 } }',
    ... ]
    >>> _ = Path("study.toml").write_text(chr(10).join(lines))
    >>> list(densurf.simulation.read_study("study.toml").designs)
    ['lines']
    """
    return StudyFile(Section.read(file)).study(models)


class StudyFile:
    """The run files that a study names are each read once."""

    def __init__(self, top: Section) -> None:
        self.top = top
        self._runs: dict[Path, RunFile] = {}
        self._fits: dict[tuple[Path, str], Fit] = {}

    @property
    def checksums(self) -> dict[str, str]:
        return {
            name: sha
            for run in (RunFile(self.top), *self._runs.values())
            for name, sha in run.checksums.items()
        }

    @property
    def inputs(self) -> list[Path]:
        return [
            source.path
            for top in (self.top, *(run.top for run in self._runs.values()))
            for source in top.inputs
        ]

    def study(self, models: Collection[str] | None = None) -> Study | JointStudy:
        top = self.top
        whole = RunFile(self.top)
        if (joint := self._joint_truth()) is not None:
            return read_joint_study(top, *joint, models)
        readers: dict[str, Any] = {
            "truths": lambda _, key: self._each(key, self._truth),
            "designs": lambda _, key: self._each(key, self._design),
            "models": lambda _, key: whole.models(),
            "region": lambda _, key: (
                self._region(own) if _PLACES & set((own := top.section(key)).values) else None
            ),
            "contest": lambda _, key: top.section(key).build(Contest, readers={"family": read_family}),
        }
        keywords: dict[str, Any] = {"title": whole.title} | top.keywords(Study, readers=readers)
        if models is not None:
            keywords |= {"models": whole.models(models), "contest": None}
            if isinstance(weights := keywords.get("ensemble"), dict):
                kept = {name: weight for name, weight in weights.items() if name in models and weight}
                keywords["ensemble"] = kept if len(kept) > 1 else False
        with top.blamed():
            return Study(**keywords)

    def _joint_truth(self) -> tuple[Section, Section] | None:
        """The section of a truth that is a joint fit, and its run file."""
        truths = self.top.section("truths")
        for name in truths.values:
            with suppress(InputError):  # A plain study reports its faults together.
                truth = truths.section(name)
                if (path := truth.section("fit").get("run", Path)) and is_joint(run := Section.read(path)):
                    self._runs[path] = RunFile(run)
                    return truth, run
        return None

    def _each(self, key: str, read: Callable[[Section], Any]) -> dict[str, Any]:
        section = self.top.section(key)
        findings = Findings()
        found = {}
        for name, value in section.values.items():
            with findings.gathering():
                if not isinstance(value, dict):
                    raise section.error(f"each has a section with its name, such as [{key}.first].", name)
                found[name] = read(section.section(name))
        findings.settle()
        return found

    def _region(self, section: Section) -> Region:
        """A truth's own region takes the units, the crs and the spacing from the study's."""
        shared = self.top.section("region")
        shared.allow([*_PLACES, "spacing", "units", "crs"])
        keys = ["units", "crs", *(() if "grid" in section else ["spacing"])]
        section = replace(
            section, values={key: shared.values[key] for key in keys if key in shared} | {**section.values}
        )
        readers: dict[str, Any] = {
            "outline": _read_outline,
            "like": lambda own, key: self._run(own, key).survey,
        }
        return section.build(Region, readers=readers)

    def _truth(self, section: Section) -> Truth:
        readers: dict[str, Any] = {
            "family": read_family,
            "region": lambda own, key: self._region(own.section(key)),
        }
        keywords = section.keywords(Truth, without=("density",), beside=_DENSITIES, readers=readers)
        if len(given := [key for key in _DENSITIES if key in section]) != 1:
            raise section.error(f"give exactly one of {', '.join(f'`{key}`' for key in _DENSITIES)}.")
        density = self._density(section, given[0])
        with section.blamed():
            return Truth(density, **keywords)

    def _density(self, section: Section, key: str) -> Any:
        if key == "density":
            return section.get(key, float | str)
        if key == "raster" and isinstance(section.values[key], str):
            return Raster(section.get(key, Path))
        return self._fit(section.section(key)) if key == "fit" else section.section(key).build(_SURFACES[key])

    def _fit(self, section: Section) -> Fit:
        section.allow(["run", "model"])
        run = self._run(section, "run")
        names = run.model_names()
        name = section.get("model", str, names[0] if len(names) == 1 else "")
        if name not in names:
            raise section.error(
                f"name one of the models of {run.top.file.name}. {suggest(name, names)}", "model"
            )
        if (key := (run.top.file, name)) not in self._fits:
            self._fits[key] = fit_problem(
                Problem.build(run.survey, run.model(name), run.detection, run.multipliers)
            )
        return self._fits[key]

    def _design(self, section: Section) -> Design:
        if "kind" not in section:
            raise section.error(f"the key 'kind' is missing. {suggest('', _DESIGNS)}")
        kind = _DESIGNS[section.get("kind", Literal[tuple(_DESIGNS)])]
        readers: dict[str, Any] = {
            "observer": self._observer,
            "detection": _read_detection,
            "multipliers": _read_multipliers,
            "platforms": self._platforms,
        }
        beside = ("kind", "run") if kind is Effort else ("kind",)
        keywords = section.keywords(kind, without=("survey",), beside=beside, readers=readers)
        if kind is Effort:
            run = self._run(section, "run")
            if "observer" not in keywords and isinstance(run.detection, Platforms):
                with section.blamed():
                    keywords.setdefault("multipliers", run.multipliers)
                    return replace(Fleet.of(run.survey, run.detection), **keywords)
            real = {"survey": "survey", "observer": "detection", "multipliers": "multipliers"}
            keywords |= {key: getattr(run, name) for key, name in real.items() if key not in keywords}
        with section.blamed():
            return kind(**keywords)

    def _platforms(self, section: Section, key: str) -> dict[str, Design]:
        own = section.section(key)
        return {name: self._design(own.section(name)) for name in own.values}

    def _observer(self, section: Section, key: str) -> Any:
        """A table of its own, or the path of a run file whose fitted detection function is the truth."""
        if isinstance(section.values[key], str):
            return self._run(section, key).detection
        return section.section(key).build(Observer)

    def _run(self, section: Section, key: str) -> RunFile:
        if key not in section:
            raise section.error(f"the key '{key}' is missing. Give the path of a run file.")
        path = section.get(key, Path)
        if path not in self._runs:
            self._runs[path] = RunFile.read(path)
        return self._runs[path]


def _read_outline(section: Section, key: str) -> Any:
    return section.get(key, list[list[float]] if isinstance(section.values[key], list) else TableSource)


def _read_detection(section: Section, key: str) -> dict[str, Any]:
    options = RunFile(section).stated_detection
    if options.keys() & {"candidates", "criterion", "overdispersion"}:
        raise section.error("a study fits one detection function, so leave out `candidates`.", key)
    return options


def _read_multipliers(section: Section, key: str) -> dict[str, Any]:
    multipliers = RunFile(section).stated_multipliers
    if any(isinstance(each, dict) for each in multipliers.values()):
        raise section.error("a study has one observer. Give each multiplier its true value.", key)
    return multipliers
