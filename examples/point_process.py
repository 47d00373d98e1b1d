"""Where do three pods of whales spend the summer, when the boats that report them stay near two ports?

    python examples/point_process.py [--out point_process] [--draws 1000]

It simulates its own data, after the killer whales of Watson, Joy, Tollit, Thornton and Auger-Méthé (2021):

- a research boat with a GPS, and two lookouts on land, who search until each day's first sighting of a pod;
- whale-watching boats, whose effort is known only roughly;
- hydrophones, which say whether each pod was heard in each week.

It compares models by DIC, refits the best to draws of the effort, checks it, and saves the results and maps.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from matplotlib.figure import Figure

import densurf
from densurf import joint, plots

ISLANDS = shapely.Point(22, 24).buffer(4, 6) | shapely.Point(44, 12).buffer(3, 6)
WATER = shapely.box(0, 0, 60, 40) - ISLANDS
PORTS = np.array([[8.0, 2.0], [56.0, 38.0]])
PODS, MONTHS, RADIUS = ["J", "K", "L"], [6, 7, 8], 2.5
FLEET_HOURS, FLEET_CV, FLEET_REACH = np.array([6000.0, 3000.0]), 0.25, 14.0
HEARD = 40.0
"""A hydrophone's week is worth this many hours over a square kilometre."""


class Data(NamedTuple):
    mesh: joint.MeshCells
    cells: pd.DataFrame
    sightings: pd.DataFrame
    reports: pd.DataFrame
    hydrophones: pd.DataFrame


def temperature(table: pd.DataFrame) -> pd.Series:
    return np.sin(table["x"] / 9 + table["month"]) * np.cos(table["y"] / 11)


def true_intensity(table: pd.DataFrame) -> pd.Series:
    """Sightings for each hour that a square kilometre is in view."""

    def hill(x: float, y: float, width: float) -> pd.Series:
        return np.exp(-((table["x"] - x) ** 2 + (table["y"] - y) ** 2) / (2 * width**2))

    shared = 2.0 * hill(32, 20, 7) + 1.2 * hill(12, 30, 6)
    own = (table["pod"] == "L") * (2.0 * hill(50, 28, 8) - hill(15, 12, 10))
    level = np.select([table["pod"] == "J", table["pod"] == "K"], [-6.6, -7.1], -7.2)
    return np.exp(level + shared + own - 0.5 * temperature(table))


