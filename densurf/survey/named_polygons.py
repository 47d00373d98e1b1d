"""Several polygons by name, in a survey's coordinates."""

from collections.abc import Mapping
from typing import Any

import shapely

from densurf._support.errors import InputError
from densurf.survey.survey import Survey


def named_polygons(survey: Survey, polygons: Any, by: str | None) -> dict[str, shapely.Geometry]:
    """From sources by name, or from one source, whole or split by its column `by`."""
    from densurf.survey.prepare.grids import outlines_by

    if isinstance(polygons, Mapping):
        if by is not None or not polygons:
            raise InputError(
                "Give polygons by name, or else one file of them with `by` as its column of names."
            )
        return {str(name): survey.read_polygon(source) for name, source in polygons.items()}
    if by is None:
        return {"polygon": survey.read_polygon(polygons)}
    tables = [table for table in (survey.segments, survey.grid) if table is not None]
    return {name: outline.beside(tables, survey.crs) for name, outline in outlines_by(polygons, by).items()}
