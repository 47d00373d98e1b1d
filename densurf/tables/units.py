"""Units of length and area."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Literal

from densurf._support.errors import InputError, source_of, suggest

if TYPE_CHECKING:
    import pandas as pd

LENGTHS = {"m": 1.0, "km": 1000.0, "nmi": 1852.0, "mi": 1609.344, "ft": 0.3048, "cm": 0.01}
AREAS = {f"{name}2": metres**2 for name, metres in LENGTHS.items()} | {"ha": 1e4}


@dataclass(frozen=True)
class Units:
    """The units of a survey's coordinates, line lengths, detection distances and areas.

    One that the survey has no use for, and that was not declared, is empty.
    """

    coordinates: str
    effort: str
    distance: str
    area: str

    @classmethod
    def declared(cls, units: "str | Mapping[str, str] | Units | None") -> "Units":
        """From one unit of length for everything, or a mapping from some of the quantities to theirs."""
        if isinstance(units, Units):
            units = {quantity: unit for quantity, unit in vars(units).items() if unit}
        if isinstance(units, str):
            if units not in LENGTHS:
                raise InputError(
                    f"units: '{units}' is not a unit of length. Use one of {', '.join(LENGTHS)}."
                )
            return cls(units, units, units, f"{units}2")
        if not isinstance(units, Mapping | None):
            raise InputError('units: give one unit, such as "km", or a mapping such as {"distance": "m"}.')
        given = dict(units or {})
        quantities = [field.name for field in fields(cls)]
        problems = []
        for quantity, unit in given.items():
            known = AREAS if quantity == "area" else LENGTHS
            if quantity not in quantities:
                problems.append(f"units: '{quantity}' has no unit. {suggest(str(quantity), quantities)}")
            elif not isinstance(unit, str) or unit not in known:
                problems.append(
                    f"units: '{unit}' is not a unit of {quantity}. Use one of {', '.join(known)}."
                )
        if problems:
            raise InputError(*problems)
        return cls(*(given.get(quantity, "") for quantity in quantities))

    def joined(self, *tables: "pd.DataFrame") -> "Units":
        """These units with those that prepared tables carry in `attrs`. Refuses any that disagree."""
        units = vars(self).copy()
        for table in tables:
            for quantity, unit in vars(Units.declared(table.attrs.get("units"))).items():
                if unit and units[quantity] not in ("", unit):
                    raise InputError(
                        f"{source_of(table)}: it was prepared with its {quantity} in {unit}, and units or "
                        f"another table has {units[quantity]}. Use one unit for both."
                    )
                units[quantity] = units[quantity] or unit
        return Units(**units)

    def metres(self, quantity: Literal["coordinates", "effort", "distance"]) -> float:
        if not getattr(self, quantity):
            raise InputError(undeclared(quantity))
        return LENGTHS[getattr(self, quantity)]

    @property
    def square_metres(self) -> float:
        if not self.area:
            raise InputError(undeclared("area"))
        return AREAS[self.area]


def undeclared(quantity: str) -> str:
    """The refusal for a unit that is needed and was not given."""
    example = "km2" if quantity == "area" else "km"
    return (
        f"units: the unit of {quantity} is not given, and is never guessed. Add it, as in "
        f'units = {{ {quantity} = "{example}" }}, or give one unit for everything, as in units = "km".'
    )
