"""A stationary Matérn field, by finite elements on its stochastic partial differential equation."""

from dataclasses import dataclass
from typing import ClassVar

from densurf._support.errors import InputError
from densurf.bases.field import Field, FieldOptions
from densurf.bases.protocol import Domain


@dataclass(frozen=True, kw_only=True)
class SPDE(FieldOptions):
    """A Matérn field: Q = tau^2 (kappa^4 C + 2 kappa^2 G + G C^-1 G), for lumped mass C and stiffness G.

    Parameters
    ----------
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
    habitat : polygon, optional
        The water, as a file, a table of vertices or a shapely geometry. The mesh follows its coast.
    anisotropy : bool
        Estimate an ellipse of ranges, of which `range` is the geometric mean. The fit's `terms` then give
        `range_max`, `range_min`, and the `angle` of the longest in degrees clockwise from north.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> fit = densurf.fit(survey, densurf.SPDE(max_edge=8), detection=detection)
    >>> round(fit.terms["spde(x, y)"]["range"])
    18
    """

    name: ClassVar[str] = "spde"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.habitat is not None and self.nodes is not None:
            raise InputError(
                "spde: `habitat` only shapes a mesh that is built, and this one is given. Remove it, "
                "or use the barrier basis to stop correlation at the coast."
            )

    def build(self, domain: Domain) -> Field:
        return self._stationary(domain)[0]
