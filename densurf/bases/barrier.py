"""A Matérn field whose correlation goes round land and not across it."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import shapely

from densurf._support.errors import InputError, rows_of, source_of
from densurf.bases.columns import numbers
from densurf.bases.field import Field, FieldOptions
from densurf.bases.protocol import Domain


@dataclass(frozen=True, kw_only=True)
class Barrier(FieldOptions):
    """A field whose range outside `habitat` is `range_fraction` of that inside. Other keys are as in `SPDE`.

    Q = tau^2 K D^-1 K, with K = M + r^2/8 (G_water + f^2 G_land) and D = r^2 (C_water + f^2 C_land), for
    consistent mass M, range r and fraction f. A triangle is water when its centroid is. `range` and `sd` are
    those of open water.
    """

    name: ClassVar[str] = "barrier"

    range_fraction: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.habitat is None:
            raise InputError("barrier: `habitat` is missing. Give the polygon of the water, or use spde.")
        if not 0.001 <= self.range_fraction <= 1:
            raise InputError(
                f"barrier: `range_fraction` must be from 0.001 to 1, but it is {self.range_fraction!r}."
            )

    def build(self, domain: Domain) -> Field:
        field, habitat = self._stationary(domain)
        water = shapely.intersects_xy(habitat, field.mesh.corners.mean(axis=1))
        warnings = []
        if water.all():
            warnings.append("barrier: no triangle of the mesh is on land, so the field has no barrier.")
        holders = field.mesh.locate(numbers(domain.data, field.on))[0]
        stranded = (holders >= 0) & ~water[holders]
        if stranded.mean() > 0.1:
            warnings.append(
                f"{source_of(domain.data)}: {stranded.sum():,} of {len(stranded):,} points lie in triangles "
                f"that the barrier counts as land ({rows_of(domain.data, stranded)}), where the field is "
                "nearly uncorrelated. Check the habitat, or use a finer mesh."
            )
        relative_range = np.where(water, 1.0, self.range_fraction)
        return replace(field, relative_range=relative_range, warnings=tuple(warnings))
