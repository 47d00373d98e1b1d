"""The parts of an analysis, from which its summary and its report are written."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import pandas as pd
import shapely

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError
from densurf._support.state import State
from densurf.distance.cautions import columns_used
from densurf.distance.design_based import DesignBased
from densurf.distance.multipliers import Multiplier, as_multipliers
from densurf.distance.platforms import AnyDetection
from densurf.inference.bootstrap.result import Bootstrap
from densurf.inference.diagnostics.diagnose import Diagnostics
from densurf.inference.ensemble import Ensemble, Member, fit_of
from densurf.inference.recommended.result import Recommended
from densurf.inference.retrospective import Retrospective
from densurf.inference.seasons.season import Season
from densurf.inference.sensitivity.result import SensitivityAnalysis
from densurf.joint.result import JointFit
from densurf.model.fit import Fit
from densurf.results.joint_analysis import JointAnalysis
from densurf.results.provenance import provenance_of
from densurf.survey.survey import Survey

_KINDS: dict[str, Any] = {
    **dict.fromkeys(
        ("models", "failures", "diagnostics", "retrospectives", "sensitivity", "seasons"), Mapping
    ),
    "survey": Survey,
    "title": str,
    "detection": AnyDetection | None,
    "ranking": pd.DataFrame | None,
    "design_based": DesignBased | None,
    "ensemble": Ensemble | None,
    "recommended": Recommended | None,
}


@dataclass(frozen=True, eq=False, repr=False)
class Contents:
    """The fields of `Results`, which explains them."""

    survey: Survey
    models: dict[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    title: str = ""
    detection: AnyDetection | None = None
    ranking: pd.DataFrame | None = None
    multipliers: dict[str, Multiplier] = field(default_factory=dict)
    design_based: DesignBased | None = None
    ensemble: Ensemble | None = None
    failures: dict[str, str] = field(default_factory=dict)
    diagnostics: dict[str, Diagnostics] = field(default_factory=dict)
    retrospectives: dict[str, Retrospective] = field(default_factory=dict)
    sensitivity: dict[str, SensitivityAnalysis] = field(default_factory=dict)
    seasons: dict[str, dict[str, Season]] = field(default_factory=dict)
    recommended: Recommended | None = None
    coast: shapely.Geometry | None = None
    notes: tuple[str, ...] = ()
    provenance: State = field(default_factory=dict)
    analyses: dict[str, JointAnalysis] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key, kind in _KINDS.items():
            require_kind(key, getattr(self, key), kind)
        for name, member in self.models.items():
            if not isinstance(name, str) or not isinstance(member, Fit | Bootstrap | JointFit):
                raise InputError(f"The model {name!r} must be a fit or a bootstrap, with text for its name.")
        if self.fits and self.joint_fits:
            raise InputError(
                "Joint fits and plain ones have different reports. Give each kind its own results."
            )
        first = next(iter(self.fits.values()), None)
        filled = {
            "detection": self.detection or (first and first.detection),
            "multipliers": as_multipliers(
                self.multipliers or (first.problem.counts.multipliers if first else None)
            ),
            "ranking": None
            if self.ranking is None
            else self.ranking.drop(columns="detection", errors="ignore"),
            "coast": self.coast
            if isinstance(self.coast, shapely.Geometry | None)
            else self.survey.read_polygon(self.coast),
            "provenance": provenance_of(self.survey, self.models if self.fits else {}) | self.provenance,
            "analyses": {
                name: self.analyses.get(name) or JointAnalysis.of(fit)
                for name, fit in self.joint_fits.items()
            },
        }
        for key, value in filled.items():
            object.__setattr__(self, key, value)
        self._check_parts()

    @property
    def fits(self) -> dict[str, Fit]:
        return {name: fit_of(member) for name, member in self.models.items() if isinstance(member, Member)}

    @property
    def joint_fits(self) -> dict[str, JointFit]:
        return {name: member for name, member in self.models.items() if isinstance(member, JointFit)}

    @property
    def design_based_by_time(self) -> DesignBased | None:
        """The design-based estimate, if it has one for each time."""
        return self.design_based if self.design_based and self.design_based.times else None

    @property
    def bootstraps(self) -> dict[str, Bootstrap]:
        return {name: member for name, member in self.models.items() if isinstance(member, Bootstrap)}

    @property
    def account(self) -> list[str]:
        """A few lines on how the tables were read, and on the columns that no estimate uses."""
        covariates = [name for fit in self.fits.values() for name in fit.problem.covariates]
        return self.survey.account([*covariates, *columns_used(self.detection, self.multipliers)])

    def _check_parts(self) -> None:
        """The file holds one survey and one detection function, so a part with others would load wrongly."""
        for name, fit in self.fits.items():
            if fit.survey is not self.survey or fit.detection is not self.detection:
                raise InputError(
                    f"The model '{name}' was fitted to another survey or detection function than the rest. "
                    "Give it results of its own."
                )
        for name in self.diagnostics.keys() - self.models.keys():
            raise InputError(f"There are diagnostics for '{name}', but no model of that name.")
        for name in self.retrospectives.keys() - self.models.keys():
            raise InputError(f"There is a retrospective for '{name}', but no model of that name.")
        for name in self.sensitivity.keys() - self.models.keys():
            raise InputError(f"There is a sensitivity analysis for '{name}', but no model of that name.")
        for name, seasons in self.seasons.items():
            if any(season.fit is not self.fits.get(name) for season in seasons.values()):
                raise InputError(f"The seasons of '{name}' are not those of the model of that name.")
        for name, member in self.ensemble.members.items() if self.ensemble else ():
            if self.models.get(name) is not member:
                raise InputError(
                    f"The ensemble's '{name}' is not the model of that name. Build it from `models`."
                )
