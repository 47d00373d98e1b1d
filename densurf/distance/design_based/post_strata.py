"""The strata that are places: the survey's own, or others drawn afterwards from polygons or the grid."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from densurf._support.errors import InputError, source_of
from densurf._support.reporting import shown
from densurf.distance.design_based.strata import Areas
from densurf.survey.named_polygons import named_polygons
from densurf.survey.survey import Survey
from densurf.tables.columns import as_labels, find_column, quoted, require_columns
from densurf.tables.findings import Findings

_OVERLAP = 0.01
"""Polygons that share less of the smaller one than this only have a border drawn twice."""
_OFF_THE_GRID = 0.1
"""A grid's cells match a polygon's area to this share, unless it reaches over land or past the grid."""


def design_strata(survey: Survey) -> Areas:
    areas = {} if survey.strata is None else dict(survey.strata[["Region.Label", "Area"]].to_numpy())
    labels = survey.segments["Region.Label"].to_numpy(object)
    return Areas(labels, {str(name): float(area) for name, area in areas.items()}, np.ones(len(labels)))


def post_strata(
    survey: Survey,
    covered: np.ndarray,
    occasion: np.ndarray,
    polygons: Any,
    named_by: str | None,
    findings: Findings,
) -> Areas:
    """Strata from `polygons`, or else from the grid's regions. A segment goes where its centre lies.

    Where one joins design strata, their segments keep the weights of the design: area over the area
    covered on their `occasion`.
    """
    labels, areas = _regions(survey) if polygons is None else _polygons(survey, polygons, named_by, findings)
    segments = survey.segments
    outside = pd.isna(labels)
    if outside.all():
        raise InputError(
            f"{source_of(segments)}: no segment lies in any post-stratum. Check the coordinates."
        )
    outcome = "They are left out of the design-based estimate, and their sightings inform detection only."
    findings.warn(segments, outside, "a segment lies in no post-stratum", outcome)
    if unsearched := [name for name in areas if name not in set(labels)]:
        findings.warnings.append(
            f"No segment lies in {quoted(unsearched)}, so the design-based total leaves out that area. Merge "
            "it with a neighbour."
        )
    design = design_strata(survey)
    strata = pd.Series(design.label)
    searched = pd.Series(covered).groupby([strata, pd.Series(occasion)]).transform("sum")
    weights = (strata.map(design.area) / searched).to_numpy(float)
    if not np.isfinite(weights).all():
        if pd.Series(design.label[~outside]).groupby(labels[~outside]).nunique().max() > 1:
            findings.warnings.append(
                "A post-stratum joins strata of unknown 'Area', so their effort is pooled. If one had more "
                "effort for its size, the estimate leans to its density. Give the strata their areas."
            )
        weights = np.ones(len(segments))
    return Areas(labels, areas, weights / weights.mean())


def _centres(table: pd.DataFrame) -> np.ndarray:
    return require_columns(table, ["x", "y"], "post-stratification", numeric=True).to_numpy(float)


def _cells(survey: Survey, *columns: str) -> pd.DataFrame:
    """The grid's cells, each once however many times it is given for."""
    assert survey.grid is not None
    placed = {"x", "y"} <= set(survey.grid)
    return survey.grid.drop_duplicates(["x", "y", "area", *columns]) if placed else survey.grid


def _polygons(
    survey: Survey, polygons: Any, named_by: str | None, findings: Findings
) -> tuple[np.ndarray, dict[str, float]]:
    shapes = named_polygons(survey, polygons, named_by)
    centres = _centres(survey.segments)
    for (first, one), (second, other) in combinations(shapes.items(), 2):
        if one.intersects(other) and one.intersection(other).area > _OVERLAP * min(one.area, other.area):
            raise InputError(
                f"The polygons '{first}' and '{second}' overlap, so their total would count animals twice. "
                "Strata must not."
            )
    scale = survey.units.metres("coordinates") ** 2 / survey.units.square_metres
    labels = np.full(len(centres), None)
    areas = {name: shape.area * scale for name, shape in shapes.items()}
    for name, shape in shapes.items():
        labels[shapely.intersects_xy(shape, centres) & pd.isna(labels)] = name
    if survey.grid is not None and {"x", "y"} <= set(survey.grid):
        cells = _cells(survey)
        for name, shape in shapes.items():
            on_grid = cells["area"][shapely.intersects_xy(shape, _centres(cells))].sum()
            if on_grid < (1 - _OFF_THE_GRID) * areas[name]:
                findings.warnings.append(
                    f"The polygon '{name}' covers {shown(areas[name])} {survey.units.area}, and the grid's "
                    f"cells in it only {shown(on_grid)}. Its density is spread over the whole polygon, so if "
                    "that reaches over land or past the survey, the estimate is too high: clip it."
                )
    return labels, areas


def _regions(survey: Survey) -> tuple[np.ndarray, dict[str, float]]:
    """Each segment's region is that of its own column, or else that of the cell that it lies in."""
    if survey.grid is None or survey.regions is None:
        raise InputError(
            "regions = true needs a grid with regions. Name their column as the survey's `regions`."
        )
    cells = _cells(survey, survey.regions)
    regions = as_labels(cells[survey.regions])
    areas = {str(name): float(area) for name, area in cells["area"].groupby(regions).sum().items()}
    if (column := find_column(survey.segments, survey.regions)) is not None:
        stated = as_labels(survey.segments[column])
        return stated.where(stated.isin(list(areas))).to_numpy(object), areas
    gaps, nearest = KDTree(_centres(cells)).query(_centres(survey.segments))
    width = np.sqrt(cells["area"].max() * survey.units.square_metres) / survey.units.metres("coordinates")
    labels = regions.to_numpy(object)[nearest]
    labels[gaps > width] = None
    return labels, areas
