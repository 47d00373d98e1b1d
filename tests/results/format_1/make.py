"""How results.h5 here was made: `python tests/results/format_1/make.py`.

It stands for users' files of format 1, so once that format is released it must not be made again.
"""

import shutil
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd

import densurf
from densurf.cli.example.files import example_files

RUN = """
title = "Format 1: a simulated survey, with every basis"

[survey]
segments = "segments.csv"
observations = "observations.csv"
grid = "grid.csv"
regions = "side"
units = "km"
crs = "+proj=laea +lat_0=50 +lon_0=-30 +datum=WGS84 +units=km"

[detection]
truncation = 1.0
candidates = [
  { key = "hazard_rate", formula = "beaufort" },
  { key = "uniform", adjustments = { orders = [1] } },
]

[multipliers]
availability = { value = 0.5, cv = 0.1 }
trackline = { by = "year", value = { 2023 = 0.9, 2024 = 0.8 }, cv = 0.05 }

[diagnostics]
simulations = 0

[bootstrap]
replicates = 5

[ensemble]
exclude = ["years"]

[models.fields]
family = { name = "tweedie", power = 1.3 }
priors = { Intercept = { mean = 0, sd = 10 } }
terms = [
  { basis = "barrier", max_edge = 30, habitat = "water.csv", range_prior = [20, 0.05] },
  { basis = "random_intercept", on = "Transect.Label", absent = "zero" },
]

[models.soap]
family = "negative_binomial"
terms = [
  { basis = "soap", k = 5, knots = 5, boundary = "water.csv" },
  { basis = "exponential", on = ["column", "band"], range = 2 },
]

[models.splines]
family = "delta_gamma"
method = "reml"
terms = [{ basis = "tensor", k = 3 }, { basis = "cyclic", on = "depth", ends = [0, 200], k = 4 }]

[models.years]
family = "poisson"
response = "groups"
formula = "scale(depth) + factor(year)"
terms = [
  { basis = "spde", max_edge = 40, time = "year", correlation = "ar1" },
  { basis = "thin_plate", on = "depth", k = 4, by = "side" },
  { basis = "random_walk", on = "band" },
]
"""


def write_inputs(folder):
    files = example_files()
    for name in ("segments.csv", "observations.csv", "grid.csv", "water.csv"):
        (folder / name).write_text(files[name])
    segments, grid = pd.read_csv(folder / "segments.csv"), pd.read_csv(folder / "grid.csv")[10::25]
    segments["year"] = 2023 + segments["Transect.Label"].str[1:].astype(int) % 2
    segments["side"] = segments["x"].lt(3).map({True: "west", False: "east"})
    for name, table in (("segments.csv", segments), ("grid.csv", grid.assign(area=25 * grid["area"]))):
        table.assign(band=table["y"] // 25, column=table["x"] // 40).to_csv(folder / name, index=False)
    (folder / "run.toml").write_text(RUN)


if __name__ == "__main__":
    warnings.simplefilter("ignore", densurf.DensurfWarning)
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(Path(scratch))
        results = densurf.run(Path(scratch) / "run.toml")
        assert not results.failures, results.failures
        diagnostics = {"fields": densurf.diagnose(results.fits["fields"], simulations=19)}
        failures = {"failed": "This entry stands for a model that did not converge."}
        replace(results, diagnostics=diagnostics, failures=failures).save(scratch)
        shutil.copyfile(Path(scratch) / "results.h5", Path(__file__).with_name("results.h5"))
