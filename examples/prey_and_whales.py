"""Right whales and their zooplankton prey, from net tows, an aerial survey and hydrophones (Kang et al.).

    python examples/prey_and_whales.py [FOLDER] [--model ii] [--scale 0.5 1.2] [--out DIR]

FOLDER holds cells.csv, tows.csv, transects.csv, sightings.csv and hydrophones.csv. Without it, a survey is
simulated. The last line printed is JSON. docs/prey_and_whales.md explains the model. It needs JAX.
"""

import argparse
import json
import math
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import shapely
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy.spatial import KDTree, distance

import densurf
from densurf import joint

RANGE = 5.26
"""Both fields' correlation is exp(-km / RANGE)."""

AT_SURFACE = {55: 0.34, 82: 0.31, 119: 0.55}
"""The chance that a whale is at the surface, by day of the year (Ganley et al. 2019)."""


@dataclass(frozen=True)
class Bay:
    """The survey, in km. `cells` has a row for each cell on each day, and `lines` holds the transects."""

    cells: pd.DataFrame
    tows: pd.DataFrame
    lines: np.ndarray
    sightings: pd.DataFrame
    hydrophones: pd.DataFrame

    @property
    def sites(self) -> pd.DataFrame:
        return self.cells[["x", "y"]].drop_duplicates()

    @property
    def whale_cells(self) -> pd.DataFrame:
        return self.cells[self.cells["day"].isin(AT_SURFACE)]


# The model


def state_model(bay: Bay, model: str = "i") -> tuple[list[joint.Likelihood], dict[str, joint.Expression]]:
    """The four likelihoods, and the log densities of prey and whales with the effect of one on the other."""
    field = densurf.Exponential(sites=bay.sites, range=RANGE, neighbours=10)
    daily = densurf.OverTime(term=field, time="day")
    oblique, surface = (bay.tows[bay.tows["tow"] == kind] for kind in ("oblique", "surface"))
    prey = (
        joint.Effects("prey", "temperature", sd=10)
        + joint.Latent("prey day", densurf.RandomIntercept(on="day", sd=0.2))
        + joint.Latent("prey field", daily)
    )
    # The daily intercepts absorb any constant that centres the prey, so the tows' mean will do.
    effect, centre = joint.Scalar("prey effect"), np.log(oblique["zooplankton"]).mean()
    whales = (
        joint.Effects("whales", "0 + factor(day) + bathymetry", sd=10)
        + effect * (prey - centre)
        + joint.Latent("whale field", field if model == "i" else daily)
    )
    calibrated = joint.Scalar("surface offset") + joint.Scalar("surface slope", 1.0) * prey
    rate = joint.Effects("log call rate", "0 + factor(day)", prior=call_rate_prior)
    hourly = joint.Integral(
        joint.exp(whales + rate), bay.whale_cells, heard(bay.hydrophones, bay.whale_cells)
    )
    calls = joint.log(joint.Column("hours") * hourly)
    catch = joint.log(joint.Column("zooplankton"))
    likelihoods = [
        joint.Likelihood("oblique", oblique, catch, prey, densurf.Gaussian(sd=1)),
        joint.Likelihood("surface", surface, catch, calibrated, densurf.Gaussian()),
        joint.Likelihood("aerial", aerial_counts(bay), "seen", whales + joint.log(joint.Column("searched"))),
        joint.Likelihood("calls", bay.hydrophones, "calls", calls),
    ]
    return likelihoods, {"prey": prey, "whales": whales, "effect": effect}


def variance_prior(log_sd: np.ndarray) -> np.ndarray:
    """An inverse gamma prior on the variance, of shape 2 and rate 2, as a negative log density of log sd."""
    return 4 * log_sd + 2 * np.exp(-2 * log_sd) - math.log(8)


def call_rate_prior(log_rate: np.ndarray) -> np.ndarray:
    """A gamma prior on calls an hour, of mean 3 and variance 4, as a negative log density of their log."""
    shape, scale = 9 / 4, 4 / 3
    return math.e**log_rate / scale - shape * (log_rate - math.log(scale)) + math.lgamma(shape)


