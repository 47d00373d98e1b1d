"""Right whales and their zooplankton prey, from net tows, an aerial survey and hydrophones (Kang et al.).

    python examples/prey_and_whales.py [FOLDER] [--model ii] [--scale 0.5 1.2] [--draws N] [--designs N]
    [--out DIR]

FOLDER holds cells.csv, tows.csv, transects.csv, sightings.csv and hydrophones.csv. Without it, a survey is
simulated. The last line printed is JSON. docs/guides/prey_and_whales.md explains the model. It needs JAX.
"""

import argparse
import json
import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
from matplotlib.figure import Figure

import densurf
from densurf import joint, plots
from densurf.joint.prey.lines import nearest_cells
from densurf.simulation import JointStudy, save_simulation, simulate
from densurf.simulation.bay import AT_SURFACE, FROM_THE_AIR, RANGE, UPCALLS, Bay, simulate_bay

PRIORS = {
    **dict.fromkeys(("prey effect", "tows surface offset", "tows surface slope"), densurf.Normal(0, 10)),
    **dict.fromkeys(
        ("tows surface log_sd", "prey field log_sd", "whale field log_sd"), joint.VariancePrior(2, 2)
    ),
}


def state_model(bay: Bay, model: str = "i") -> tuple[list[joint.Likelihood], dict[str, joint.Expression]]:
    """The four likelihoods, and the log densities of prey and whales with the effect of one on the other."""
    field = densurf.Exponential(sites=bay.cells[["x", "y"]].drop_duplicates(), range=RANGE, neighbours=10)
    daily = densurf.OverTime(term=field, time="day")
    prey = (
        joint.Effects("prey", "temperature", sd=10)
        + joint.Latent("prey day", densurf.RandomIntercept(on="day", sd=0.2))
        + joint.Latent("prey field", daily)
    )
    # The daily intercepts absorb any constant that centres the prey, so the oblique tows' mean will do.
    centre = np.log(bay.tows.query("tow == 'oblique'")["zooplankton"]).mean()
    effect = joint.Scalar("prey effect")
    habitat = joint.Effects("whales", "0 + factor(day) + bathymetry", sd=10) + joint.Latent(
        "whale field", field if model == "i" else daily
    )
    whales = habitat + effect * (prey - centre)
    terms = {"prey": prey, "whales": whales, "effect": effect, "habitat": habitat}
    return [*tows_of(bay, prey), *whale_surveys(bay, whales)], terms


def tows_of(bay: Bay, prey: joint.Expression) -> tuple[joint.Likelihood, ...]:
    gears = {"gear": "tow", "reference": "oblique"}
    return joint.calibrated_tows("tows", bay.tows, prey, response="zooplankton", sd=1, **gears)


def whale_surveys(bay: Bay, whales: joint.Expression) -> list[joint.Likelihood]:
    cells = bay.whale_cells
    calling = whales + joint.Effects("log call rate", "0 + factor(day)", prior=joint.RatePrior(mean=3, sd=2))
    return [
        joint.sightings_from_lines(
            "aerial",
            bay.sightings,
            bay.lines,
            cells,
            whales,
            availability="availability",
            on="day",
            **FROM_THE_AIR,
        ),
        joint.calls_on_hydrophones("calls", bay.hydrophones, cells, calling, on="day", units="km", **UPCALLS),
    ]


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


def designs() -> dict[str, dict[str, float]]:
    """The survey as it is, and with a third or two thirds of the rows of the tows or of the whale surveys."""
    kinds = {"tows": ("tows oblique", "tows surface"), "whale effort": ("aerial", "calls")}
    return {"as surveyed": {}} | {
        f"{thirds}/3 of the {kind}": dict.fromkeys(names, thirds / 3)
        for kind, names in kinds.items()
        for thirds in (1, 2)
    }


