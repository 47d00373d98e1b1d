"""One replicate of a study, as the tables and the run file of an ordinary analysis."""

import dataclasses
import json
import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from densurf._support.arguments import takes_r_values
from densurf._support.errors import InputError
from densurf.bases.in_part import InPart
from densurf.bases.options import polygons_in
from densurf.bases.protocol import Basis
from densurf.likelihoods.parts import AnyFamily
from densurf.results.cells import write_cells
from densurf.simulation.joint_study import JointStudy
from densurf.simulation.scenario import SimulatedSurvey
from densurf.simulation.study import Study
from densurf.workflow.new_files import write_new
from densurf.workflow.toml_text import quoted

_FILES = ("nodes", "triangles", "knots", "habitat", "boundary")
_SIGHTING = ["object", "Region.Label", "Sample.Label", "distance", "size"]


@takes_r_values
def write_replicate(
    study: Study | JointStudy,
    folder: str | Path,
    replicate: int = 0,
    *,
    truth: str | None = None,
    design: str | None = None,
    change: float | None = None,
) -> Path:
    """Write one replicate's survey as tables, with a run file that gives the study's estimates of it.

    The grid has each cell's `true_abundance`. No file that holds anything else is replaced.

    Parameters
    ----------
    study : Study
        The study.
    folder : str or path
        Where to write. It is made if need be.
    replicate : int
        Its number, counted from 0.
    truth, design : str, optional
        Their names, where the study has several.
    change : float, optional
        One of the study's `changes`, for the survey that follows it.

    Returns
    -------
    pathlib.Path
        The run file.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> lines = sim.Lines(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> study = sim.Study({"even": sim.Truth(1.0)}, {"lines": lines}, region=region, replicates=100)
    >>> sim.write_replicate(study, "replicate", 3).name
    'run.toml'
    """
    if isinstance(study, JointStudy):
        raise InputError(
            "A study of a joint model draws responses for its own tables, and has no new survey to write. "
            "Run it, and read replicates.csv."
        )
    simulated = study.survey(replicate, truth=truth, design=design, change=change)
    scenario = study.scenario(truth, design)
    models = study.models_on(scenario.habitat.region, scenario.habitat.time)[0]
    weights, writer = study.weights_of(list(models)), _TomlWriter(_tables(simulated))
    survey = simulated.survey
    options = {name: f"{name}.csv" for name in writer.tables} | {
        "transect": survey.transect,
        "units": {name: unit for name, unit in vars(survey.units).items() if unit},
        "crs": survey.crs,
        "response": survey.response,
        "platform": survey.platform,
    }
    design_based = {"variance": simulated.variance, "time": scenario.habitat.time}
    sections: dict[str, Any] = {
        "survey": options,
        "detection": simulated.detection,
        "multipliers": simulated.multipliers or None,
        **{
            f"platforms.{_bare(name)}": writer.fields(own)
            for name, own in (simulated.platforms or {}).items()
        },
        "design_based": design_based if any(design_based.values()) else None,
        "ensemble": {"weights": dict.fromkeys(models, 0.0) | weights}
        if weights
        else {"exclude": list(models)},
        **{f"models.{_bare(name)}": writer.fields(model) for name, model in models.items()},
    }
    title = f"{study.title}: {', '.join(scenario.names)}, replicate {replicate}"
    lines = [f"# The true abundance is {simulated.abundance!r}.", f"title = {quoted(title)}"]
    for name, section in sections.items():
        lines += [] if section is None else ["", f"[{name}]", *writer.pairs(section)]
    texts = {f"{name}.csv": _csv(table) for name, table in writer.tables.items()} | {
        "run.toml": "\n".join(lines) + "\n"
    }
    write_new({Path(folder) / name: text for name, text in texts.items()})
    return Path(folder) / "run.toml"


def _tables(simulated: SimulatedSurvey) -> dict[str, pd.DataFrame]:
    survey = simulated.survey
    assert survey.grid is not None
    tables = {
        "segments": survey.segments,
        "observations": None if survey.observations is None else survey.observations[_SIGHTING],
        "strata": survey.strata,
        "grid": survey.grid.drop(columns="geometry", errors="ignore").assign(true_abundance=simulated.cells),
    }
    return {name: table for name, table in tables.items() if table is not None}


def _csv(table: pd.DataFrame) -> str:
    with tempfile.TemporaryDirectory() as folder:
        write_cells(table, path := Path(folder) / "table.csv")
        return path.read_bytes().decode()


def _bare(key: str) -> str:
    return key if key.isascii() and key.isidentifier() else quoted(key)


class _TomlWriter:
    """Python values as TOML. Any polygon or array among them joins the `tables`, and is named by its file."""

    def __init__(self, tables: dict[str, pd.DataFrame]) -> None:
        self.tables = tables

    def pairs(self, table: Mapping[Any, Any]) -> list[str]:
        return [
            f"{_bare(str(key))} = {self._value(key, value)}"
            for key, value in table.items()
            if value is not None
        ]

    def fields(self, record: Any) -> dict[str, Any]:
        """A dataclass's keys that are not at their defaults."""
        values = {each: getattr(record, each.name) for each in dataclasses.fields(record) if each.init}
        plain = str | int | float | tuple
        return {
            each.name: value
            for each, value in values.items()
            if not (isinstance(value, plain) and type(value) is type(each.default) and value == each.default)
        }

    def _value(self, key: str, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, Path) or (isinstance(value, str) and key in _FILES):
            return quoted(Path(value).resolve().as_posix())
        if isinstance(value, str):
            return quoted(value)
        if isinstance(value, bool | int | float):
            return json.dumps(value) if math.isfinite(value) else str(value)
        if isinstance(value, shapely.Geometry | pd.DataFrame | np.ndarray):
            return quoted(self._file(key, value))
        if isinstance(value, list | tuple):
            return f"[{', '.join(self._value(key, each) for each in value)}]"
        if isinstance(value, InPart):
            return self._value(key, {"basis": value.name, **self.fields(value.term), "part": value.part})
        if dataclasses.is_dataclass(value):
            named: dict[str, Any] = {"basis": value.name} if isinstance(value, Basis) else {}
            value = ({"name": value.name} if isinstance(value, AnyFamily) else named) | self.fields(value)
        if not isinstance(value, Mapping):
            raise InputError(
                f"A run file cannot hold `{key}`, which is {value!r}. Use `Study.survey` in Python."
            )
        return f"{{ {', '.join(self.pairs(value))} }}"

    def _file(self, key: str, value: Any) -> str:
        if isinstance(value, shapely.Geometry):
            points, ring = shapely.get_coordinates(shapely.get_rings(polygons_in(value)), return_index=True)
            table = pd.DataFrame(points, columns=["x", "y"]).assign(ring=ring)
        elif isinstance(value, np.ndarray):
            table = pd.DataFrame(value, columns=["x", "y"] if value.shape[1] == 2 else ["a", "b", "c"])
        else:
            table = value
        name = next(
            (name for name, kept in self.tables.items() if kept.equals(table)), f"{key}_{len(self.tables)}"
        )
        self.tables[name] = table
        return f"{name}.csv"