PRIORS = {
    **dict.fromkeys(("prey effect", "surface offset", "surface slope"), densurf.Normal(0, 10)),
    **dict.fromkeys(("surface log_sd", "prey field log_sd", "whale field log_sd"), variance_prior),
}


def quantities(bay: Bay, terms: dict[str, joint.Expression], scales: list[float]) -> dict[str, joint.Total]:
    cells, whales = bay.whale_cells, joint.exp(terms["whales"])
    share = bay.cells["area"] / bay.cells.groupby("day")["area"].transform("sum")
    wanted = {
        "whales": joint.Total(whales, cells, by="day"),
        "whales by region": joint.Total(whales, cells, by=["day", "region"]),
        "mean prey": joint.Total(
            joint.exp(terms["prey"]), bay.cells.assign(share=share), weights="share", by="day"
        ),
    }
    for scale in scales:
        scaled = joint.exp(terms["whales"] + terms["effect"] * math.log(scale))
        wanted[f"whales with prey x {scale:g}"] = joint.Total(scaled, cells, by="day")
    return wanted


# How whales are detected


def seen_from_air(points: pd.DataFrame, lines: np.ndarray) -> np.ndarray:
    """The chance (points, lines) that each transect sees a whale: 1 at the surface within 0.75 km of it."""
    gaps = shapely.distance(shapely.points(points[["x", "y"]])[:, None], lines)
    return points["day"].map(AT_SURFACE).to_numpy()[:, None] * np.exp(-(np.maximum(gaps - 0.75, 0) ** 2))


def heard(hydrophones: pd.DataFrame, cells: pd.DataFrame) -> np.ndarray:
    """(hydrophones, cells): each cell's area, times the chance that a call from it is heard.

    A call's level is uniform from 141 to 197 dB, loses 14.5 dB for each tenfold distance, and must stand 26
    dB above the noise.
    """
    metres = np.maximum(1000 * distance.cdist(hydrophones[["x", "y"]], cells[["x", "y"]]), 1)
    needed = 14.5 * np.log10(metres) + hydrophones[["noise_db"]].to_numpy() + 26
    same_day = hydrophones[["day"]].to_numpy() == cells["day"].to_numpy()
    return np.clip((197 - needed) / (197 - 141), 0, 1) * same_day * cells["area"].to_numpy()


def aerial_counts(bay: Bay) -> pd.DataFrame:
    """With an intensity that is constant in each cell, the sightings have these counts' likelihood."""
    cells = bay.whale_cells
    seen = np.bincount(cell_of(bay.sightings, cells), minlength=len(cells))
    counts = cells.assign(seen=seen, searched=cells["area"] * seen_from_air(cells, bay.lines).sum(axis=1))
    return counts[(counts["searched"] > 0) | (seen > 0)]


def cell_of(points: pd.DataFrame, cells: pd.DataFrame) -> np.ndarray:
    """The position of each point's cell on its own day. Days are set far apart, as a third coordinate."""
    gaps, found = KDTree(cells[["x", "y", "day"]] * [1, 1, 1e6]).query(
        points[["x", "y", "day"]] * [1, 1, 1e6]
    )
    if (lost := gaps > 2 * math.sqrt(cells["area"].max())).any():
        raise densurf.InputError(
            f"{points.attrs.get('source', 'points')}: rows {points.index[lost][:5].tolist()} are in no cell "
            "that was surveyed on their day. Check their positions, and that the days are "
            f"{cells['day'].unique()}."
        )
    return found


# The data


