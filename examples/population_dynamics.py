"""A recovering whale population, from eight ship surveys in twenty years (after Nadeem et al. 2016).

    python examples/population_dynamics.py [--replicates 99] [--seed 1] [--out DIR]

It simulates its own data. The last line printed is JSON. docs/guides/population_dynamics.md explains the
model. It needs JAX.
"""

import argparse
import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import densurf
from densurf import joint, plots
from densurf.simulation.recovery import SURVEYED, TRUNCATION, YEARS, simulate_survey, simulate_whales

# The model


def fit_model(
    whales: joint.Population, survey: densurf.Survey, detection: densurf.Detection
) -> joint.JointFit:
    """Detection on the trackline is known in a calm sea, and its fall with the sea state is estimated."""
    trackline = joint.Scalar("trackline beaufort") * (joint.Column("beaufort") - 1)
    calm = {"trackline": densurf.Multiplier(0.92, cv=0.02)}
    ship = joint.counts_and_distances(
        "ship", survey, whales.log_density + trackline, detection, multipliers=calm, size_by="year"
    )
    return joint.fit([ship, whales.terms], {"whales": whales.abundance})


# The results


def draw_maps(path: joint.Trajectory, density: pd.DataFrame, file: Path) -> None:
    """The truth, the estimate and its uncertainty, in the first year, one with no survey, and the last."""
    years, figure = (2005, 2012, 2024), Figure(figsize=(12, 12), layout="constrained")
    cells = path.cells[path.cells["year"].isin(years)]
    cells = cells.assign(
        true=[100 * density.at[pair] for pair in zip(cells["year"], cells["site"], strict=True)],
        estimated=100 * cells["median"],
        spread=cells["upper"] / cells["lower"],
    )
    amount = plots.Scale.over([cells["true"], cells["estimated"]], "amount")
    rows = (
        ("true", "True whales per 100 km²", amount),
        ("estimated", "Estimated whales per 100 km²", amount),
        ("spread", "Upper over lower 95% limit", plots.Scale.over([cells["spread"]], "spread")),
    )
    for axes, (column, label, scale) in zip(figure.subplots(3, 3), rows, strict=True):
        for axis, year in zip(axes, years, strict=True):
            own = cells[cells["year"] == year]
            plots.cells(own, column, label=label, title=str(year), unit="km", scale=scale, ax=axis)
    figure.savefig(file, dpi=100)


def draw_trend(path: joint.Trajectory, truth: pd.Series, file: Path) -> None:
    totals, figure = path.totals, Figure(figsize=(9, 5), layout="constrained")
    axis = figure.subplots()
    axis.fill_between(totals.index, totals["lower"], totals["upper"], alpha=0.2, label="95% interval")
    axis.plot(totals["median"], "o-", markevery=totals.index.isin(SURVEYED), label="Median; dots are surveys")
    axis.plot(totals["percentile_20"], "--", color="C0", label="20th percentile")
    axis.plot(truth, color="black", linewidth=1, label="Truth")
    axis.axvline(YEARS[-1], color="grey", linewidth=0.8)
    axis.set(title="Abundance, and its forecast", ylabel="Whales", ylim=(0, None), xticks=totals.index[::5])
    axis.legend(loc="upper left")
    figure.savefig(file, dpi=110)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Fit population dynamics to simulated ship surveys.")
    parser.add_argument(
        "--replicates", type=int, default=99, help="simulations to test density dependence by"
    )
    parser.add_argument("--seed", type=int, default=1, help="of the simulated population and survey")
    parser.add_argument(
        "--out", type=Path, default=Path("population_dynamics"), help="a folder for the results"
    )
    options = parser.parse_args(arguments)
    if options.seed < 0 or options.replicates < 1:
        parser.error("--seed takes a number from 0, and --replicates one from 1")
    rng = np.random.default_rng(options.seed)
    sites, density = simulate_whales(rng)
    survey, truth = simulate_survey(rng, sites, density), density @ sites.set_index("site")["area"]
    print("True values: rate 0.3 + 0.08 upwelling, density dependence -15, trackline beaufort -0.27\n")

    detection = densurf.fit_detection(survey, formula="beaufort", truncation=TRUNCATION)
    whales = joint.Population(
        "whales", sites, times=YEARS, start=0.01, rate="upwelling", noise=densurf.Exponential()
    )
    models = {form: replace(whales, growth=form) for form in ("gompertz", "density_independent")}
    fits = {form: fit_model(each, survey, detection) for form, each in ({"ricker": whales} | models).items()}
    fit, null = fits["ricker"], fits["density_independent"]
    print(f"{fit}\n\n{joint.estimability(fit).to_string(float_format='{:.3g}'.format)}\n")
    print("AIC less the Ricker model's:", {form: round(each.aic - fit.aic, 2) for form, each in fits.items()})
    test = joint.likelihood_ratio(
        null, fit, models["density_independent"].simulator(null), options.replicates
    )
    path = whales.trajectory(fit, forecast=6)
    print(f"Density dependence. {test}\n\n{path}\n")

    options.out.mkdir(parents=True, exist_ok=True)
    fit.save(options.out / "fit.h5")
    path.save(options.out / "trajectory.h5")
    draw_maps(path, density, options.out / "maps.png")
    draw_trend(path, truth, options.out / "trend.png")
    print(f"Wrote fit.h5, trajectory.h5, maps.png and trend.png in {options.out}")
    last = fit.quantities["whales"].totals.loc[YEARS[-1], ["estimate", "se"]].to_dict()
    last |= {"percentile_20": path.totals.at[YEARS[-1], "percentile_20"], "truth": truth[YEARS[-1]]}
    print(json.dumps({"whales": last, "trend": path.trend()._asdict(), "p_value": test.p_value}))


if __name__ == "__main__":
    try:
        main()
    except densurf.DensurfError as error:
        sys.exit(str(error))
