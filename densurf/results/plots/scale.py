"""Colour scales, which the maps that are compared share."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize, PowerNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from densurf.results.plots import canvas

Kind: TypeAlias = Literal["amount", "spread", "difference"]

_COLOURS = {"amount": "viridis", "spread": "magma_r", "difference": "RdBu_r"}
_UNKNOWN = "#b4b4b4"


@dataclass(frozen=True)
class Scale:
    """Colours from `low` to `high`, spaced by the square root where `root` is set.

    `extend` names the ends that some values pass, which the colour bar marks with a point.
    """

    kind: Kind
    low: float
    high: float
    root: bool = False
    extend: Literal["neither", "min", "max", "both"] = "neither"

    @classmethod
    def over(cls, maps: Iterable[ArrayLike], kind: Kind = "amount") -> "Scale":
        """One scale for several maps' values. A few wild values, or one wild map, do not flatten the rest."""
        arrays = [np.asarray(values, dtype=float).ravel() for values in maps]
        sizes = [np.abs(known) for values in arrays if len(known := values[np.isfinite(values)])]
        if not sizes or (largest := max(each.max() for each in sizes)) == 0:
            return cls(kind, -1.0 if kind == "difference" else 0.0, 1.0)
        usual = np.median([np.quantile(each, 0.995 if kind == "amount" else 0.95) for each in sizes])
        high = float(min(largest, (3 if kind == "amount" else 1.5) * usual) or largest)
        values = np.concatenate(arrays)
        low = -high if kind == "difference" else max(float(np.nanmin(values, initial=0)), -high)
        extend = ("neither", "min", "max", "both")[int((values < low).any()) + 2 * int((values > high).any())]
        skewed = bool(kind == "amount" and low == 0 and np.median(np.concatenate(sizes)) < high / 6)
        return cls(kind, low, high, skewed, extend)  # type: ignore[arg-type]

    @property
    def norm(self) -> Normalize:
        return PowerNorm(0.5, self.low, self.high) if self.root else Normalize(self.low, self.high)

    @property
    def colours(self) -> Colormap:
        return matplotlib.colormaps[_COLOURS[self.kind]].with_extremes(bad=_UNKNOWN)

    def bounded(self, values: ArrayLike) -> np.ndarray:
        """Values to draw: matplotlib would take an infinite one for an unknown one."""
        return np.clip(np.asarray(values, dtype=float), self.low, self.high)

    def draw(self, ax: Axes, label: str) -> None:
        """A colour bar under a map."""
        bar = canvas.figure_of(ax).colorbar(
            ScalarMappable(self.norm, self.colours),
            ax=ax,
            location="bottom",
            extend=self.extend,
            ticks=self._ticks(),
            format=FuncFormatter(canvas.tick_text),
            aspect=32,
            shrink=0.86,
            pad=0.03,
        )
        bar.outline.set_visible(False)
        bar.set_label(canvas.short(label, 44), **canvas.LITERAL)

    def _ticks(self) -> np.ndarray:
        if not self.root:
            ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(self.low, self.high))
        else:
            targets = self.high * np.array([0.05, 0.2, 0.5, 1.0])
            powers = 10 ** np.floor(np.log10(targets))
            ticks = np.append(0, np.floor(targets / powers) * powers)
        return ticks[(ticks >= self.low) & (ticks <= self.high)]
