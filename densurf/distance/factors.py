"""All the multipliers that act on a survey: those of every segment, and each platform's own."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from densurf._support.errors import InputError
from densurf.distance.multipliers import Multiplier
from densurf.distance.platforms import AnyDetection, Platforms
from densurf.distance.platforms.fitted import PlatformMultiplier

Factor: TypeAlias = Multiplier | PlatformMultiplier


def factors_of(detection: AnyDetection | None, multipliers: Mapping[str, Multiplier]) -> dict[str, Factor]:
    if not isinstance(detection, Platforms):
        return dict(multipliers)
    for platform in detection.members.values():
        for name in platform.multipliers.keys() & multipliers.keys():
            raise InputError(
                f"The multiplier '{name}' is given for every platform and also for '{platform.name}', whose "
                "counts would be corrected twice. Keep one, or rename one if both apply."
            )
    return {**multipliers, **detection.multipliers}


def product(factors: Iterable[Factor], table: pd.DataFrame) -> np.ndarray:
    """The product of the factors for each row: (rows,)."""
    return np.prod([np.ones(len(table)), *(factor.at(table) for factor in factors)], axis=0)
