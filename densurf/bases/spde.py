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
    max_edge, extension : float, optional
        Build a mesh with edges no longer than `max_edge` over the data and the grid, and `extension` beyond.
    habitat : polygon, optional
        A coast for the mesh that is built to follow.
    nodes, triangles : table or path, optional
        A mesh of your own.
    range, sd : float, optional
        Hold these parameters fixed.
    range_prior, sd_prior : pair of float, optional
        `(r, p)` says P(range < r) = p, and `(s, p)` says P(sd > s) = p.
    on : pair of str
        The columns of the coordinates.
    cutoff : float, optional
        Put the nodes on the data, no closer than this, and add others until the edges are within `max_edge`.
        Without it, the mesh is a lattice.
    shift : float
        Move a lattice. At 1, its nodes are in the middles of the unmoved one's triangles.
    anisotropy : bool
        Estimate an ellipse of ranges, of which `range` is the geometric mean. The fit's `terms` then give
        `range_max`, `range_min`, and the `angle` of the longest in degrees clockwise from north.

    Examples
    --------
    >>> SPDE(max_edge=20, anisotropy=True).anisotropy
    True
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
