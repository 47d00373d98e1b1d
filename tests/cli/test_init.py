"""`densurf init` tells the tables apart, and guesses nothing that would change an estimate."""

import re
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import densurf
from densurf.workflow.run_file import RunFile
from tests.cli.harness import SURVEY, invoke, refusal, write_example
from tests.survey import test_structure as structure
from tests.surveys import quietly


@pytest.fixture
def folder(tmp_path, monkeypatch):
    write_example(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def drafted(*arguments, out="new.toml"):
    invoke("init", *arguments, "--out", out)
    with open(out, "rb") as file:  # noqa: PTH123
        return tomllib.load(file)


@pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
def test_the_file_runs_as_it_is_written(folder):
    survey = drafted("grid.csv", "observations.csv", "segments.csv", "--units", "km", out="sub/new.toml")[
        "survey"
    ]
    assert [survey[role] for role in ("segments", "observations", "grid")] == [
        "../segments.csv",
        "../observations.csv",
        "../grid.csv",
    ]
    low, high = densurf.run("sub/new.toml", replicates=0).models["thin_plate"].abundance().interval
    assert low < pd.read_json("truth.json")["abundance"].iloc[0] < high


def test_units_and_points_are_not_guessed(folder):
    pd.read_csv("segments.csv").assign(Effort=2).to_csv("segments.csv", index=False)
    survey = drafted("segments.csv", "observations.csv")["survey"]
    assert "units" not in survey
    assert "survey.transect" in refusal("check", "new.toml")
    options = ["--transect", "point", "--units", "distance=m, area=ha"]
    survey = drafted("segments.csv", "observations.csv", *options, out="points.toml")["survey"]
    assert (survey["transect"], survey["units"]) == ("point", {"distance": "m", "area": "ha"})


def test_a_flatfile_and_plots(folder):
    segments = pd.read_csv("segments.csv")
    segments.merge(pd.read_csv("observations.csv"), how="left").to_csv("flat.csv", index=False)
    assert drafted("flat.csv", "--units", "km")["survey"]["flatfile"] == "flat.csv"
    plots = segments.rename(columns={"Effort": "area", "beaufort": 'pups "all"'})
    plots.to_csv("plots.csv", index=False)
    file = drafted("grid.csv", "plots.csv", "--units", "km", "--response", 'pups "all"', out="plots.toml")
    assert (file["survey"]["segments"], file["survey"]["transect"]) == ("plots.csv", "plot")
    for name in ("new.toml", "plots.toml"):
        invoke("check", name)


def test_the_sheets_of_a_workbook(folder):
    with pd.ExcelWriter("survey.xlsx") as book:
        for sheet, name in (("effort", "segments.csv"), ("seen", "observations.csv")):
            pd.read_csv(name).to_excel(book, sheet_name=sheet, index=False)
    assert "(effort, seen). Name each one, as in survey.xlsx:NAME" in refusal("init", "survey.xlsx")
    survey = drafted("survey.xlsx:seen", "survey.xlsx:effort", "--units", "km")["survey"]
    assert survey["segments"] == {"path": "survey.xlsx", "sheet": "effort"}


def test_unfamiliar_columns_are_asked_about(folder):
    pd.read_csv("segments.csv").set_axis(["id", "line", "a", "b", "km", "sea", "z\x1b"], axis=1).to_csv(
        "own.csv"
    )
    assert "Name it with --segments" in refusal("init", "own.csv", "observations.csv")
    drafted("--segments", "own.csv", "observations.csv")
    assert '# columns = { "Sample.Label" = "?", "Effort" = "?" }' in (folder / "new.toml").read_text()


def test_a_users_file_is_never_replaced(folder):
    (folder / "run.toml").write_text("mine")
    assert "run.toml would be replaced" in refusal("init", "segments.csv", "observations.csv")
    (folder / "grid.csv").unlink()
    assert "run.toml would be replaced" in refusal("example", folder)
    assert (folder / "run.toml").read_text() == "mine" and not (folder / "grid.csv").exists()


def test_a_grid_of_several_years_gives_a_total_for_each(folder):
    segments, grid = pd.read_csv("segments.csv"), pd.read_csv("grid.csv")
    segments.assign(**{"survey year": 2020 + segments.index % 2}).to_csv("segments.csv", index=False)
    pd.concat([grid.assign(**{"survey year": year}) for year in (2020, 2021)]).to_csv("grid.csv", index=False)
    model = drafted("segments.csv", "observations.csv", "grid.csv", "--units", "km")["models"]["thin_plate"]
    assert (model["time"], model["formula"]) == ("survey year", "factor(`survey year`)")
    assert "2,644 cells, summed over 2 times" in invoke("check", "new.toml").stdout


def test_hauls_are_plots_whose_area_is_asked_for(folder):
    pd.read_csv("segments.csv").rename(columns={"Effort": "swept"}).to_csv("hauls.csv", index=False)
    file = drafted("hauls.csv", "grid.csv", "--units", "km", "--response", "beaufort")
    assert (file["survey"]["transect"], "detection" in file) == ("plot", False)
    assert "no column 'area'" in refusal("check", "new.toml")


def completed(folder, **answers):
    """The draft as a user leaves it who takes each line that it offers, and fills in each key's "?"."""
    text = (folder / "new.toml").read_text()
    text = re.sub(r'(?m)^# (columns = .*"Search.time" }|\w+ = { column = .*)$', r"\1", text)
    for key, answer in answers.items():
        text = text.replace(f'{key} = "?"', f'{key} = "{answer}"')
    (folder / "new.toml").write_text(text)
    return RunFile.read(folder / "new.toml")


def test_cue_counts_are_offered_their_effort_and_multipliers(folder):
    rates = {"Search.time": 0.5, "Cue.rate": 25, "Cue.rate.SE": 5, "Cue.rate.df": 9, "Sample.Fraction": 0.5}
    pd.read_csv("observations.csv").assign(Area=900, **rates).to_csv("cues.csv")
    assert drafted("cues.csv", "--units", "km")["survey"]["transect"] == "?"
    file = completed(folder, transect="point")
    assert set(file.survey.segments["Effort"]) == {0.5}
    assert {name: (m.column, m.cv, m.degrees_of_freedom) for name, m in file.multipliers.items()} == {
        "cue_rate": ("Cue.rate", 0.2, 9),
        "sample_fraction": ("Sample.Fraction", 0, float("inf")),
    }


def test_snapshots_at_cameras_are_not_taken_for_lengths(folder):
    pd.read_csv("observations.csv").assign(Effort=1_738_716).to_csv("cameras.csv")
    assert drafted("cameras.csv", "--units", "m")["survey"]["transect"] == "?"


def test_two_observers_are_asked_about_and_get_their_multiplier(folder):
    seen = pd.read_csv("observations.csv")
    pd.concat([seen.assign(observer=n, detected=seen.index % 4 != n) for n in (1, 2)]).to_csv("both.csv")
    assert drafted("segments.csv", "both.csv", "--units", "km")["detection"]["observers"] == "?"
    file = completed(folder, observers="independent")
    assert file.stated_multipliers == {"trackline": {"double_observer": "distance"}}


def test_two_observers_go_unused_aloud_beside_another_multiplier(folder):
    seen = pd.read_csv("observations.csv")
    pd.concat([seen.assign(observer=n, detected=1) for n in (1, 2)]).to_csv("observations.csv")
    text = SURVEY + '[detection]\nobservers = "trial"\n[multipliers]\navailability = 0.5'
    (folder / "run.toml").write_text(text)
    assert "no multiplier is fitted to them" in invoke("check", "run.toml").stderr


def test_check_gives_the_warnings_of_the_chosen_candidate(folder):
    pd.read_csv("observations.csv")[:15].to_csv("observations.csv")
    (folder / "run.toml").write_text(SURVEY + '[detection]\ncandidates = [{ key = "half_normal" }]')
    assert "rests on only 15 sightings" in invoke("check", "run.toml").stderr


def test_hauls_and_cells_with_only_positions_are_told_apart(folder):
    cells = pd.read_csv("grid.csv")[["x", "y"]]
    cells.to_csv("cells.csv")
    cells[::20].assign(density=1.5).to_csv("hauls.csv")
    survey = drafted("cells.csv", "hauls.csv", "--units", "km", "--response", "density")["survey"]
    assert (survey["segments"], survey["grid"]) == ("hauls.csv", "cells.csv")
    assert '# grid = { path = "cells.csv", constants = { area = ? } }' in (folder / "new.toml").read_text()


def accepted(file, key):
    """Take the draft's suggestion for a key, and run it."""
    path = Path(file)
    path.write_text(re.sub(rf"(?m)^# ({key} = )", r"\1", path.read_text("utf-8"), count=1), "utf-8")
    return quietly(densurf.run, file, replicates=0)


@pytest.mark.parametrize("separator", ["*", "."])
def test_an_export_of_distance_for_windows_with_repeat_surveys(folder, separator):
    table = structure.stacked("Study area*Label", ["spring", "autumn"]).assign(**{"Region*Label": "A"})
    table["Observation*Cluster size"] = 3 + 0 * table["distance"]
    headers = {
        "Area": "Region*Area",
        "Sample.Label": "Line transect*Label",
        "Effort": "Line transect*Line length",
        "distance": "Observation*Perp distance",
    }
    export = table.rename(columns=headers).rename(columns=lambda name: name.replace("*", separator))
    export.to_csv("export.txt", sep="\t", index=False)
    assert drafted("export.txt", "--units", "km")["survey"]["transect"] == "line"
    survey = accepted("new.toml", "repeats").survey
    assert survey.segments["Effort"].sum() == 48
    assert survey.observations["size"].sum() == 3 * table["distance"].count()


def test_a_long_table_without_positions(folder):
    structure.LONG_TABLES["with no position"].to_csv("hauls.csv", index=False)
    pd.DataFrame({"area": [structure.AREA / 2] * 2, "depth": [1, 2]}).to_csv("cells.csv", index=False)
    options = ["--segments", "hauls.csv", "--grid", "cells.csv", "--response", "n", "--units", "km"]
    assert drafted(*options)["models"] == {"constant": {"family": "tweedie"}}
    assert 'sum_by = "Hol"' in refusal("check", "new.toml")
    results = accepted("new.toml", "sum_by")
    assert results.design_based.abundance == pytest.approx(structure.true_plot_total(structure.LONG))
    said = "hauls.csv: 'n' is summed from 160 rows into 40 samples, over 'Länge'."
    assert said in invoke("check", "new.toml").stdout
    assert said in invoke("run", "new.toml", "--out", "out", "--replicates", 0).stdout
    assert "is summed from 160 rows into 40" in Path("out/report.html").read_text("utf-8")


def test_rates_that_are_all_zero_are_not_offered(folder):
    structure.flat().assign(**{"Cue.rate": 0}).to_csv("flat.csv", index=False)
    drafted("flat.csv", "--units", "km", "--transect", "line")
    assert "Cue.rate" not in Path("new.toml").read_text("utf-8")
    assert "multiplier" not in invoke("check", "new.toml").stderr