def read_bay(folder: Path) -> Bay:
    cells, tows, transects, sightings, hydrophones = (
        read(folder / f"{name}.csv") for name in ("cells", "tows", "transects", "sightings", "hydrophones")
    )
    project = pyproj.Proj(
        proj="laea", lon_0=cells["longitude"].mean(), lat_0=cells["latitude"].mean(), units="km"
    )
    for table in (cells, tows, sightings, hydrophones):
        table["x"], table["y"] = project(table["longitude"], table["latitude"])
    ends = [np.column_stack(project(transects[end], transects["latitude"])) for end in ("west", "east")]
    days = [int(name.removeprefix("temperature_")) for name in cells if name.startswith("temperature_")]
    cells = pd.concat([cells.assign(day=day, temperature=cells[f"temperature_{day}"]) for day in days])
    if "region" not in cells:
        cells["region"] = np.where(cells["x"] < 0, "west", "east")
    if unknown := set(tows["tow"]) - {"oblique", "surface"}:
        raise densurf.InputError(f"tows.csv: a tow is 'oblique' or 'surface', and not {unknown}. Correct it.")
    tows["temperature"] = cells["temperature"].to_numpy()[cell_of(tows, cells)]
    return Bay(cells, tows, shapely.linestrings(np.stack(ends, axis=1)), sightings, hydrophones)


def read(path: Path) -> pd.DataFrame:
    """With the file's name and row numbers, for densurf's messages."""
    if not path.is_file():
        raise densurf.InputError(f"There is no file {path}. Check the folder.")
    table = pd.read_csv(path)
    table.index += 2
    table.attrs["source"] = path.name
    return table


def simulate_bay(seed: int, cell: float = 1.5, tows: int = 30) -> tuple[Bay, pd.Series]:
    """A survey of a round bay, 44 km wide, under the paper's model (i), and its expected whales."""
    rng, axis = np.random.default_rng(seed), np.arange(-22 + cell / 2, 22, cell)
    sites = pd.DataFrame([(x, y) for x in axis for y in axis if math.hypot(x, y) < 22], columns=["x", "y"])
    root = np.linalg.cholesky(np.exp(-distance.cdist(sites, sites) / RANGE))
    days = np.array([29, 38, 55, 82, 119, 134])
    cells = pd.concat([sites.assign(day=day) for day in days], ignore_index=True).assign(area=cell**2)
    cells["region"] = np.where(cells["x"] < 0, "west", "east")
    cells["bathymetry"] = cells["y"] / 11
    cells["temperature"] = (cells["day"] - 76) / 40 + cells["x"] / 100
    fields = rng.normal(5.5, 0.2, (len(days), 1)) + rng.normal(size=(len(days), len(sites))) @ root.T
    prey = 0.2 * cells["temperature"] + fields.ravel()
    own = np.tile(math.sqrt(0.2) * root @ rng.normal(size=len(sites)), len(days))
    cells["truth"] = np.exp(-4 - 0.26 * cells["bathymetry"] + 1.5 * (prey - prey.mean()) + own)

    towed = cells.groupby("day").sample(tows, random_state=rng)[["day", "x", "y", "temperature"]]
    catches = {
        "oblique": rng.normal(prey[towed.index], 1.0),
        "surface": rng.normal(prey[towed.index] - 0.7, math.sqrt(0.5)),
    }
    catch = pd.concat([towed.assign(tow=kind, zooplankton=np.exp(log)) for kind, log in catches.items()])
    lines = shapely.linestrings([[(-22, y), (22, y)] for y in np.arange(-19.6, 20, 2.8)])
    array = [
        (day, *(r * np.array([math.cos(a), math.sin(a)])))
        for day in AT_SURFACE
        for r in (6, 15)
        for a in r + 1.26 * np.arange(5)
    ]
    hydrophones = pd.DataFrame(array, columns=["day", "x", "y"]).assign(noise_db=105.0, hours=5.0)
    bay = Bay(cells.drop(columns="truth"), catch, lines, cells[:0], hydrophones)

    cells = cells.loc[bay.whale_cells.index]
    whales = rng.poisson(cells["truth"] * cells["area"])
    seen = rng.binomial(whales[:, None], seen_from_air(cells, lines)).sum(axis=1)
    made = rng.poisson(2.46 * 5.0 * whales)
    hydrophones["calls"] = rng.binomial(made, heard(hydrophones, cells) / cell**2).sum(axis=1)
    sightings = cells.loc[cells.index.repeat(seen), ["day", "x", "y"]]
    return replace(bay, sightings=sightings), (cells["truth"] * cells["area"]).groupby(cells["day"]).sum()


