"""A stationary Matérn field, by finite elements on its stochastic partial differential equation."""

from dataclasses import dataclass
from typing import ClassVar

from densurf._support.errors import InputError
from densurf.bases.field import Field, FieldOptions
from densurf.bases.protocol import Domain


@dataclass(frozen=True, kw_only=True)
class SPDE(FieldOptions):
    """A Matérn field: Q = tau^2 (kappa^4 C + 2 kappa^2 G + G C^-1 G), for lumped mass C and stiffness G.

    The mesh is `nodes` and `triangles`, or is built with edges of at most `max_edge` over the data and the
    grid, following the coast of `habitat` if there is one, and reaching `extension` beyond them.
    `range` and `sd` fix those parameters. `range_prior = (r, p)` says P(range < r) = p, and
    `sd_prior = (s, p)` says P(sd > s) = p.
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
