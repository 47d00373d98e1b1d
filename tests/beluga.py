"""The beluga surveys and their models, as the reference run files state them."""

import tomllib
import warnings
from functools import cache

import densurf
from densurf.plugins import load_plugin

MULTIPLIERS = {"availability": 0.5, "trackline": densurf.Multiplier(0.753235, cv=0.015)}
_FILES = ("segments", "observations", "grid", "nodes", "triangles", "boundary", "knots", "habitat")


def _located(section, folder):
    return {key: folder / value if key in _FILES else value for key, value in section.items()}


@cache
def beluga_survey(data, year):
    """The survey, its detection function, and its run file."""
    run = tomllib.loads((data / "beluga" / f"{year}.toml").read_text())
    with warnings.catch_warnings(action="ignore", category=densurf.DensurfWarning):
        survey = densurf.read_survey(**_located(run["survey"], data / "beluga"))
        return survey, densurf.fit_detection(survey, **run["detection"]), run


@cache
def beluga_fit(data, year, name):
    survey, detection, run = beluga_survey(data, year)
    if name == "thin_plate_k30":
        term = densurf.ThinPlate(k=30, shrink=True)
    else:
        options = _located(run["models"][name]["terms"][0], data / "beluga")
        term = load_plugin("bases", options.pop("basis"))(**options)
    with warnings.catch_warnings(action="ignore", category=densurf.DensurfWarning):
        return densurf.fit(survey, term, detection=detection, multipliers=MULTIPLIERS)
