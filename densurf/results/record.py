"""A whole analysis: its parts, its summary, and the folder that it is saved to."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import shapely

from densurf._support.arguments import require_kind
from densurf._support.display import Displayed
from densurf._support.errors import InputError
from densurf._support.state import State
from densurf._support.storage import read_state, write_state
from densurf.distance.design_based import DesignBased
from densurf.distance.multipliers import Multiplier
from densurf.distance.platforms import restore_detection
from densurf.inference.bootstrap.result import Bootstrap
from densurf.inference.diagnostics.diagnose import Diagnostics
from densurf.inference.ensemble import Ensemble, fit_of
from densurf.inference.recommended.result import Recommended
from densurf.inference.retrospective import Retrospective
from densurf.inference.seasons.season import Season
from densurf.inference.sensitivity.result import SensitivityAnalysis
from densurf.joint.result import JointFit
from densurf.model.fit import Fit
from densurf.results.cells import cell_table, write_cells
from densurf.results.contents import Contents
from densurf.results.folder import OutputFolder, output_folder
from densurf.results.indices import covariance_table, index_table
from densurf.results.joint_analysis import JointAnalysis
from densurf.results.joint_summary import joint_summary, joint_text, joint_warnings, totals_table
from densurf.results.summary import summary_of, text_of, warnings_of
from densurf.survey.survey import Survey

SUMMARY, STORE, CELLS, REPORT = "summary.json", "results.h5", "cells.csv", "report.html"
INDEX, INDEX_COVARIANCE = "index.csv", "index_covariance.csv"
TOTALS = "totals.csv"
FILES = TOTALS, SUMMARY, STORE, CELLS, REPORT, INDEX, INDEX_COVARIANCE


@dataclass(frozen=True, eq=False, repr=False)
class Results(Contents, Displayed):
    """Estimates from one survey under one detection function. `run` and `load` give one, or make your own.

    Parameters
    ----------
    survey : Survey
        The data, which all the models share.
    models : dict of Fit or Bootstrap
        By name, each model that converged: its bootstrap, or its fit without one. Or they are all joint fits,
        with the first one's `survey`.
    analyses : dict
        By name, the summaries of a joint fit's sources and draws, which a run fills in.
    title : str
        The report's heading.
    detection : Detection or Platforms, optional
        The detection function. The default is that of the models.
    ranking : pandas.DataFrame, optional
        The candidate detection functions, as from `rank_detections`.
    multipliers : dict of Multiplier
        By name. The default is those of the models.
    design_based : DesignBased, optional
        The estimate with no spatial model.
    ensemble : Ensemble, optional
        The models' average.
    failures : dict
        By name, why each other model did not converge.
    diagnostics, retrospectives, sensitivity : dict
        By name, for some or all of the models, what `diagnose`, `retrospective` and `sensitivity` gave.
    seasons : dict
        For some or all of the models, each `Season` by name.
    recommended : Recommended, optional
        The estimate that leads the summary and the report.
    coast : polygon, optional
        Land or water to draw on the maps: a file, or a shapely geometry in the survey's coordinates.
    notes : tuple of str
        Warnings that belong to no one part.
    provenance : dict
        The versions, seeds, backends and input checksums, which are filled in unless given.

    Attributes
    ----------
    fits, bootstraps : dict
        By name, every model's `Fit`, and the `Bootstrap` of each that has one.
    cells : pandas.DataFrame
        The table of `cells.csv`: the grid, with the ensemble's and each model's estimates.
    index : pandas.DataFrame
        The table of `index.csv`: `densurf.index` of each `model` over time. It is empty without any.
    warnings : tuple of str
        Those of every part. A model's begin with its name.

    Examples
    --------
    >>> fit = densurf.example_fit()
    >>> results = densurf.Results(fit.survey, {"field": fit}, title="A simulated survey")
    >>> list(results.summary()["models"])
    ['field']
    >>> results.save("results")
    """

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Those of every part. A model's begin with its name."""
        return joint_warnings(self) if self.joint_fits else warnings_of(self)

    @property
    def cells(self) -> pd.DataFrame:
        """The table of `cells.csv`: the grid, with the ensemble's and each model's estimates."""
        gridless = [name for name, fit in self.joint_fits.items() if not fit.has_total]
        return cell_table(
            {name: each for name, each in self.models.items() if name not in gridless}, self.ensemble
        )

    @property
    def index(self) -> pd.DataFrame:
        """The table of `index.csv`: `densurf.index` of each `model` over time. It is empty without any."""
        return pd.DataFrame() if self.joint_fits else index_table(self)

    def summary(self) -> State:
        """The contents of `summary.json`."""
        return joint_summary(self) if self.joint_fits else summary_of(self)

    def save(self, folder: str | Path) -> None:
        """Write summary.json, results.h5, cells.csv and report.html, all together or not at all.

        A model over time adds index.csv and index_covariance.csv.

        Parameters
        ----------
        folder : str or path
            Where to write. It is made if need be.
        """
        with output_folder(folder, FILES) as held:
            publish(self, held)

    def to_state(self) -> State:
        models = {
            name: {"fit": fit.to_state(), "bootstrap": _state_of(self.bootstraps.get(name))}
            for name, fit in self.fits.items()
        }
        return {
            **{key: getattr(self, key) for key in ("title", "ranking", "failures", "notes", "provenance")},
            **{key: _state_of(getattr(self, key)) for key in ("detection", "design_based")},
            "survey": None if self.joint_fits else self.survey.to_state(),
            "joint": {
                name: {"fit": fit.to_state(), "analysis": self.analyses[name].to_state()}
                for name, fit in self.joint_fits.items()
            },
            "multipliers": {name: each.to_state() for name, each in self.multipliers.items()},
            "models": models,
            "diagnostics": {name: each.to_state() for name, each in self.diagnostics.items()},
            "retrospectives": {name: each.to_state() for name, each in self.retrospectives.items()},
            "sensitivity": {name: each.to_state() for name, each in self.sensitivity.items()},
            "seasons": {
                name: {label: season.to_state() for label, season in own.items()}
                for name, own in self.seasons.items()
            },
            "recommended": _state_of(self.recommended),
            "weights": self.ensemble and self.ensemble.weights,
            "coast": None if self.coast is None else shapely.to_wkt(self.coast, rounding_precision=-1),
        }

    @classmethod
    def from_state(cls, state: State) -> "Results":
        joint = state.get("joint", {})
        weights = state["weights"]
        models: dict[str, Any] = {name: JointFit.from_state(each["fit"]) for name, each in joint.items()}
        survey = next(iter(models.values())).survey if joint else Survey.from_state(state["survey"])
        detection = _restored(restore_detection, state["detection"])
        for name, stored in state["models"].items():
            fit = Fit.from_state(stored["fit"], survey, detection)
            models[name] = (
                fit if stored["bootstrap"] is None else Bootstrap.from_state(stored["bootstrap"], fit)
            )
        return cls(
            survey,
            models,
            **{key: state[key] for key in ("title", "ranking", "failures", "provenance")},
            detection=detection,
            multipliers={name: Multiplier.from_state(each) for name, each in state["multipliers"].items()},
            design_based=_restored(DesignBased.from_state, state["design_based"]),
            ensemble=weights and Ensemble({name: models[name] for name in weights}, weights),
            diagnostics={name: Diagnostics.from_state(each) for name, each in state["diagnostics"].items()},
            retrospectives={
                name: Retrospective.from_state(each) for name, each in state.get("retrospectives", {}).items()
            },
            sensitivity={
                name: SensitivityAnalysis.from_state(each)
                for name, each in state.get("sensitivity", {}).items()
            },
            seasons={
                name: {label: Season.restore(each, fit_of(models[name])) for label, each in own.items()}
                for name, own in state.get("seasons", {}).items()
            },
            recommended=_restored(Recommended.from_state, state.get("recommended")),
            coast=_restored(shapely.from_wkt, state["coast"]),
            notes=tuple(state["notes"]),
            analyses={name: JointAnalysis.from_state(each["analysis"]) for name, each in joint.items()},
        )

    @property
    def text(self) -> str:
        """What the command prints, before the warnings."""
        return joint_text(self) if self.joint_fits else text_of(self)

    def __repr__(self) -> str:
        return "\n".join([self.text, *(f"Warning: {warning}" for warning in self.warnings)])


