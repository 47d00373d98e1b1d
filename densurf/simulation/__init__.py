"""Simulated surveys, and studies of designs and estimators: `from densurf.simulation import Study`."""

from importlib import import_module
from typing import Any

from densurf.simulation.contest import Contest
from densurf.simulation.designs import Lines, Photographs, Points, Zigzag
from densurf.simulation.effort import Effort
from densurf.simulation.fleet import Fleet
from densurf.simulation.joint_result import JointSimulation
from densurf.simulation.joint_study import JointStudy
from densurf.simulation.observer import Observer
from densurf.simulation.patterns import Clusters, Edge, HotSpots
from densurf.simulation.region import Region
from densurf.simulation.result import Simulation
from densurf.simulation.run import simulate
from densurf.simulation.scenario import SimulatedSurvey
from densurf.simulation.study import Study
from densurf.simulation.surfaces import Matern, Raster
from densurf.simulation.truth import Truth

__all__ = [
    "Clusters",
    "Contest",
    "Edge",
    "Effort",
    "Fleet",
    "HotSpots",
    "JointSimulation",
    "JointStudy",
    "Lines",
    "Matern",
    "Observer",
    "Photographs",
    "Points",
    "Raster",
    "Region",
    "SimulatedSurvey",
    "Simulation",
    "Study",
    "Truth",
    "Zigzag",
    "read_study",
    "save_simulation",
    "simulate",
    "write_replicate",
]

_FILE_FUNCTIONS = {
    "read_study": "densurf.workflow.study.file",
    "save_simulation": "densurf.results.study.files",
    "write_replicate": "densurf.workflow.study.replicate",
}
"""Public names of this package whose code is in the layers above it. Nothing in the package uses them."""


def __getattr__(name: str) -> Any:
    if name not in _FILE_FUNCTIONS:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(_FILE_FUNCTIONS[name]), name)


def __dir__() -> list[str]:
    return __all__
