"""Every installed spatial basis, at several sizes, as the models of a study."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from densurf._support.arguments import require_count, takes_r_values
from densurf._support.errors import InputError
from densurf._support.plugins import load_plugin, plugin_names
from densurf.bases.delaunay import ROW
from densurf.bases.spde import SPDE
from densurf.likelihoods.parts import AnyFamily
from densurf.model.model import Method, Model
from densurf.simulation.region import Region

_ANISOTROPIC = "anisotropic"
_OWN = ("spde", "barrier", "thin_plate", "tensor", "soap", _ANISOTROPIC)
_SMALLEST = 10


@takes_r_values
@dataclass(frozen=True, kw_only=True)
class Contest:
    """A model for each basis at each size, named as `soap_100`.

    Another package's basis gets the size as its `k`, or a `max_edge` that gives so many nodes, and the
    region's outline as its `habitat` or `boundary`. One with no key for its size enters once.

    Parameters
    ----------
    sizes : sequence of int
        About how many functions a basis has inside the region.
    bases : sequence of str, optional
        The names of those to enter. The default is the five spatial bases; "anisotropic", which is an SPDE
        with its anisotropy estimated; and all from other packages.
    family : Family or str
        That of every model.
    method : {"ml", "reml"}
        How every model is fitted.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> lines = sim.Lines(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> contest = sim.Contest(sizes=[30, 60], bases=["spde", "thin_plate"])
    >>> study = sim.Study({"even": sim.Truth(1.0)}, {"lines": lines}, region=region, contest=contest)
    """

    sizes: Sequence[int] = (50, 100)
    bases: Sequence[str] | None = None
    family: AnyFamily | str = "tweedie"
    method: Method = "ml"

    def __post_init__(self) -> None:
        if not len(self.sizes):
            raise InputError("The contest has no `sizes`. Give some, such as [50, 100].")
        for size in self.sizes:
            require_count(size, "sizes", _SMALLEST)
        for name in self.bases or ():
            _basis(name)
        Model((), self.family, method=self.method)

    def entrants(self, region: Region) -> tuple[dict[str, Model], list[str]]:
        """The models on a region, and why any installed basis is not among them."""
        models: dict[str, Model] = {}
        notes = []
        polygon = region.outline("A contest of bases")
        for name in self.bases or [*_OWN, *(name for name in plugin_names("bases") if name not in _OWN)]:
            try:
                models |= self._entries(name, polygon)
            except InputError as error:
                if self.bases:
                    raise
                notes.append(f"The basis '{name}' is left out of the contest. {error}")
        return models, notes

    def _entries(self, name: str, polygon: Any) -> dict[str, Model]:
        basis = _basis(name)
        models = {}
        if not self.bases and name not in _OWN and basis.__module__.startswith("densurf."):
            return {}
        keys = inspect.signature(basis).parameters
        for size in self.sizes:
            sized = {key: value for key, value in _sized(name, size, polygon.area).items() if key in keys}
            # A habitat would only add nodes to an SPDE's mesh.
            outlined = [key for key in ("habitat", "boundary") if key in keys and basis is not SPDE]
            options: dict[str, Any] = sized | dict.fromkeys(outlined, polygon)
            if name == _ANISOTROPIC:
                options["anisotropy"] = True
            if needed := [
                key for key, each in keys.items() if each.default is each.empty and key not in options
            ]:
                raise InputError(f"'{name}' needs `{needed[0]}`. Give it a model of its own.")
            models[f"{name}_{size}" if sized else name] = Model(
                (basis(**options),), self.family, method=self.method
            )
        return models


def _basis(name: str) -> Any:
    return SPDE if name == _ANISOTROPIC else load_plugin("bases", name)


def _sized(name: str, size: int, area: float) -> dict[str, float]:
    if name == "tensor":
        return {"k": round(math.sqrt(size))}
    if name == "soap":
        return {"k": size // 2, "knots": size - size // 2}
    return {"k": size, "max_edge": math.sqrt(area / (ROW * size))}
