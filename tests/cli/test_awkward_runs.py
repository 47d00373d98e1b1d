"""Whole runs on labels that a program might act on, and on distances that give a limiting fit."""

import csv

import numpy as np
import pandas as pd
import pytest

from tests.cli.harness import DETECTION, SURVEY, invoke, run, write_example

LABELS = ["<script>", "$x^$", "=1+1"]
MODELS = "".join(f'[models."{label}"]\nfamily = "poisson"\n' for label in LABELS)
STUDY = """
replicates = 2
[region]
outline = [[0, 0], [40, 0], [40, 30], [0, 30]]
units = "km"
spacing = 10
[truths."=1+1"]
hot_spots = { centres = 2, radius = 5 }
abundance = 1500
[designs."<script>"]
kind = "zigzag"
spacing = 4
observer = { scale = 0.5, truncation = 1 }
"""


def relabel(path, column, keys):
    table = pd.read_csv(path)
    table[column] = np.take(LABELS, pd.factorize(keys(table))[0] % 3)
    table.to_csv(path, index=False)


@pytest.mark.parametrize(("command", "files"), [("run", 1), ("compare", 2), ("simulate", 2)])
def test_labels_stay_text_in_the_terminal_and_every_csv_file(command, files, tmp_path, brief_report):
    head = STUDY if command == "simulate" else f'title = "=1+1"\n{SURVEY}regions = "zone"\n{DETECTION}'
    file = write_example(tmp_path, head + MODELS)
    relabel(tmp_path / "grid.csv", "zone", lambda table: table["x"] // 20)
    relabel(tmp_path / "segments.csv", "Region.Label", lambda table: table["Transect.Label"])
    output = invoke(command, file, "--out", tmp_path / "out", "--threads", 1).stdout
    assert all(label in output for label in LABELS)
    written = list((tmp_path / "out").glob("*.csv"))
    assert len(written) == files
    for path in written:
        cells = {cell for row in csv.reader(path.read_text().splitlines()) for cell in row}
        assert {"<script>", "$x^$", "'=1+1"} <= cells
        assert not any(cell.startswith("=") for cell in cells)


def test_a_level_seen_equally_at_all_distances_is_flagged_and_the_run_succeeds(tmp_path, brief_report):
    file = write_example(
        tmp_path, f'{SURVEY}{DETECTION}formula = "calm"\n[models.flat]\nfamily = "poisson"\n'
    )
    segments, seen = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("segments", "observations"))
    segments["calm"] = np.where(segments.index % 2, "yes", "no")
    calm = seen["Sample.Label"].isin(segments["Sample.Label"][1::2])
    seen.loc[calm, "distance"] = np.linspace(0.05, 0.99, calm.sum())
    segments.to_csv(tmp_path / "segments.csv", index=False)
    seen.to_csv(tmp_path / "observations.csv", index=False)
    summary = run(file, tmp_path / "out", "--replicates", 200)
    assert "runs to infinity" in summary["warnings"][0]
    model, delta = summary["models"]["flat"], run(file, tmp_path / "delta")["models"]["flat"]
    assert model["cv_components"]["bootstrap"] == pytest.approx(delta["cv_components"]["detection"], rel=0.2)
