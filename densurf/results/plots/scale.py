"""Colour scales, which the maps that are compared share."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize, PowerNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from densurf._support.errors import InputError, suggest
from densurf.results.plots import canvas

Kind: TypeAlias = Literal["amount", "spread", "difference"]
Spacing: TypeAlias = Literal["linear", "root", "log"]

_COLOURS = {"amount": "viridis", "spread": "YlOrBr", "difference": "RdBu_r"}
_NORMS = {"linear": Normalize, "root": lambda low, high: PowerNorm(0.5, low, high), "log": LogNorm}
_UNKNOWN = "#b4b4b4"
_HOPELESS_CV = 10.0
"""Larger CVs all say that nothing is known, and would take the colours from those that say something."""


@dataclass(frozen=True)
class Scale:
    """The colours of a map. Give several maps one, so that they can be compared.

    `Scale.over(maps, kind)` makes one that suits several arrays of values. A colour bar is pointed at an end
    that its map's values pass.

    Parameters
    ----------
    kind : {"amount", "spread", "difference"}
        What is shown: a density or a count, a CV, or a difference about zero.
    low, high : float
        The values at the ends of the colours.
    spacing : {"linear", "root", "log"}
        How the colours are spread between them.

    Examples
    --------
    >>> scale = densurf.plots.Scale("amount", 0, 3, spacing="root")
    >>> ax = densurf.plots.density(densurf.example_fit(), scale=scale)
    """

    kind: Kind
    low: float
    high: float
    _: KW_ONLY
    spacing: Spacing = "linear"

    def __post_init__(self) -> None:
        for key, known in (("kind", _COLOURS), ("spacing", _NORMS)):
            if (value := getattr(self, key)) not in known:
                raise InputError(f"A scale has no {key} '{value}'. {suggest(str(value), known)}")
        if not (0 if self.spacing == "log" else -math.inf) < self.low < self.high < math.inf:
            raise InputError(
                f"A scale cannot run from {self.low} to {self.high}. Its ends must be finite and rising, and "
                "on a log scale above 0."
            )

    @classmethod
    def over(cls, maps: Iterable[ArrayLike], kind: Kind = "amount") -> "Scale":
        """One scale for several maps' values. A few wild values, or one wild map, do not flatten the rest."""
        arrays = [np.asarray(values, dtype=float).ravel() for values in maps]
        known = [finite for values in arrays if len(finite := values[np.isfinite(values)])]
        if not known or (largest := max(np.abs(each).max() for each in known)) == 0:
            return cls(kind, -1.0 if kind == "difference" else 0.0, 1.0)
        values = np.concatenate(known)
        usual = np.median([np.quantile(np.abs(each), 0.995) for each in known])
        high = float(min(largest, 3 * usual) or largest)
        if kind == "difference":
            return cls(kind, -high, high)
        least = float(values.min())
        if kind == "spread" and 0 < 8 * least < (top := min(high, max(_HOPELESS_CV, 10 * least))):
            return cls(kind, least, top, spacing="log")
        if least < 0:
            low = max(least, -high)
            high = min(float(values.max()), high)
            return cls(kind, low, high if high > low else 0.0)
        return cls(kind, 0.0, high, spacing="root" if np.median(values) < high / 6 else "linear")

    @property
    def norm(self) -> Normalize:
        return _NORMS[self.spacing](self.low, self.high)  # type: ignore[operator]

    @property
    def colours(self) -> Colormap:
        return matplotlib.colormaps[_COLOURS[self.kind]].with_extremes(bad=_UNKNOWN)

    def paint(self, values: ArrayLike) -> np.ndarray:
        """The colours (values, 4). An unknown value is grey, and an infinite one is past an end."""
        bounded = np.clip(np.asarray(values, dtype=float), self.low, self.high)
        return np.asarray(self.colours(self.norm(np.ma.masked_invalid(bounded))))

    def draw(self, ax: Axes, label: str, values: ArrayLike) -> None:
        """A colour bar under a map of these values."""
        below, above = np.any(np.less(values, self.low)), np.any(np.greater(values, self.high))
        bar = canvas.figure_of(ax).colorbar(
            ScalarMappable(self.norm, self.colours),
            ax=ax,
            location="bottom",
            extend=("neither", "min", "max", "both")[int(below) + 2 * int(above)],
            ticks=self._ticks(),
            format=FuncFormatter(canvas.tick_text),
            aspect=32,
            shrink=0.86,
            pad=0.03,
        )
        bar.outline.set_visible(False)
        bar.ax.xaxis.set_minor_locator(NullLocator())
        bar.set_label(canvas.short(label, 44), **canvas.LITERAL)

    def _ticks(self) -> list[float]:
        if self.spacing == "linear" or self.low < 0:
            even = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(self.low, self.high)
            return [tick for tick in even if self.low <= tick <= self.high]
        powers = 10.0 ** (np.floor(np.log10(self.high)) - np.arange(12))
        rounds = np.append(np.outer(powers, [5, 2, 1]), 0)
        rounds = rounds[(rounds >= self.low) & (rounds <= self.high)]
        ticks = list[float]()
        last = math.inf
        for tick, place in zip(rounds, self.norm(rounds), strict=True):
            if last - place > 0.15 and (tick == 0 or self.low > 0 or place > 0.15):
                ticks = [tick, *ticks]
                last = place
        return ticks
