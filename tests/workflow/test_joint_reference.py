"""Joint run files on real data: gorilla nests against inlabru, and fin whales in the Bay of Fundy."""

import re

import pytest

import densurf

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")]

MESH = 'nodes = "DATA/mesh_nodes.csv", triangles = "DATA/mesh_triangles.csv"'
GORILLAS = """
units = "km"
tables.cells = { make = "cells_of_mesh", region = "DATA/boundary.csv", MESH, add = { effort = 1 } }
terms.level = { formula = "1" }
terms.field = { basis = "spde", MESH, range_prior = [5, 0.01], sd_prior = [0.1, 0.01] }
quantities.nests = { expression = "exp(level + field)", table = "cells" }
diagnostics.simulations = 0
[sources.nests]
kind = "presence_only"
points = "DATA/nests.csv"
cells = "cells"
predictor = "level + field"
exact = ["x", "y"]
"""
FUNDY = """
units = "km"
tables.cells = { path = "DATA/grid.csv", add = { effort = 1 } }
draws.count = 0
diagnostics.simulations = 0
[surveys.flights]
segments = "DATA/segments.csv"
observations = "DATA/observations.csv"
unmatched = "drop"
detection = { key = "half_normal", truncation = 2 }
[terms]
level = { formula = "1" }
slope = { formula = "0 + log_slope" }
field = { basis = "spde", MESH, range_prior = [35, 0.01], sd_prior = [2, 0.01] }
shared = "slope + field"
brier = { formula = "I(dist_brier^2)" }
quoddy = { formula = "I(dist_quoddy^2)" }
[sources]
aerial = { kind = "distance_sampling", survey = "flights", predictor = "level + slope + field" }
[models]
survey = { without = ["brier", "quoddy"] }
slope = { terms = { shared = "slope" } }
field = {}
""" + "".join(
    f"""
[sources.{port}]
kind = "presence_only"
points = {{ path = "DATA/whale_watch.csv", where = {{ port = "{port}" }} }}
cells = "cells"
predictor = "shared + {port}"
"""
    for port in ("brier", "quoddy")
)


def run(text, data, folder):
    (folder / "run.toml").write_text(text.replace("MESH", MESH).replace("DATA", data.as_posix()))
    return densurf.run(folder / "run.toml")


def test_gorillas(reference_data, tmp_path, measured):
    results = run(GORILLAS, reference_data / "gorillas", tmp_path)
    fit, drawn = results.models["joint"], results.analyses["joint"].draws["nests"].iloc[0]
    total, moved = fit.abundance(), densurf.sensitivity(fit, budget=0.2)
    print(f"\n{total}, SE {total.se}\n{fit.parameters}\n{drawn}\n{moved}")
    assert abs(total.abundance - 647) < total.se
    assert fit.parameters["field"]["sd"] == pytest.approx(1.13, rel=0.15)
    assert abs(drawn["mean"] - total.abundance) < total.se / 2
    assert drawn["sd"] == pytest.approx(total.se, rel=0.15)
    assert "integration" in [check.name for check in moved.checks]
    field, finer = fit.parameters["field"], moved.variants[0]
    rows = [
        ["inlabru's published tests", "670 (27)", 2.14, 1.13],
        [
            "`cells_of_mesh`, exact positions",
            f"{total.abundance:.0f} ({total.se:.1f})",
            f"{field['range']:.2f}",
            f"{field['sd']:.2f}",
        ],
        ["Its 1,000 draws", f"{drawn['mean']:.0f} ({drawn['sd']:.1f})", "", ""],
        [
            "Each cell cut in four",
            f"{finer.abundance:.0f}",
            f"{float(re.search(r'field ([0-9.]+)', finer.name)[1]):.2f}",
            "",
        ],
    ]
    measured("gorillas", ["", "Total (SD)", "Range, km", "Field sd"], rows)


def test_fundy(reference_data, tmp_path):
    results = run(FUNDY, reference_data / "fundy", tmp_path)
    found = {name: fit.coefficients.loc["slope log_slope"].tolist() for name, fit in results.models.items()}
    print(found, results.failures)
    for name, (effect, se) in {"survey": (0.13, 0.14), "slope": (0.83, 0.09), "field": (0.56, 0.10)}.items():
        assert abs(found[name][0] - effect) < se / 2
