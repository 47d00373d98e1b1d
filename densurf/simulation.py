"""Simulated surveys, and studies of designs and estimators: `from densurf.simulation import Study`."""

from densurf.analysis.simulation.contest import Contest
from densurf.analysis.simulation.designs import Lines, Photographs, Points, Zigzag
from densurf.analysis.simulation.effort import Effort
from densurf.analysis.simulation.observer import Observer
from densurf.analysis.simulation.region import Region
from densurf.analysis.simulation.result import Simulation
from densurf.analysis.simulation.run import simulate
from densurf.analysis.simulation.scenario import SimulatedSurvey
from densurf.analysis.simulation.study import Study
from densurf.analysis.simulation.surfaces import HotSpots, Matern, Raster
from densurf.analysis.simulation.truth import Truth
from densurf.cli.study.file import read_study
from densurf.cli.study.replicate import write_replicate
from densurf.results.study.files import save_simulation

__all__ = [
    "Contest",
    "Effort",
    "HotSpots",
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
