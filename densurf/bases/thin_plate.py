"""An isotropic smooth of any number of covariates."""

from dataclasses import dataclass
from typing import ClassVar

from densurf._support.arguments import require_kind, takes_r_values
from densurf._support.state import State
from densurf.bases.options import Names, column_names, require_whole
from densurf.bases.protocol import Domain
from densurf.bases.radial import Radial, null_size, thin_plate_spline
from densurf.bases.smooth import Smooth, centred_smooth
from densurf.bases.variants import Variants, resized

_DEFAULT_WIGGLY = {1: 8, 2: 27}


@takes_r_values
@dataclass(frozen=True, kw_only=True)
class ThinPlate:
    """A thin-plate regression spline (Wood 2003): mgcv's `s()`.
    It sums to zero over the data, which costs one function. Above 2,000 distinct points, the basis is built
    on 2,000 of them, evenly spread.

    Parameters
    ----------
    k : int, optional
        The number of functions. The default is 10 in one dimension, 30 in two and 110 in three.
    shrink : bool
        Penalise the linear trends too, so that the whole term can vanish, as mgcv's `bs = "ts"` does.
        Otherwise they are fixed effects.
    on : str or sequence of str
        The columns to smooth over. They should share their units; otherwise use `Tensor`.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> terms = [densurf.ThinPlate(k=20), densurf.ThinPlate(on="depth", k=5)]
    >>> list(densurf.fit(survey, *terms, detection=detection).terms)
    ['thin_plate(x, y)', 'thin_plate(depth)']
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