# The results


def draw_maps(bay: Bay, fit: joint.JointFit, path: Path) -> None:
    """A column a day: the prey with its tows, the whales with their sightings, and the whales' CV."""
    figure = Figure(figsize=(13, 11), layout="constrained")
    prey, whales = fit.quantities["mean prey"].cells, fit.quantities["whales"].cells
    rows = (
        ("Zooplankton per m³", bay.cells, prey["estimate"], bay.tows, "tows"),
        ("Whales per km²", bay.whale_cells, whales["estimate"], bay.sightings, "sightings"),
        (
            "CV of whales",
            bay.whale_cells,
            whales["se_plug_in"] / whales["plug_in"],
            bay.hydrophones,
            "hydrophones",
        ),
    )
    for axes, (label, cells, values, points, kind) in zip(figure.subplots(3, 3), rows, strict=True):
        limits = values[cells["day"].isin(AT_SURFACE).to_numpy()].quantile([0.01, 1])
        scale = (Normalize if label.startswith("CV") else LogNorm)(*limits)
        for axis, day in zip(axes, AT_SURFACE, strict=True):
            own = (cells["day"] == day).to_numpy()
            image = axis.tripcolor(over_water(cells[own]), values[own], norm=scale, shading="gouraud")
            axis.plot("x", "y", "o", color="white", mec="black", ms=4, data=points[points["day"] == day])
            axis.set(title=f"Day {day}, with {kind}", aspect="equal", xlabel="km east", ylabel="km north")
        figure.colorbar(image, ax=axes, label=label)
    figure.savefig(path, dpi=110)


def over_water(cells: pd.DataFrame) -> Triangulation:
    """Triangles between the cells' centres, without the long ones, which cross land."""
    mesh = Triangulation(cells["x"], cells["y"])
    widths = np.ptp(cells[["x", "y"]].to_numpy()[mesh.triangles], axis=1).max(axis=1)
    mesh.set_mask(widths > 1.5 * math.sqrt(cells["area"].max()))
    return mesh


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Fit a joint model of whales and their prey.")
    parser.add_argument(
        "folder", nargs="?", type=Path, help="the survey's files; without it, one is simulated"
    )
    parser.add_argument(
        "--model", choices=("i", "ii"), default="i", help="one whale field, or (ii) one a day"
    )
    parser.add_argument(
        "--scale", nargs="*", type=float, default=[0.5, 1.2], help="factors to scale the prey by"
    )
    parser.add_argument("--out", type=Path, default=Path("prey_and_whales"), help="a folder for the results")
    options = parser.parse_args(arguments)
    if not all(0 < scale < math.inf for scale in options.scale):
        parser.error("--scale takes numbers above zero")
    if options.folder is None:
        bay, expected = simulate_bay(seed=1)
        print(f"Simulated a prey effect of 1.5, and expected whales of {expected.round(1).to_dict()}\n")
    else:
        bay = read_bay(options.folder)

    likelihoods, terms = state_model(bay, options.model)
    fit = joint.fit(likelihoods, quantities(bay, terms, options.scale), priors=PRIORS)

    options.out.mkdir(parents=True, exist_ok=True)
    fit.save(options.out / "fit.h5")
    draw_maps(bay, fit, options.out / "maps.png")
    print(f"{fit}\n\nWrote fit.h5 and maps.png in {options.out}")
    effect = fit.coefficients.loc["prey effect", ["estimate", "se"]].astype(float)
    whales = fit.quantities["whales"].totals[["estimate", "se"]]
    print(json.dumps({"prey_effect": effect.to_dict(), "whales": whales.to_dict("index")}))


if __name__ == "__main__":
    try:
        main()
    except densurf.DensurfError as error:
        sys.exit(str(error))
