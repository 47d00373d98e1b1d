"""The reference surveys and values, and the beluga models as their run files state them."""

import json
import tomllib
import warnings
from functools import cache

import densurf
from densurf._support.plugins import load_plugin

MULTIPLIERS = {"availability": 0.5, "trackline": densurf.Multiplier(0.753235, cv=0.015)}
_FILES = ("segments", "observations", "grid", "nodes", "triangles", "boundary", "knots", "habitat")


def reference(folder):
    return json.loads((folder / "reference.json").read_text())


def _located(section, folder):
    return {key: folder / value if key in _FILES else value for key, value in section.items()}


@cache
def real_survey(run_file, **changes):
    """The survey of any reference run file, and its detection function if it has one."""
    run = tomllib.loads(run_file.read_text())
    with warnings.catch_warnings(action="ignore", category=densurf.DensurfWarning):
        survey = densurf.read_survey(**_located(run["survey"], run_file.parent) | changes)
        return survey, densurf.fit_detection(survey, **run["detection"]) if "detection" in run else None


def beluga_survey(data, year):
    """The survey and its detection function."""
    return real_survey(data / "beluga" / f"{year}.toml")


def beluga_basis(data, year, name):
    if name == "thin_plate_k30":
        return densurf.ThinPlate(k=30, shrink=True)
    run = tomllib.loads((data / "beluga" / f"{year}.toml").read_text())
    options = _located(run["models"][name]["terms"][0], data / "beluga")
    return load_plugin("bases", options.pop("basis"))(**options)


@cache
def beluga_fit(data, year, name):
    (survey, detection), basis = beluga_survey(data, year), beluga_basis(data, year, name)
    with warnings.catch_warnings(action="ignore", category=densurf.DensurfWarning):
        return densurf.fit(survey, basis, detection=detection, multipliers=MULTIPLIERS)
