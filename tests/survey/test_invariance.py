"""Real surveys give the same abundance however their tables are written."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from densurf import SPDE, ThinPlate, fit, fit_detection, read_survey

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
ROLES = ("segments", "observations", "grid")


def rewritten(table, scale, offset):
    """A table in km, with its lengths times `scale` and its positions moved by `offset`."""
    table = table.copy()
    for name, power in {"x": 1, "y": 1, "Effort": 1, "distance": 1, "area": 2}.items():
        if name in table:
            table[name] = table[name] * scale**power + offset.get(name, 0)
    return table


def beluga_abundance(folder, basis, *, in_metres):
    options = tomllib.loads((folder / "2017.toml").read_text())["survey"]
    scale, offset = (1000, {"x": 3_500_000, "y": 7_000_000}) if in_metres else (1, {})
    for role in ROLES:
        table = rewritten(pd.read_csv(folder / options[role]), scale, offset)
        options[role] = table.sample(frac=1, random_state=1) if in_metres else table
    survey = read_survey(**options | {"crs": None, "units": "m" if in_metres else "km"})
    detection = fit_detection(
        survey, key="hazard_rate", formula="beaufort + turbid", truncation=0.955127831 * scale
    )
    if basis == "given mesh":
        nodes = rewritten(pd.read_csv(folder / "mesh_2017_nodes.csv"), scale, offset)
        term = SPDE(nodes=nodes, triangles=folder / "mesh_2017_triangles.csv")
    else:
        term = SPDE(max_edge=40 * scale) if basis == "own mesh" else ThinPlate(k=30, shrink=True)
    return fit(survey, term, detection=detection).abundance()


@pytest.mark.parametrize("basis", ["given mesh", "own mesh", "thin plate"])
def test_the_belugas_in_metres_offset_by_millions_and_shuffled(reference_data, basis):
    in_km, in_metres = (
        beluga_abundance(reference_data / "beluga", basis, in_metres=choice) for choice in (False, True)
    )
    assert in_metres.abundance == pytest.approx(in_km.abundance, rel=1e-4)
    assert in_metres.cv == pytest.approx(in_km.cv, rel=1e-3)


def dolphin_abundance(folder, term, east):
    tables = {role: pd.read_csv(folder / f"{role}.csv") for role in ROLES}
    for role in ("segments", "grid"):
        longitude = (tables[role]["longitude"] + east + 180) % 360 - 180
        assert (np.ptp(longitude) > 350) == bool(east)
        tables[role] = tables[role].drop(columns=["x", "y"]).assign(longitude=longitude)
    survey = read_survey(**tables, units="m")
    detection = fit_detection(survey, key="half_normal", truncation=8000)
    return fit(survey, term, detection=detection).abundance().abundance


@pytest.mark.parametrize("term", [ThinPlate(k=30), SPDE(max_edge=150e3)], ids=["thin plate", "own mesh"])
def test_the_dolphins_in_degrees_and_across_the_antimeridian(reference_data, term):
    at_home, moved = (dolphin_abundance(reference_data / "dolphins", term, east) for east in (0, 269.3))
    assert moved == pytest.approx(at_home, rel=1e-3)
