"""What correcting for effort gains, where the observers keep to one side of an animal's range.

    python examples/observer_bias.py [--replicates 100]

This is the simulation of Watson, Joy, Tollit, Thornton and Auger-Méthé (2021), section 4. An animal wanders
about the middle of a square, and observers wander, or stand, near its northern edge. A trip ends at the first
encounter. The animal's utilisation distribution is then estimated with and without the observers' effort.
"""

import argparse

import numpy as np
import pandas as pd
import shapely

import densurf
from densurf import joint

SIDE, CENTRE, VARIANCE, RADIUS, STEPS = 100.0, 50.0, 100.0, 10.0, 500
OBSERVERS = {"1 mobile": (1, 0), "20 static": (0, 20), "20 static, 1 mobile": (1, 20)}
STEP_VARIANCE = 2.0
"""That of an observer. The paper's strongly biased observers have 2, and its weakly biased ones 8."""


def reflected(points: np.ndarray) -> np.ndarray:
    return SIDE - np.abs(SIDE - np.abs(points) % (2 * SIDE))


def simulate(
    rng: np.random.Generator, mobile: int, static: int, trips: int = 150
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """The sightings, and the tracks and stations of the observers, to the end of each trip."""
    animal = reflected(rng.normal(CENTRE, VARIANCE**0.5, (trips, 2)))
    shape = (trips, mobile + static)
    observers = reflected(
        np.dstack([rng.uniform(0, SIDE, shape), rng.normal(SIDE, 10 * STEP_VARIANCE**0.5, shape)])
    )
    paths, sightings, ends = [observers[:, :mobile].copy()], [], np.full(trips, np.inf)
    for time in range(1, STEPS + 1):
        animal = reflected(animal - (animal - CENTRE) / VARIANCE + rng.normal(0, 2**0.5, animal.shape))
        moving = paths[-1] + rng.normal(0, STEP_VARIANCE**0.5, paths[-1].shape)
        moving[..., 1] += (SIDE - paths[-1][..., 1]) / 200
        observers[:, :mobile] = reflected(moving)
        paths.append(observers[:, :mobile].copy())
        distance = np.linalg.norm(observers - animal[:, None], axis=2)
        met = np.flatnonzero((rng.random(shape) < 1 - distance / RADIUS).any(axis=1) & np.isinf(ends))
        sightings += [(trip, time, *animal[trip]) for trip in met]
        ends[met] = time
    searches = {}
    if mobile:
        time, trip, boat = np.indices((STEPS + 1, trips, mobile)).reshape(3, -1)
        x, y = np.reshape(paths, (-1, 2)).T
        fixes = pd.DataFrame(
            {"Transect.Label": trip * mobile + boat, "day": trip, "time": time, "x": x, "y": y}
        )
        searches["tracks"] = fixes
    if static:
        x, y = observers[:, mobile:].reshape(-1, 2).T
        day = np.repeat(np.arange(trips), static)
        searches["stations"] = pd.DataFrame({"day": day, "x": x, "y": y, "time_start": 0, "time_end": STEPS})
    return pd.DataFrame(sightings, columns=["day", "time", "x", "y"]), searches


def errors(sightings: pd.DataFrame, cells: pd.DataFrame) -> tuple[float, float]:
    """The mean squared error of the estimated utilisation distribution, and the error of its centre's y."""
    intensity = joint.Effects("animal", "x + y + I(x**2) + I(y**2)")
    likelihoods = joint.presence_only("encounters", sightings, cells, intensity)
    fit = joint.fit(likelihoods, {"intensity": joint.Values(joint.exp(intensity), cells)})
    x, y, area = cells[["x", "y", "area"]].to_numpy().T
    found = fit.quantities["intensity"].cells["plug_in"].to_numpy()
    found = found / (found @ area)
    truth = np.exp(-((x - CENTRE) ** 2 + (y - CENTRE) ** 2) / (2 * VARIANCE)) / (2 * np.pi * VARIANCE)
    return np.mean((found - truth) ** 2), found @ (area * y) - CENTRE


def study(mobile: int, static: int, replicates: int, seed: int = 1) -> pd.DataFrame:
    """A row for each replicate and model, with its `squared_error` and `centre_error`."""
    grid = densurf.make_grid(shapely.box(0, 0, SIDE, SIDE), spacing=2.5, shape="square", units="km")
    rows = []
    for replicate in range(replicates):
        sightings, searches = simulate(np.random.default_rng([seed, replicate]), mobile, static)
        cells = joint.search_effort(grid, **searches, radius=RADIUS, falloff="linear", until=sightings)
        rows.append(("corrected", len(sightings), *errors(sightings, cells)))
        rows.append(("uncorrected", len(sightings), *errors(sightings, grid.assign(effort=1.0))))
    return pd.DataFrame(rows, columns=["model", "sightings", "squared_error", "centre_error"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=100)
    replicates = parser.parse_args().replicates
    for name, (mobile, static) in OBSERVERS.items():
        found = study(mobile, static, replicates)
        corrected, uncorrected = (each["squared_error"].to_numpy() for _, each in found.groupby("model"))
        print(
            f"\n{name}: the correction lowers the error in {np.sum(corrected < uncorrected)} of {replicates}"
        )
        print(found.groupby("model").median().add_prefix("median ").to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
