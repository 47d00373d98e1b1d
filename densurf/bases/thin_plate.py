"""An isotropic smooth of any number of covariates."""

from dataclasses import dataclass
from typing import ClassVar

from densurf._support.arguments import require_kind
from densurf._support.state import State
from densurf.bases.options import Names, column_names, require_whole
from densurf.bases.protocol import Domain
from densurf.bases.radial import Radial, null_size, thin_plate_spline
from densurf.bases.smooth import Smooth, centred_smooth
from densurf.bases.variants import Variants, resized

_DEFAULT_WIGGLY = {1: 8, 2: 27}


@dataclass(frozen=True, kw_only=True)
class ThinPlate:
    """A thin-plate regression spline (Wood 2003) of `k` functions, less one for centring: mgcv's `s()`.

    `k` defaults to 10 in one dimension and 30 in two. Linear trends are fixed effects unless `shrink`
    penalises them too, as mgcv's `bs = "ts"` does. The columns `on` should share their units.
    """

    name: ClassVar[str] = "thin_plate"

    k: int | None = None
    shrink: bool = False
    on: Names = ("x", "y")

    def __post_init__(self) -> None:
        require_kind("shrink", self.shrink, bool)
        object.__setattr__(self, "on", column_names(self))
        require_whole(self, "k", self.k, null_size(len(self.on)) + 1)

    def build(self, domain: Domain) -> Smooth:
        on = column_names(self)
        default = null_size(len(on)) + _DEFAULT_WIGGLY.get(len(on), 100)
        functions, penalty = thin_plate_spline(domain.data, on, self.k, default=default, shrink=self.shrink)
        return centred_smooth(functions, domain.data, {"lambda": penalty})

    def variants(self, term: Smooth) -> Variants:
        sizes = resized(len(term.transform), null_size(len(self.on)) + 2)
        return {name: {"k": size} for name, size in sizes.items()}

    @classmethod
    def restore(cls, state: State) -> Smooth:
        return Smooth.from_state(state, Radial.from_state(state["functions"]))
