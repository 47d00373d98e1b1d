"""What propagating detection costs beside a plain fit, and the memory that a season takes."""

import subprocess
import sys
import time
from pathlib import Path

import pytest

import densurf
from densurf.workflow.run_file import RunFile

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")

SEASON = """
import sys, time, numpy as np, pandas as pd, densurf
from benchmarks.memory import peak_megabytes
survey = densurf.example_survey()
terms = densurf.SPDE(max_edge=5), densurf.ThinPlate(on="depth")
fit = densurf.fit(survey, *terms, detection=densurf.fit_detection(survey, truncation=1))
x, y = (np.array(np.divmod(np.arange(10_000), 100)) + 0.5) * 0.6
cells = pd.DataFrame({"x": x, "y": y, "area": 0.36})
low, high = survey.grid["depth"].min(), survey.grid["depth"].max()
depths = (low + (high - low) * np.sin(x / 20 + day / 58) ** 2 for day in range(365))
grids = (cells.assign(day=day, depth=depth) for day, depth in enumerate(depths))
grids = pd.concat(grids, ignore_index=True) if sys.argv[1] == "one table" else grids
began = time.process_time()
mean = densurf.season(fit, grids, time="day")
assert len(mean.times) == 365 and np.isfinite(mean.cells["cv"]).all()
print(peak_megabytes(), time.process_time() - began)
"""


def test_propagating_on_the_belugas(benchmark, figures, reference_data):
    file = RunFile.read(reference_data / "beluga" / "2022.toml")
    given = {"detection": file.detection, "multipliers": file.multipliers}
    fits, seconds = {}, {False: [], True: []}

    def both():
        for propagate, own in seconds.items():
            began = time.process_time()
            fits[propagate] = densurf.fit(
                file.survey, *file.model("spde").terms, propagate=propagate, **given
            )
            own.append(time.process_time() - began)

    benchmark.pedantic(both, rounds=4)
    figures["time over a plain fit's"] = min(seconds[True]) / min(seconds[False])
    figures["cv"] = fits[True].abundance().cv
    figures["bootstrap's cv"] = densurf.bootstrap(fits[False], 500, threads=1).abundance().cv
    assert figures["cv"] == pytest.approx(figures["bootstrap's cv"], rel=0.1)


@pytest.mark.parametrize("form", ["daily grids", "one table"])
def test_a_year_of_ten_thousand_cells(benchmark, figures, form):
    command = [sys.executable, "-W", "ignore", "-c", SEASON, form]
    printed = benchmark.pedantic(subprocess.check_output, (command,), {"cwd": Path(__file__).parents[1]})
    figures["MB"], figures["seconds"] = map(float, printed.split())
    assert figures["MB"] < 1500