def load(path: str | Path) -> Results:
    """Open saved results. The input files are not needed, but any plugin that a model uses is.

    Parameters
    ----------
    path : str or path
        Their folder, or its `results.h5`.

    Returns
    -------
    Results
        Its models predict and bootstrap as new ones do.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> densurf.Results(survey, detection=detection, title="Detection only").save("results")
    >>> densurf.load("results").title
    'Detection only'
    """
    require_kind("path", path, str | PathLike)
    file = Path(path) / STORE if Path(path).is_dir() else Path(path)
    state = read_state(file, kind="results")
    try:
        return Results.from_state(state)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{file} lacks a part that densurf's results have ({error!r}). Run the analysis again."
        ) from error


def publish(results: Results, folder: OutputFolder) -> None:
    """Save to a folder that is already held."""
    from densurf.results.report.document import write_report  # Matplotlib takes half a second to import.

    summary = json.dumps(results.summary(), indent=2, allow_nan=False)
    cells = results.cells
    with folder.publishing(stale=[TOTALS, CELLS, INDEX, INDEX_COVARIANCE]) as staged:
        (staged / SUMMARY).write_text(summary + "\n", encoding="utf-8")
        # Other languages cannot rebuild the estimates from the fits, so the file holds them too.
        readable = {"summary": summary, "cells": cells if len(cells) else None}
        write_state(staged / STORE, readable | results.to_state(), kind="results")
        if len(cells):
            write_cells(cells, staged / CELLS)
        if len(index := results.index):
            write_cells(index, staged / INDEX)
            write_cells(covariance_table(results), staged / INDEX_COVARIANCE)
        if len(totals := totals_table(results)):
            write_cells(totals, staged / TOTALS)
        write_report(results, staged / REPORT)


def _state_of(part: Any) -> State | None:
    return None if part is None else part.to_state()


def _restored(restore: Callable[[Any], Any], state: Any) -> Any:
    return None if state is None else restore(state)
