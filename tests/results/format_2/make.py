"""How results.h5 here was made: `python -m tests.results.format_2.make`.

It stands for users' files of format 2, so once that format is released it must not be made again.
"""

import shutil
import tempfile
import warnings
from pathlib import Path

import densurf
from tests.results.format_1.make import write_inputs

RUN = """
title = "Format 2: what format 1 could not hold"

[survey]
segments = "segments.csv"
observations = "observations.csv"
grid = "grid.csv"
regions = "side"
platform = "side"
units = "km"

[platforms.west]
detection = { formula = "beaufort", truncation = 1.0 }

[platforms.east]
detection = { key = "hazard_rate", truncation = 0.9 }
multipliers = { availability = { value = 0.5, cv = 0.1 } }

[diagnostics]
simulations = 19

[sensitivity]
budget = 0.3

[bootstrap]
kind = "jackknife"
replicates = 4

[models.walk]
time = "year"
propagate = true
share_range = true
terms = [
  { basis = "spde", max_edge = 40, anisotropy = true },
  { basis = "spde", max_edge = 40, anisotropy = true, time = "year", correlation = "random_walk" },
]

[models.parts]
time = "year"
family = { name = "delta_gamma", link = "poisson" }
formula = { encounter = "scale(depth)", amount = "1" }
terms = [{ basis = "spde", cutoff = 25, part = "encounter" }]
"""

if __name__ == "__main__":
    warnings.simplefilter("ignore", densurf.DensurfWarning)
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(Path(scratch))
        (Path(scratch) / "run.toml").write_text(RUN)
        results = densurf.run(Path(scratch) / "run.toml", Path(scratch) / "out")
        assert not results.failures, results.failures
        shutil.copyfile(Path(scratch) / "out" / "results.h5", Path(__file__).with_name("results.h5"))
