"""Seal pup production from aerial photographs, after Jullum, Thorarinsdottir and Bachl (2020).

    python examples/seals.py [FOLDER] [--compare]

FOLDER holds photos.csv (Sample.Label, Transect.Label, x, y, area, hooded, harp) and grid.csv (x, y, area), in
km. Without one, a small survey of the same kind is simulated. --compare also cross-validates the models.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import densurf
from densurf import SPDE, Model, ThinPlate

MAX_EDGE = {"hooded": 1.0, "harp": 0.7}
"""In km. Harp seals gather so tightly that a Poisson Cox model is in doubt even on this mesh."""


def models(species: str) -> dict[str, Model]:
    return {
        "cox": Model(SPDE(max_edge=MAX_EDGE[species]), family="poisson", formula="x + y"),
        "cox_nb": Model(SPDE(max_edge=1.5), family="negative_binomial", formula="x + y"),
        "spline_nb": Model(ThinPlate(k=30), family="negative_binomial", method="reml"),
        "spline_poisson": Model(ThinPlate(k=30), family="poisson", method="reml"),
        "homogeneous": Model(family="poisson"),
    }


def simulated() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Photographs along twelve transects over patches of pups, and a grid."""
    rng = np.random.default_rng(2012)

    def lattice(xs: np.ndarray, ys: np.ndarray, area: float) -> pd.DataFrame:
        return pd.DataFrame([(x, y, area) for y in ys for x in xs], columns=["x", "y", "area"])

    photos = lattice(np.arange(0.15, 12, 0.3), np.arange(0.75, 18, 1.5), 0.1)
    grid = lattice(np.arange(0.25, 12, 0.5), np.arange(0.25, 18, 0.5), 0.25)
    photos["Sample.Label"], photos["Transect.Label"] = photos.index + 1, photos.index // 40 + 1
    for species, level, width in (("hooded", 3.0, 5.0), ("harp", 12.0, 3.5)):
        waves, phases = rng.normal(0, 2 / width, (2, 100)), rng.uniform(0, 2 * np.pi, 100)
        seen, everywhere = (
            level * np.exp(np.cos(table[["x", "y"]].to_numpy() @ waves + phases).sum(axis=1) / np.sqrt(50))
            for table in (photos, grid)
        )
        photos[species] = rng.poisson(seen * photos["area"])
        print(f"Simulated {species} pups: {everywhere @ grid['area']:,.0f} expected")
    return photos, grid


def totals(survey: densurf.Survey, species: str) -> pd.DataFrame:
    """Each model's corrected abundance and its prediction of the pups, then Kingsley's estimate."""
    rows = {}
    for name, model in models(species).items():
        fit = densurf.fit(
            survey, *model.terms, family=model.family, formula=model.formula, method=model.method
        )
        total = densurf.predictive(fit).total()
        rows[name] = [fit.abundance().abundance, total.mean, total.median, *total.interval]
    kingsley = densurf.design_based(survey, variance="kingsley").total
    rows["kingsley"] = [kingsley.abundance, np.nan, np.nan, *kingsley.interval]
    return pd.DataFrame(rows, index=["estimate", "mean", "median", "2.5%", "97.5%"]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--compare", action="store_true")
    arguments = parser.parse_args()
    folder = arguments.folder
    photos, grid = simulated() if folder is None else (folder / "photos.csv", folder / "grid.csv")
    for species in MAX_EDGE:
        survey = densurf.read_survey(photos, grid=grid, transect="plot", response=species, units="km")
        print(f"\n{species.capitalize()} seal pups")
        print(totals(survey, species).to_string(float_format="{:,.0f}".format, na_rep=""), flush=True)
        for by in (None, "transect") if arguments.compare else ():
            print(f"\n{densurf.compare(survey, models(species), by=by)}")


if __name__ == "__main__":
    try:
        main()
    except densurf.DensurfError as error:
        raise SystemExit(str(error)) from None
