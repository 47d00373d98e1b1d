"""The effort of a real survey, as a design."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
import shapely

from densurf._support.errors import InputError, source_of
from densurf.simulation.designs import Design
from densurf.simulation.region import Region
from densurf.survey.coordinates import ANGULAR
from densurf.survey.scales import are_apart
from densurf.survey.segments import ONE_STRATUM
from densurf.survey.survey import Survey, Transect

_SAME_AREA = 0.01


@dataclass(frozen=True, eq=False)
class Effort(Design):
    """The segments of a real `survey`, with their covariates. Each has the density at its centre.

    Parameters
    ----------
    survey : Survey
        The real survey. Its strata are kept if their areas add up to the region's within 1%, and are
        otherwise pooled with a warning.
    observer : Observer or Detection, optional
        The true detection function. Lines and points need one, and plots have none.
    detection : dict, optional
        Options of `densurf.fit_detection` in which the fitted function differs from the true form, such as
        `{"formula": "1"}`.
    multipliers : dict, optional
        True factors on the chance of counting a group, such as `{"availability": 0.5}`. Where one has a CV,
        each survey is analysed with a new log-normal estimate of it.
    conditions : dict, optional
        Covariates of which each transect takes one value at random, such as `{"beaufort": [1, 2, 3]}`.
    variance : str, optional
        The design-based estimator's variance, such as "O2" for systematic lines.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> fit = densurf.example_fit()
    >>> again = sim.Effort(fit.survey, observer=fit.detection)
    >>> study = sim.Study({"fitted": sim.Truth(fit)}, {"again": again})
    >>> len(study.survey(0).survey.segments)
    144
    """

    survey: Survey

    fixed: ClassVar[bool] = True

    @property
    def transect(self) -> Transect:
        return self.survey.transect

    def pools_strata(self, region: Region) -> bool:
        """Whether the survey has several strata, which a study of this region must take as one."""
        return self._stratified(region) is None and self.survey.segments["Region.Label"].nunique() > 1

    def _place(self, region: Region, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        survey, plane = self.survey, region.plane
        segments = survey.segments.drop(columns=[survey.response, *ANGULAR, "geometry"], errors="ignore")
        if not {"x", "y"} <= set(segments):
            raise InputError(f"{source_of(segments)}: a study needs each segment's position. Add them.")
        declared = {name: unit for name, unit in vars(survey.units).items() if unit}
        if replace(plane.units, **declared) != plane.units or survey.crs != plane.crs:
            raise InputError(
                "The survey and the region differ in units or crs. Make the region like the survey."
            )
        centres = segments[["x", "y"]].to_numpy(float)
        if region.polygon is None:
            outside = are_apart(centres, region.grid[["x", "y"]].to_numpy(float))
        else:
            outside = not shapely.intersects_xy(region.polygon, centres).any()
        if outside:
            raise InputError(f"{source_of(segments)}: no transect lies inside the region. Check both.")
        if self._stratified(region) is None:
            labels = segments["Region.Label"].astype(str) + " " + segments["Transect.Label"].astype(str)
            if self.pools_strata(region):
                segments["Transect.Label"] = labels
                segments["Sample.Label"] = labels + " " + segments["Sample.Label"].astype(str)
            segments["Region.Label"] = ONE_STRATUM
        segments.attrs = {"source": source_of(segments), "crs": plane.crs}
        return segments, segments

    def _strata(self, region: Region, segments: pd.DataFrame) -> pd.DataFrame:
        strata = self._stratified(region)
        return super()._strata(region, segments) if strata is None else strata

    def _stratified(self, region: Region) -> pd.DataFrame | None:
        """The survey's strata, if they make up the region. Otherwise their total is not the region's."""
        strata = self.survey.strata
        if strata is None or not abs(strata["Area"].sum(skipna=False) / region.area - 1) <= _SAME_AREA:
            return None
        return strata
