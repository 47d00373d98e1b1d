"""Past a limit or the memory available, the refusal comes before the allocation."""

import subprocess
import sys
import tracemalloc
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

import densurf
from densurf import SPDE, By, InputError, Model, OverTime, RandomWalk, Tensor, ThinPlate
from densurf._support import memory
from densurf.model.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
GB = 2**30


@cache
def plots(rows=400, cells=400, *, years=1, regions=None):
    rng = np.random.default_rng(1)

    def places(count):
        x, y, depth = rng.random((3, count))
        return pd.DataFrame({"x": 100 * x, "y": 100 * y, "depth": depth, "area": 1.0})

    segments = places(rows).assign(year=np.arange(rows) % years)
    segments["count"] = rng.poisson(np.exp(np.sin(segments["x"] / 15) + np.cos(segments["y"] / 20)))
    grid = places(cells).assign(zone=np.arange(cells) % (regions or 1))
    return densurf.read_survey(
        segments, transect="plot", response="count", grid=grid, regions=regions and "zone", units="km"
    )


@contextmanager
def refused(monkeypatch, available, match):
    """Within a quarter of a GB. Each case needs little enough for a missing guard only to fail its test."""
    monkeypatch.setattr(memory, "available_bytes", lambda: available * GB)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=match):
            yield
        assert tracemalloc.get_traced_memory()[1] < GB / 4
    finally:
        tracemalloc.stop()


def over_years(term, correlation="ar1"):
    return OverTime(term=term, time="year", correlation=correlation)


TOO_LARGE = {
    "thin plate": ({"rows": 40_000}, Model(ThinPlate(k=1000)), "1,000 latent values, 40,000 rows would need"),
    "tensor": ({"rows": 40_000}, Model(Tensor(k=32)), "1,024 latent values"),
    "random walk": ({"rows": 40_000, "years": 900}, Model(RandomWalk(on="year")), "900 latent values"),
    "mesh": ({}, Model(SPDE(max_edge=0.35)), "latent values would need .* coarser mesh"),
    "extension": ({}, Model(SPDE(max_edge=0.8, extension=1300)), "shorter `extension`"),
    "spline and mesh": ({"rows": 2000}, Model((SPDE(max_edge=1.5), ThinPlate(k=200))), "square of its `k`"),
    "years": ({"rows": 1000, "years": 500}, Model(over_years(SPDE(max_edge=10))), "fewer times"),
    "levels": ({"rows": 1000, "years": 400}, Model(By(term=SPDE(max_edge=10), by="factor(year)")), "levels"),
    "formula": ({"rows": 40_000, "years": 900}, Model(formula="factor(year)"), "900 columns on 40,000 rows"),
    "repeated grid": ({"rows": 1000, "cells": 20_000, "years": 400}, Model(time="year"), "400 values"),
    "slopes": ({"cells": 5000, "years": 100}, Model(formula="factor(year)", time="year"), "500,000 cells"),
    "regions": ({"cells": 5000, "regions": 5000}, Model(), "covariances of 5,000 regions"),
}


@pytest.mark.parametrize("case", TOO_LARGE)
def test_a_model_that_the_memory_cannot_hold(case, monkeypatch):
    sizes, model, match = TOO_LARGE[case]
    survey = plots(**sizes)
    with refused(monkeypatch, 1, match):
        Problem.build(survey, model)


PAST_A_LIMIT = {
    "nodes": ({}, Model(SPDE(max_edge=0.01)), "1,000,000 nodes"),
    "latent": ({"rows": 1000, "years": 500}, Model(over_years(SPDE(max_edge=1))), "limit of 5,000,000"),
    "times": ({"rows": 1002, "years": 501}, Model(over_years(SPDE())), "2 to 500"),
    "levels": ({"rows": 1002, "years": 501}, Model(By(term=SPDE(), by="factor(year)")), "may have 500"),
    "cells": ({"rows": 1002, "cells": 20_000, "years": 1001}, Model(time="year"), "20,000,000 rows"),
    "regions": ({"cells": 20_000, "regions": 10_001}, Model(), "limit of 10,000"),
}


@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_a_limit_holds_with_any_memory(case, monkeypatch):
    sizes, model, match = PAST_A_LIMIT[case]
    survey = plots(**sizes)
    with refused(monkeypatch, np.inf, match):
        Problem.build(survey, model)


def test_a_large_ordinary_model_is_not_refused_on_a_small_machine(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2 * GB)
    model = Model((SPDE(max_edge=2), ThinPlate(on="depth")), formula="factor(year)", time="year")
    assert len(Problem.build(plots(40_000, 20_000, years=10), model).grid.table) == 200_000