def observers(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A fix every ten minutes from the boat, which heads for a new place each day, and the lookouts' days."""
    days, fixes = pd.date_range("2024-06-01", "2024-08-31"), []
    for day in days:
        port, turn = PORTS[int(rng.random() < 0.3)], rng.uniform([0, 0], [60, 40])
        out = 1 - np.abs(np.linspace(-1, 1, 49))[:, None]
        x, y = (port + out * (turn - port)).T
        time = day + pd.to_timedelta(9 * 60 + 10 * np.arange(49), unit="min")
        fixes.append(pd.DataFrame({"Transect.Label": str(day.date()), "time": time, "x": x, "y": y}))
    tracks = pd.concat(fixes, ignore_index=True)
    lookouts = pd.DataFrame({"x": [26.0, 44.0], "y": [24.0, 15.0], "bearing": [90.0, 0.0], "angle": 160.0})
    stations = lookouts.merge(pd.DataFrame({"time_start": days + pd.Timedelta(hours=10)}), how="cross")
    stations["time_end"] = stations["time_start"] + pd.Timedelta(hours=4)
    return tracks.assign(month=tracks["time"].dt.month), stations.assign(month=stations["time_end"].dt.month)


def encounters(
    rng: np.random.Generator, tracks: pd.DataFrame, stations: pd.DataFrame, ceiling: float = 0.05
) -> pd.DataFrame:
    """Every encounter, first or not: candidates in each view at the rate `ceiling`, then thinned."""
    later = tracks.groupby("Transect.Label")[["time", "x", "y"]].shift(-1)
    legs = tracks.assign(time_start=tracks["time"], time_end=later["time"], bearing=0.0, angle=360.0)
    legs = legs.assign(east=later["x"] - legs["x"], north=later["y"] - legs["y"]).dropna()
    spells = pd.concat([legs, stations.assign(east=0.0, north=0.0)]).merge(
        pd.Series(PODS, name="pod"), how="cross"
    )
    spells["lasts"] = spells["time_end"] - spells["time_start"]
    watched = spells["lasts"].dt.total_seconds() / 3600 * np.pi * RADIUS**2 * spells["angle"] / 360
    near = spells.loc[spells.index.repeat(rng.poisson(ceiling * watched))].reset_index(drop=True)
    when, reach, side, luck = rng.random((4, len(near)))
    bearing = np.radians(near["bearing"] + near["angle"] * (side - 0.5))
    found = near[["pod", "month"]].assign(
        time=near["time_start"] + when * near["lasts"],
        x=near["x"] + when * near["east"] + RADIUS * reach**0.5 * np.sin(bearing),
        y=near["y"] + when * near["north"] + RADIUS * reach**0.5 * np.cos(bearing),
    )
    return found[
        shapely.contains_xy(WATER, found["x"], found["y"]) & (luck * ceiling < true_intensity(found))
    ]


def fleet_effort(cells: pd.DataFrame, rng: np.random.Generator | None = None, draws: int = 1) -> np.ndarray:
    """(draws, rows). Each port's hours in each month, and how far its boats go, are known only roughly."""
    hours, reach = np.ones((draws, len(MONTHS), 2)), np.ones((draws, 2))
    if rng is not None:
        hours, reach = rng.gamma(FLEET_CV**-2, FLEET_CV**2, hours.shape), rng.lognormal(0, 0.1, reach.shape)
    month, effort = np.searchsorted(MONTHS, cells["month"]), 0.0
    for port, place in enumerate(PORTS):
        distance = np.linalg.norm(cells[["x", "y"]].to_numpy() - place, axis=1)
        spread = np.exp(-distance / (FLEET_REACH * reach[:, port, None]))
        spread /= (spread @ cells["area"].to_numpy())[:, None] / (len(PODS) * len(MONTHS))
        effort = effort + FLEET_HOURS[port] * hours[:, month, port] * spread
    return effort


def simulate(seed: int = 1, max_edge: float = 4.0) -> Data:
    rng = np.random.default_rng(seed)
    mesh = joint.mesh_cells(WATER, max_edge=max_edge, units="km")
    tracks, stations = observers(rng)
    seen = encounters(rng, tracks, stations)
    cells = joint.search_effort(
        mesh.cells, tracks=tracks, stations=stations, radius=RADIUS, by="month", until=seen, mark="pod"
    )
    cells = with_covariates(cells).assign(fleet=fleet_effort(cells)[0])
    expected = true_intensity(cells) * cells["area"] * fleet_effort(cells, rng)[0]
    reports = cells.loc[cells.index.repeat(rng.poisson(expected)), ["x", "y", "pod", "month"]]
    sites = mesh.cells[["x", "y"]].sample(12, random_state=rng)
    weeks = pd.MultiIndex.from_product([PODS, MONTHS, range(4)], names=["pod", "month", "week"])
    hydrophones = sites.merge(weeks.to_frame(index=False), how="cross")
    hydrophones["heard"] = 1.0 * (rng.poisson(HEARD * true_intensity(hydrophones)) > 0)
    return Data(mesh, cells, joint.first_sightings(seen, mark="pod"), reports, with_covariates(hydrophones))


def with_covariates(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(temperature=temperature(table), is_L=1.0 * (table["pod"] == "L"))


def intensities(mesh: joint.MeshCells) -> dict[str, joint.Expression]:
    """The candidates for the log of the true intensity."""
    field = densurf.SPDE(nodes=mesh.nodes, triangles=mesh.triangles, range_prior=(8, 0.01), sd_prior=(3, 0.1))
    effects = joint.Effects("whales", "0 + pod + temperature")
    shared, own = joint.Latent("shared", field), joint.Column("is_L") * joint.Latent("pod L", field)
    monthly = joint.Latent("monthly", densurf.OverTime(term=field, time="month", correlation="ar1"))
    return {
        "covariates alone": effects,
        "a shared field": effects + shared,
        "a field that changes by month": effects + monthly,
        "a shared field, and one for pod L": effects + shared + own,
    }


def fit_model(data: Data, intensity: joint.Expression) -> joint.JointFit:
    """The research boat is the baseline. The fleet and the hydrophones each have an efficiency beside it."""
    on, watching = ["pod", "month"], intensity + joint.Effects("fleet")
    likelihoods = [
        joint.presence_only("research", data.sightings, data.cells, intensity, on=on),
        joint.presence_only("fleet", data.reports, data.cells, watching, effort="fleet", on=on),
        joint.Likelihood("sound", data.hydrophones, "heard", intensity + joint.Effects("sound"), "bernoulli"),
    ]
    return joint.fit(likelihoods, {"intensity": joint.Values(joint.exp(intensity), data.cells)})


def draw_maps(data: Data, use: joint.SpaceUse, month: int, path: Path) -> None:
    cells = use.cells.assign(truth=true_intensity(use.cells))
    cells["effort"] = (data.cells["effort"] + data.cells["fleet"]).to_numpy()
    cells = cells[cells["month"] == month]
    cells["truth"] /= (cells["truth"] * cells["area"]).groupby(cells["pod"]).transform("sum")
    density, chance = (
        plots.Scale.over([cells["truth"], cells["utilisation"]], "amount"),
        plots.Scale("amount", 0, 1),
    )
    panels = {
        "effort": ("effort", "hours in view", None),
        "truth": ("true distribution", "share of time in a km²", density),
        "utilisation": ("its estimate", "share of time in a km²", density),
        "exceedance": ("in its top 30%", "probability", chance),
        "mark_probability": ("the pod that is met", "probability", chance),
    }
    figure = Figure(figsize=(20, 12), layout="constrained")
    for pod, row in zip(PODS, figure.subplots(len(PODS), len(panels)), strict=True):
        for ax, (column, (title, label, scale)) in zip(row, panels.items(), strict=True):
            own, title = cells[cells["pod"] == pod], f"Pod {pod}: {title}"
            plots.cells(own, column, label=label, title=title, unit="km", coast=WATER, scale=scale, ax=ax)
    figure.savefig(path, dpi=80)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("point_process"))
    parser.add_argument("--draws", type=int, default=1000, help="draws of the effort")
    parser.add_argument("--max-edge", type=float, default=4.0, help="of the mesh, in km")
    options = parser.parse_args(arguments)
    data = simulate(max_edge=options.max_edge)
    print(f"{len(data.sightings)} first sightings, {len(data.reports)} reports from the fleet\n")

    fits = {name: fit_model(data, intensity) for name, intensity in intensities(data.mesh).items()}
    ranks = pd.DataFrame([fit.dic(200) for fit in fits.values()], list(fits)).sort_values("dic")
    best = fits[ranks.index[0]]
    print(ranks.round(1), best, sep="\n\n", end="\n\n")

    efforts = fleet_effort(data.cells, np.random.default_rng(2), options.draws)
    refits = best.refit({"fleet": {"fleet": efforts}})
    use = joint.space_use(best, "intensity", mark="pod", by="month", refits=refits)
    checks = joint.assess(best, {"research": ["pod", "month"], "fleet": ["x", "y"], "sound": "pod"})
    print(use, checks, sep="\n\n")

    options.out.mkdir(parents=True, exist_ok=True)
    for name, result in {"fit": best, "refits": refits, "space_use": use, "assessment": checks}.items():
        result.save(options.out / f"{name}.h5")
    draw_maps(data, use, 7, options.out / "july.png")
    print(f"\nThe results and the maps for July are in {options.out}")


if __name__ == "__main__":
    main()
