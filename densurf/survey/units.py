"""Units of length and area."""

from dataclasses import dataclass
from typing import Literal

LENGTHS = {"m": 1.0, "km": 1000.0, "nmi": 1852.0, "mi": 1609.344, "ft": 0.3048}
AREAS = {f"{name}2": metres**2 for name, metres in LENGTHS.items()} | {"ha": 1e4}


@dataclass(frozen=True)
class Units:
    """The units of a survey's coordinates, line lengths, detection distances and areas."""

    coordinates: str
    effort: str
    distance: str
    area: str

    def metres(self, quantity: Literal["coordinates", "effort", "distance"]) -> float:
        return LENGTHS[getattr(self, quantity)]

    @property
    def square_metres(self) -> float:
        return AREAS[self.area]
