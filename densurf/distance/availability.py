"""The probability that a diving animal is at the surface while it is in view."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np

from densurf._support.arguments import require_number
from densurf._support.errors import InputError
from densurf.distance.multipliers import Multiplier


def availability(
    surface: float | Sequence[float],
    dive: float | Sequence[float],
    in_view: float = 0.0,
    *,
    surface_cv: float = 0.0,
    dive_cv: float = 0.0,
    in_view_cv: float = 0.0,
    paired: bool = False,
) -> Multiplier:
    """Availability from dive times, as a multiplier with its CV.

    With mean times s at the surface and d below it, and a time w in view, it is
    (s + d (1 - exp(-w / d))) / (s + d): the animal is up when it comes into view, or comes up before it
    leaves (Laake et al. 1997). Dives are taken to be exponential. The CV is by the delta method.

    Parameters
    ----------
    surface, dive : float or sequence of float
        The mean length of a surfacing and of a dive. A sequence holds independent measurements, such as each
        tagged animal's mean, and gives the mean's CV and degrees of freedom too.
    in_view : float
        How long a point on the line is in view, in the same unit: the distance searched ahead over the
        speed. It is 0 for a photograph.
    surface_cv, dive_cv, in_view_cv : float
        The CV of each mean that is given as one number: its standard error over itself.
    paired : bool
        Whether the two sequences are of the same animals in the same order, so that their errors covary.

    Returns
    -------
    Multiplier

    Examples
    --------
    >>> import densurf
    >>> print(densurf.availability(surface=20, dive=80, in_view=16, dive_cv=0.1))
    Multiplier 0.345, CV 0.07594
    """
    require_number(in_view, "in_view", least=0)
    require_number(in_view_cv, "in_view_cv", least=0)
    surfacings = _measurements(surface, surface_cv, "surface")
    dives = _measurements(dive, dive_cv, "dive")
    up, down = surfacings.mean(), dives.mean()
    stays_down = math.exp(-in_view / down)
    value = 1 - down * stays_down / (up + down)

    # The change in availability for a small relative change in each of the three times.
    by_surface = (1 - value) * up / (up + down)
    by_view = (1 - value) * in_view / down
    by_dive = -by_surface - by_view
    samples = [by_surface * surfacings / up, by_dive * dives / down]
    if paired:
        if len(surfacings) != len(dives) or len(dives) < 2:
            raise InputError("With paired = true, give `surface` and `dive` as lists of the same length.")
        samples = [samples[0] + samples[1]]
    measured = [(sample.var(ddof=1) / len(sample), len(sample) - 1) for sample in samples if len(sample) > 1]
    stated = math.hypot(by_surface * surface_cv, by_dive * dive_cv, by_view * in_view_cv)
    variance = stated**2 + sum(part for part, _ in measured)
    unsure = sum(part**2 / freedom for part, freedom in measured)
    freedom = float(variance**2 / unsure) if unsure else math.inf
    return Multiplier(float(value), math.sqrt(variance) / float(value), degrees_of_freedom=freedom)


def _measurements(given: float | Sequence[float], cv: float, name: str) -> np.ndarray:
    require_number(cv, f"{name}_cv", least=0)
    if isinstance(given, Real | str) or np.ndim(given) != 1:
        require_number(given, name, above=0)
        return np.array([given], dtype=float)
    times = list(given)  # type: ignore[arg-type]
    for time in times:
        require_number(time, f"A time in `{name}`", above=0)
    if len(times) < 2:
        raise InputError(f"`{name}` needs two or more times to give a CV. Give a mean and `{name}_cv`.")
    if cv:
        raise InputError(f"The times in `{name}` give their own CV. Leave out `{name}_cv`, or give a mean.")
    return np.array(times, dtype=float)
