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
    """A Matérn field whose correlation goes round land, and not across it.

    Parameters
    ----------
    habitat : polygon
        The water, as a file, a table of vertices or a shapely geometry. A triangle is water when its centroid
        is.
    range_fraction : float
        The range on land as a share of that in water, from 0.001 to 1.
    max_edge : float, optional
        The longest edge of the mesh over the data and the grid, in the unit of the coordinates. Keep it under
        a third of the range, since a coarser mesh can inflate the abundance. The default gives about one node
        for each observation, from 200 to 2,000.
    extension : float, optional
        How far the mesh reaches beyond the data and the grid. The default is a fifth of the survey's
        diagonal, and at least two edges.
    nodes, triangles : table or path, optional
        A mesh of your own: a table of x and y, and a table of three node numbers counted from 0.
    range, sd : float, optional
        Hold these fixed. The range is the distance at which correlation falls to about 0.14. An estimated
        range lies between a tenth of an edge and 2 to 20 times the diagonal, and an sd between 0.001 and
        1,000.
    range_prior, sd_prior : pair of float, optional
        Penalised-complexity priors. `(r, p)` says P(range < r) = p, and `(s, p)` says P(sd > s) = p.
    on : pair of str
        The columns of the coordinates.
    cutoff : float, optional
        Put the nodes on the data, no closer than this, and add others until the edges are within `max_edge`.
        Without it, the mesh is an equilateral lattice.
    shift : float
        Move a lattice. At 1, its nodes are in the middles of the unmoved one's triangles.
    anisotropy : bool
        It must be False. Only `SPDE` estimates an ellipse of ranges.

    Notes
    -----
    Q = tau^2 K D^-1 K, with K = M + r^2/8 (G_water + f^2 G_land) and D = r^2 (C_water + f^2 C_land), for
    consistent mass M, range r and fraction f. `range` and `sd` are those of open water.

    Examples
    --------
    >>> import shapely
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> water = shapely.box(0, 0, 60, 60) - shapely.box(29, 0, 31, 25)
    >>> fit = densurf.fit(survey, densurf.Barrier(habitat=water, max_edge=8), detection=detection)
    >>> list(fit.terms)
    ['barrier(x, y)']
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