AFTER_THE_FIT = {
    "results of 10,000,000 replicates": lambda fit: densurf.bootstrap(fit, 10_000_000, threads=1),
    "fewer `threads`": lambda fit: densurf.bootstrap(fit, 1000, threads=1000),
    "1,000,000 draws of": lambda fit: densurf.predictive(fit, 1_000_000),
    "of 20,000 counts": lambda fit: densurf.predictive(fit).counts(plots(cells=20_000).grid),
    "grid at that spacing": lambda fit: densurf.make_grid(
        shapely.box(0, 0, 500, 500), spacing=0.2, units="km"
    ),
}


@pytest.mark.parametrize("match", AFTER_THE_FIT)
def test_replicates_and_draws_that_the_memory_cannot_hold(match, monkeypatch):
    fit = densurf.fit(plots(regions=3), ThinPlate(k=30), family="poisson")
    with refused(monkeypatch, 0.5, match):
        AFTER_THE_FIT[match](fit)


MACHINE = {"proc/meminfo": "MemTotal: 900 kB\nMemAvailable: 500 kB\nSwapFree: 100 kB\nHugePages_Total: 0\n"}


def group(folder, names, values):
    return {f"sys/fs/cgroup/{folder}/{name}": value for name, value in zip(names, values, strict=True)}


def second_version(folder, limit):
    stat = "anon 7\nactive_file 100\ninactive_file 200\n"
    return group(folder, ("memory.max", "memory.current", "memory.stat"), (limit, "1000", stat))


def first_version(folder, limit):
    names = ("memory.limit_in_bytes", "memory.usage_in_bytes", "memory.stat")
    return group(f"memory/{folder}", names, (limit, "1000", "inactive_file 1\ntotal_inactive_file 50\n"))


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("", {}, 600 * 1024),
        ("0::/\n", second_version(".", "max\n"), 600 * 1024),
        ("0::/\n", second_version(".", "5000\n"), 4300),
        ("0::/job/step\n", second_version("job", "3000") | second_version("job/step", "max"), 2300),
        ("5:cpu,cpuacct:/a\n4:memory:/a\n", first_version("a", "2000"), 1050),
        ("4:memory:/as/the/host/names/it\n", first_version(".", "2000"), 1050),
        ("4:memory:/\n", first_version(".", str(2**63 - 4096)), 600 * 1024),
    ],
)
def test_the_memory_is_the_least_left_in_the_machine_and_its_groups(membership, files, expected, tmp_path):
    for name, text in (MACHINE | files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.available_bytes(tmp_path) == expected


MEASURED = {
    "thin plate": ({"rows": 40_000}, [ThinPlate(k=200)]),
    "mesh": ({"rows": 2000}, [SPDE(max_edge=1)]),
    "spline and mesh": ({"rows": 2000, "cells": 2000}, [SPDE(max_edge=5), ThinPlate(k=60)]),
    "years": ({"rows": 2000, "years": 10}, [over_years(SPDE(max_edge=8))]),
    "grid": ({"cells": 500_000}, [SPDE(max_edge=10)]),
}


def measure(case):
    """Print the bytes that a fit asks for, and those that it adds to the peak of this process."""
    from densurf.bases import footprint

    def status(key):
        return 1024 * int(Path("/proc/self/status").read_text().split(key)[1].split()[0])

    (sizes, terms), asked = MEASURED[case], []
    for term in (SPDE(max_edge=3), ThinPlate()):  # Compiled code is loaded first.
        densurf.fit(plots(), term, family="poisson")
    footprint.require_memory = lambda needed, *_: asked.append(needed)
    survey, before = plots(**sizes), status("VmRSS:")
    densurf.fit(survey, *terms, family="poisson")
    print(max(asked), status("VmHWM:") - before)


@pytest.mark.study
@pytest.mark.skipif(sys.platform != "linux", reason="It reads the peak from /proc.")
def test_the_estimate_is_near_the_peak(measured_figure):
    ratios = {}
    for case in MEASURED:
        command = [sys.executable, "-c", f"from tests.test_limits import measure; measure({case!r})"]
        ran = subprocess.run(
            command, cwd=Path(__file__).parents[1], capture_output=True, text=True, check=True
        )
        estimate, peak = map(float, ran.stdout.split())
        print(f"{case}: estimated {estimate / 2**20:,.0f} MB, and took {peak / 2**20:,.0f} MB")
        ratios[case] = estimate / peak
    measured_figure("memory-ratios", f"{min(ratios.values()):.1f} to {max(ratios.values()):.1f}")
    assert all(0.7 < ratio < 3 for ratio in ratios.values()), ratios
