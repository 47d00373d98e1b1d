"""Reading and checking large surveys: pytest benchmarks/test_reading.py -s

Each size is read in a fresh process, so that its peak memory is its own.
"""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

SIZES = (25_000, 100_000, 200_000)
READ = """
import json, sys, time
import pandas as pd, pyproj, scipy.spatial
from benchmarks.memory import peak_megabytes
from densurf.survey.read import read_survey

paths = json.loads(sys.argv[1])
def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start

own = seconds(lambda: read_survey(**paths, units="km"))
peak = 1e6 * peak_megabytes()
print(json.dumps([own, peak, seconds(lambda: [pd.read_csv(path) for path in paths.values()])]))
"""


def write_survey(folder, size, layout):
    """As many sightings as segments, on transects of 100 segments of 1 km, with a cell for each segment."""
    rng = np.random.default_rng(0)
    line, step = np.divmod(np.arange(size), 100)
    x, y = step + 100.0 * (line % 10), 1.0 * (line // 10)
    places = {"longitude": 10 + x / 111, "latitude": y / 111} if layout == "degrees" else {"x": x, "y": y}
    labels = {"Sample.Label": [f"S{n}" for n in range(size)], "Transect.Label": line}
    segments = pd.DataFrame(labels | places | {"Effort": 1.0, "depth": rng.gamma(2, 50, size).round(1)})
    observations = pd.DataFrame(
        {
            "object": np.arange(size),
            "Sample.Label": rng.choice(labels["Sample.Label"], size),
            "distance": np.abs(rng.normal(0, 0.2, size)).round(4),
            "size": 1 + rng.poisson(2, size),
            "sea": rng.choice(["calm", "rough"], size),
        }
    )
    tables = {"segments": segments, "observations": observations, "grid": pd.DataFrame(places | {"area": 1})}
    if layout == "flatfile":
        tables = {"flatfile": segments.merge(observations, how="left")}
    for role, table in tables.items():
        table.to_csv(folder / f"{role}.csv", index=False)
    return {role: str(folder / f"{role}.csv") for role in tables}


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
@pytest.mark.parametrize("layout", ["planar", "degrees", "flatfile"])
def test_time_is_proportional_to_size_and_memory_under_1_gb(tmp_path, layout):
    per_row = []
    for size in SIZES:
        command = [sys.executable, "-c", READ, json.dumps(write_survey(tmp_path, size, layout))]
        seconds, peak, parsing = json.loads(subprocess.check_output(command))
        print(
            f"\n{layout}, {size:,} segments and sightings: {seconds:.2f} CPU s, {peak / 1e6:.0f} MB; "
            f"{seconds / parsing:.0f} times pandas.read_csv, which checks nothing"
        )
        per_row.append(seconds / size)
        assert peak < 1e9
    # Over an 8-fold range, a quadratic step would show as far more than this.
    assert per_row[-1] < 2 * per_row[0]