def intervals(fit: joint.JointFit, draws: int) -> pd.DataFrame:
    """The medians and 95% highest-density intervals of the whales by day, and of the coefficients."""
    drawn, columns = densurf.predictive(fit, draws), ["median", "lower", "upper"]
    return pd.concat(
        pd.concat([each.median, *each.highest_density_interval()], axis=1, keys=columns)
        for each in (drawn.totals("whales"), drawn.coefficients)
    )


def read_bay(folder: Path) -> Bay:
    """The authors' files, in km about the middle of the bay."""
    cells, tows, transects, sightings, hydrophones = (
        read(folder / f"{name}.csv") for name in ("cells", "tows", "transects", "sightings", "hydrophones")
    )
    middle = {"lon_0": cells["longitude"].mean(), "lat_0": cells["latitude"].mean()}
    project = pyproj.Proj(proj="laea", units="km", **middle)
    for table in (cells, tows, sightings, hydrophones):
        table["x"], table["y"] = project(table["longitude"], table["latitude"])
    for end, side in (("start", "west"), ("end", "east")):
        transects[f"x_{end}"], transects[f"y_{end}"] = project(transects[side], transects["latitude"])
    days = [int(name.removeprefix("temperature_")) for name in cells if name.startswith("temperature_")]
    cells = pd.concat([cells.assign(day=day, temperature=cells[f"temperature_{day}"]) for day in days])
    cells["availability"] = cells["day"].map(AT_SURFACE).fillna(0.0)
    if "region" not in cells:
        cells["region"] = np.where(cells["x"] < 0, "west", "east")
    if unknown := set(tows["tow"]) - {"oblique", "surface"}:
        raise densurf.InputError(f"tows.csv: a tow is 'oblique' or 'surface', and not {unknown}. Correct it.")
    tows["temperature"] = cells["temperature"].to_numpy()[nearest_cells(tows, cells, ["day"])]
    return Bay(cells, tows, transects, sightings, hydrophones)


def read(path: Path) -> pd.DataFrame:
    """With the file's name and row numbers, for densurf's messages."""
    if not path.is_file():
        raise densurf.InputError(f"There is no file {path}. Check the folder.")
    table = pd.read_csv(path)
    table.index += 2
    table.attrs["source"] = path.name
    return table


def draw_maps(fit: joint.JointFit, path: Path) -> None:
    """A column a day: the prey, the whales, and the whales' CV."""
    figure = Figure(figsize=(13, 13), layout="constrained")
    rows = ((plots.density, "mean prey"), (plots.density, "whales"), (plots.cv, "whales"))
    for axes, (draw, quantity) in zip(figure.subplots(3, 3), rows, strict=True):
        for ax, day in zip(axes, AT_SURFACE, strict=True):
            draw(fit.select(quantity), time=day, title=quantity, ax=ax)
    figure.savefig(path, dpi=110)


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
    parser.add_argument("--draws", type=int, default=0, help="for highest-density intervals")
    parser.add_argument("--designs", type=int, default=0, help="simulated surveys to compare designs by")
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
    draw_maps(fit, options.out / "maps.png")
    print(f"{fit}\n\nWrote fit.h5 and maps.png in {options.out}")
    if options.draws:
        print(intervals(fit, options.draws))
    if options.designs:
        study = JointStudy(
            fit, designs(), replicates=options.designs, new_field=False, title="Sampling designs"
        )
        compared = simulate(study)
        save_simulation(compared, options.out / "designs")
        print(f"{compared}\n\nThe report is {options.out / 'designs' / 'report.html'}")
    effect = fit.coefficients.loc["prey effect", ["estimate", "se"]].astype(float)
    whales = fit.quantities["whales"].totals[["estimate", "se"]]
    print(json.dumps({"prey_effect": effect.to_dict(), "whales": whales.to_dict("index")}))


if __name__ == "__main__":
    try:
        main()
    except densurf.DensurfError as error:
        sys.exit(str(error))
