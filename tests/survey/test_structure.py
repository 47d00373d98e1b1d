"""Misreadings that show in a table's structure, whatever its columns are called, and their remedies."""

import re
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf import InputError, design_based, fit_detection, read_survey
from tests import surveys

AREA = 10_000


def heard(function, *arguments, **options):
    """A call's result, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", densurf.DensurfWarning)
        result = function(*arguments, **options)
    return result, "\n".join(str(warning.message) for warning in caught)


def remedy(message, key):
    """The first setting of a key that a message offers, read as a run file would."""
    return tomllib.loads(re.search(rf'{key} = (\{{.*?\}}|\[.*?\]|".*?")', str(message))[0])


def hauls(count=40, seed=0):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 100, (2, count)).round(2)
    return pd.DataFrame(
        {"Hol": 101 + np.arange(count), "x": x, "y": y, "area": rng.uniform(1, 3, count).round(2)}
    )


def by_class(table, seed=0, **classes):
    for name, levels in classes.items():
        table = table.merge(pd.DataFrame({name: levels}), how="cross")
    return table.assign(n=np.random.default_rng(seed).poisson(4, len(table)))


def plot_total(table, **options):
    strata = pd.DataFrame({"Area": [AREA]})
    survey = read_survey(table, strata=strata, transect="plot", response="n", units="km", **options)
    return design_based(survey).abundance


def true_plot_total(table, effort=None):
    return AREA * table["n"].sum() / (hauls() if effort is None else effort)["area"].sum()


LONG = by_class(hauls(), Länge=[20, 30, 40, 50])
LONG_TABLES = {
    "by length": LONG,
    "shuffled": LONG.sample(frac=1, random_state=0),
    "by sex and species": by_class(hauls(), sexe=list("FM"), espèce=["morue", "lieu"]),
    "with no label": LONG.drop(columns="Hol"),
    "with no class": LONG.drop(columns=["Hol", "Länge"]),
    "with no position": LONG.drop(columns=["x", "y"]),
    "with row numbers and weights": LONG.assign(id=np.arange(160), kg=LONG["n"] * 0.31),
    "with a date": LONG.assign(Datum=[f"{haul % 9 + 1}.06.2021" for haul in LONG["Hol"]]),
    "in degrees": LONG.assign(x=LONG["x"] / 50, y=LONG["y"] / 50)
    .rename(columns={"x": "lon", "y": "lat"})
    .drop(columns="Hol"),
    "only what was caught": LONG[(LONG["n"] > 3) | (LONG["Länge"] == 20)],
    "by year class": by_class(hauls(), årsklasse=[2015, 2016, 2017]).assign(år=2020),
    "with its label repeated": LONG.rename(columns={"Hol": "Sample.Label"}),
}


@pytest.mark.parametrize("table", LONG_TABLES.values(), ids=LONG_TABLES)
def test_a_long_table_is_refused_until_it_is_summed(table):
    with pytest.raises(InputError, match="sum_by") as refusal:
        plot_total(table)
    assert plot_total(table, **remedy(refusal.value, "sum_by")) == pytest.approx(true_plot_total(table))


@pytest.mark.filterwarnings("ignore:The design-based estimate pools")
def test_a_long_table_of_fixed_stations_is_summed_within_years():
    table = by_class(hauls(), année=[2019, 2021], taille=[5, 15])
    with pytest.raises(InputError, match="differ in 'taille'") as refusal:
        plot_total(table)
    assert plot_total(table, **remedy(refusal.value, "sum_by")) == pytest.approx(true_plot_total(table) / 2)
    assert "more than one 'année'" in heard(plot_total, table, sum_by="Hol")[1]


@pytest.mark.parametrize("dropped", [[], ["x", "y"]])
def test_rows_that_could_as_well_be_visits_get_a_warning(dropped):
    equal = hauls().assign(area=1.0)
    table = by_class(equal, Art=["Dorsch", "Hering", "Sprotte"]).drop(columns=dropped)
    _, message = heard(plot_total, table)
    assert plot_total(table, **remedy(message, "sum_by")) == pytest.approx(true_plot_total(table, equal))
    assert plot_total(table, **remedy(message, "repeats")) == pytest.approx(true_plot_total(table, equal) / 3)
    total, message = heard(plot_total, by_class(hauls(), Besuch=[1, 2, 3]))
    assert 'repeats = "Besuch"' in message
    assert total == pytest.approx(true_plot_total(by_class(hauls(), Besuch=[1, 2, 3])) / 3)


@pytest.mark.parametrize("times", [[2019, 2020], ["2021-05-03", "2021-06-01"], ["3 mai 2021", "1 juin 2021"]])
@pytest.mark.filterwarnings("ignore:The design-based estimate pools")
def test_stations_that_are_visited_again_raise_no_alarm(times):
    table = by_class(hauls(), wann=times)
    assert plot_total(table) == pytest.approx(true_plot_total(table) / 2)


def test_a_model_that_uses_the_column_has_explained_it():
    table = by_class(hauls(), saison=["été", "hiver"])
    survey = read_survey(table, grid=surveys.cells(5), transect="plot", response="n", units="km")
    with pytest.raises(InputError, match="differ in 'saison'"):
        surveys.fit(survey)
    total = surveys.fit(survey, formula="saison", time="saison").abundance().plug_in
    assert total == pytest.approx(true_plot_total(table) / 2, rel=1e-4)


def test_a_few_identical_rows_are_kept_with_a_warning():
    table = by_class(hauls()).drop(columns="Hol")
    table = pd.concat([table, table[3:4]])
    total, message = heard(plot_total, table)
    assert "the same in every column in rows 4, 41" in message
    assert total == pytest.approx(true_plot_total(table, table))


def test_a_sum_refuses_subtotals_and_unlike_efforts():
    totals = LONG.groupby(["Hol", "x", "y", "area"], as_index=False)["n"].sum().assign(Länge="alle")
    table = pd.concat([LONG, totals])
    with pytest.raises(InputError, match="'alle' is the total"):
        plot_total(table, sum_by="Hol")
    total = plot_total(table, sum_by="Hol", where={"Länge": {"not": "alle"}})
    assert total == pytest.approx(true_plot_total(LONG))
    with pytest.raises(
        InputError, match="'area' differs between rows that sum_by would add up, in rows 1, 2, 3, 4"
    ):
        plot_total(LONG.assign(area=LONG["area"].mask(LONG.index == 1, 9)), sum_by="Hol")


def test_a_haul_with_no_row_of_the_wanted_kind_is_a_zero():
    table = LONG[(LONG["n"] > 3) | (LONG["Länge"] == 20)]
    _, message = heard(plot_total, table, where={"Länge": 50})
    total = plot_total(table, where={"Länge": 50}, **remedy(message, "sum_by"))
    assert total == pytest.approx(true_plot_total(table[table["Länge"] == 50]))


def test_an_abandoned_haul_needs_no_catch():
    table = pd.concat([by_class(hauls()), pd.DataFrame({"x": [5.0], "y": 5.0, "area": 0.0})])
    assert heard(plot_total, table)[0] == pytest.approx(true_plot_total(table))


def flat(seed=0, mean=6):
    """Twelve lines of 2 km in 50 km2, with a row for each sighting or empty line."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(mean, 12) * (np.arange(12) != seed)
    labels = np.repeat([f"t{n}" for n in range(12)], np.maximum(counts, 1))
    distance = np.where(
        np.repeat(counts, np.maximum(counts, 1)) > 0, rng.uniform(0, 0.5, len(labels)), np.nan
    )
    return pd.DataFrame({"Area": 50, "Sample.Label": labels, "Effort": 2.0, "distance": distance})


def strip_total(table=None, formula=None, **options):
    survey = read_survey(flatfile=table, units="km", **options)
    curve = {"formula": formula} if formula else {"key": "uniform"}
    return design_based(survey, fit_detection(survey, truncation=0.5, **curve)).abundance


def true_strip_total(animals, visits=1):
    return 50 * animals / (24 * visits)


def stacked(name, values):
    return pd.concat(
        [flat(seed).assign(**{name: value}) for seed, value in enumerate(values)], ignore_index=True
    )


def in_line_order(table):
    return table.sort_values("Sample.Label", kind="stable")


REPEATS = {
    "named surveys": stacked("Study.Area", ["Marsh 2019", "Marsh 2020"]).sample(frac=1, random_state=0),
    "years": stacked("år", [2019, 2020, 2021]).sample(frac=1, random_state=0),
    "dates": in_line_order(stacked("fecha", ["03/05/2021", "17/05/2021"])),
    "blocks of words": stacked("campagne", ["printemps", "automne"]),
    "blocks of numbers": stacked("Durchgang", [1, 2, 3]),
    "in order of line": in_line_order(stacked("passage", ["a", "b"])),
    "Japanese dates": stacked("日付", ["2021年5月3日", "2021年6月1日"]).sample(frac=1, random_state=0),
    "shuffled, with empty visits": stacked("mes", ["mayo", "junio"]).sample(frac=1, random_state=0),
    "numbered in order of line": in_line_order(stacked("ronde", [1, 2])),
}


@pytest.mark.parametrize("table", REPEATS.values(), ids=REPEATS)
def test_repeat_surveys_are_pointed_out_and_can_be_declared(table):
    name = table.columns[-1]
    animals, visits = table["distance"].count(), table[name].nunique()
    _, message = heard(strip_total, table)
    assert f"more than one '{name}'" in message
    assert "number in the group" not in message
    assert strip_total(table, **remedy(message, "repeats")) == pytest.approx(
        true_strip_total(animals, visits)
    )
    assert heard(strip_total, table, repeats=[])[0] == pytest.approx(true_strip_total(animals))
    assert "more than one" not in heard(strip_total, table, repeats=[])[1]
    first = table[name].iloc[0]
    expected = true_strip_total(table["distance"][table[name] == first].count())
    assert heard(strip_total, table, where={name: first})[0] == pytest.approx(expected)


def test_repeats_have_their_own_efforts_and_objects_and_stay_one_transect():
    table = stacked("tour", ["a", "b"])
    table = table.assign(Effort=np.where(table["tour"] == "a", 2, 4), object=table.groupby("tour").cumcount())
    with pytest.raises(InputError, match="`repeats`"):
        strip_total(table)
    survey = read_survey(flatfile=table, units="km", repeats="tour")
    result = design_based(survey, fit_detection(survey, key="uniform", truncation=0.5))
    counts = table.groupby("Sample.Label")["distance"].count()
    assert result.abundance == pytest.approx(true_strip_total(counts.sum(), 3))
    assert result.total.cv == pytest.approx(counts.std() / counts.mean() / np.sqrt(12))


@pytest.mark.parametrize("listed", [False, True])
def test_repeats_in_separate_tables(listed):
    table = stacked("år", [2019, 2020])
    segments = table[["Sample.Label", "Effort", *["år"] * listed]].drop_duplicates()
    tables = {"segments": segments, "observations": table.dropna().drop(columns=["Area", "Effort"])}
    tables["strata"] = pd.DataFrame({"Area": [50]})
    if not listed:
        assert 'repeats = "år"' in heard(strip_total, **tables)[1]
    assert strip_total(**tables, repeats="år") == pytest.approx(
        true_strip_total(table["distance"].count(), 2)
    )
    expected = true_strip_total(flat(1)["distance"].count())
    assert strip_total(**tables, where={"år": 2020}) == pytest.approx(expected)


def test_a_visit_with_no_row_is_pointed_out():
    table = stacked("tour", ["a", "b"]).dropna()
    assert "('t1', 't0') has no row in some" in heard(strip_total, table, repeats="tour")[1]


def covariates(table, seed):
    """What is recorded beside a sighting, and is neither a visit nor a size."""
    rng, count = np.random.default_rng(seed), len(table)
    return table.assign(
        sex=rng.choice(list("FM"), count),
        mer=np.cumsum(rng.random(count) < 0.2) * 7 % 5,
        nr=np.arange(count) + 1,
        nth=table.groupby("Sample.Label").cumcount() + 1,
        team=table["Sample.Label"].str[1:].astype(int) % 3 + 1,
        an=2021,
        heure=[
            f"2021-06-0{int(label[1:]) // 2 + 1} 10:{row % 60:02}"
            for row, label in enumerate(table["Sample.Label"])
        ],
        glare=rng.uniform(0, 5, count),
    )


@pytest.mark.parametrize("seed", range(8))
def test_ordinary_covariates_raise_no_alarm(seed):
    table = flat(seed).sort_values(["Sample.Label", "distance"])
    table = covariates(table, seed).assign(band=np.where(table["distance"] < 0.25, "near", "far"))
    assert strip_total(table) == pytest.approx(true_strip_total(table["distance"].count()))


def with_column(name, draw):
    table = flat()
    return table.assign(**{name: draw(np.random.default_rng(0), len(table)) + 0 * table["distance"]})


SIZES = {
    "Observation*Cluster size": lambda rng, n: 1 + rng.poisson(2.2, n),
    "Anzahl": lambda rng, n: rng.geometric(0.4, n),
    "頭数": lambda rng, n: rng.integers(1, 3, n),
    "meilleure estimation": lambda rng, n: np.ceil(rng.lognormal(4, 1, n)),
    "mean guess": lambda rng, n: rng.geometric(0.2, n) + 0.5 * (rng.random(n) < 0.3),
}


@pytest.mark.parametrize("name", SIZES)
def test_sizes_are_pointed_out_under_any_name(name):
    table = with_column(name, SIZES[name])
    _, message = heard(strip_total, table)
    assert strip_total(table, **remedy(message, "columns")) == pytest.approx(
        true_strip_total(table[name].sum())
    )


def test_whole_numbers_are_explained_by_a_formula_or_a_constant_size(tmp_path):
    table = with_column("Seegang", lambda rng, n: rng.integers(1, 5, n))
    assert "'Seegang' is the number in the group" in heard(strip_total, table)[1]
    assert "number in the group" not in heard(strip_total, table, formula="Seegang")[1]
    table.to_csv(tmp_path / "flat.csv")
    total = strip_total({"path": tmp_path / "flat.csv", "constants": {"size": 1}})
    assert total == pytest.approx(true_strip_total(table["distance"].count()))


def test_one_species_keeps_all_the_effort_and_has_its_own_distances():
    table = flat(mean=2)
    table["art"] = np.where(np.arange(len(table)) % 4, "räv", "älg")
    table["art"] = table["art"].where(table["distance"].notna())
    survey = read_survey(flatfile=table, units="km", where={"art": "älg"})
    assert (len(survey.segments), set(survey.observations["art"])) == (12, {"älg"})
    assert strip_total(table, where={"art": "älg"}) == pytest.approx(
        true_strip_total((table["art"] == "älg").sum())
    )
    assert 'set repeats = "art"' in heard(strip_total, table.dropna(), where={"art": "älg"})[1]


def test_sightings_go_with_their_segments(tmp_path):
    table = flat()
    segments = table[["Sample.Label", "Effort"]].drop_duplicates().assign(craft=["ship", "plane"] * 6)
    segments.to_csv(tmp_path / "segments.csv")
    tables = {
        "observations": table.dropna()[["Sample.Label", "distance"]],
        "strata": pd.DataFrame({"Area": [50]}),
    }
    by_ship = table["distance"][table["Sample.Label"].isin(segments["Sample.Label"][::2])].count()
    assert strip_total(segments=segments, where={"craft": "ship"}, **tables) == pytest.approx(
        50 * by_ship / 12
    )
    source = {"path": tmp_path / "segments.csv", "where": {"craft": {"not": "plane"}}}
    assert strip_total(segments=source, **tables) == pytest.approx(50 * by_ship / 12)


@pytest.mark.parametrize("end", [np.inf, np.nan, ">0.5", "0.5+"])
def test_an_open_band_past_the_truncation_is_left_out(end):
    table = flat().dropna()
    begin = np.where(np.arange(len(table)) % 7 == 0, 0.5, np.where(table["distance"] < 0.25, 0, 0.25))
    table = table.drop(columns="distance").assign(
        distbegin=begin, distend=[end if b == 0.5 else b + 0.25 for b in begin]
    )
    assert strip_total(table) == pytest.approx(50 * np.sum(begin < 0.5) / 22)


def test_a_size_is_needed_only_where_it_counts():
    table = flat().dropna().assign(size=2.0, art="fox").reset_index(drop=True)
    table.loc[3, ["distance", "size"]] = 0.9, np.nan
    assert strip_total(table) == pytest.approx(100 * (len(table) - 1) / 22)
    survey = read_survey(flatfile=table, units="km")
    with pytest.raises(InputError, match="'size' is missing in row 4"):
        fit_detection(survey, truncation=1)
    table.loc[3, ["distance", "art"]] = 0.01, "elk"
    assert strip_total(table, select={"art": "fox"}) == pytest.approx(100 * (len(table) - 1) / 22)


def test_one_record_that_carries_the_total_is_named():
    table = flat().dropna().assign(size=3.0).reset_index(drop=True)
    table.loc[10, "size"] = 5000
    assert f"in row 11, on segment '{table['Sample.Label'][10]}') has 5,000" in heard(strip_total, table)[1]
    catches = by_class(hauls())
    catches.loc[7, "n"] = 900
    assert "(row 8) has a 'n' of 900" in heard(plot_total, catches)[1]
    survey = read_survey(catches, grid=surveys.cells(5), transect="plot", response="n", units="km")
    assert any("(row 8) has a 'n' of 900" in warning for warning in surveys.fit(survey).warnings)


def located(table, grid):
    return heard(read_survey, by_class(table), grid=grid, transect="plot", response="n", units="km")


def test_effort_that_misses_the_grid_is_pointed_out():
    table, grid = hauls(200).query("y < 55"), surveys.cells(20).query("y < 55")
    assert located(table, grid)[1] == ""
    assert "if x and y were swapped" in located(table, grid.rename(columns={"x": "y", "y": "x"}))[1]
    assert re.search(
        r"[34]\d% of the effort is off the grid", located(table, grid.assign(x=grid["x"] + 45))[1]
    )
    survey = located(table, grid)[0]
    assert "swapped" in heard(survey.read_grid, grid.rename(columns={"x": "y", "y": "x"}))[1]
    assert heard(survey.read_grid, grid.query("x < 40"))[1] == ""


@pytest.mark.parametrize("grid", [None, surveys.cells(10)], ids=["no grid", "grid"])
def test_a_stray_position_is_named(grid):
    table = hauls()
    table.loc[4, "x"] += 400
    assert "far from all the rest in row 5" in located(table, grid)[1]


def daily_grid(days, areas):
    cells = pd.DataFrame({"area": areas, "profondeur": np.arange(len(areas)) * 7.0})
    table = pd.DataFrame({"jour": days}).merge(cells, how="cross")
    return table.assign(sst=np.random.default_rng(0).normal(size=len(table)))


@pytest.mark.parametrize("days", [["2021-06-01", "2021-06-02"], [152, 153, 154], ["lundi", "mardi"]])
@pytest.mark.parametrize("areas", [np.full(20, 500.0), np.linspace(100, 900, 20)], ids=["equal", "clipped"])
def test_a_stacked_grid_with_no_positions_is_pointed_out(days, areas):
    table = by_class(hauls().drop(columns=["x", "y"])).assign(jour=np.resize(days, 40))
    options = {"grid": daily_grid(days, areas), "transect": "plot", "response": "n", "units": "km"}
    survey, message = heard(read_survey, table, **options)
    survey = read_survey(table, **options, **remedy(message, "repeats")) if message else survey
    assert design_based(survey).abundance == pytest.approx(true_plot_total(table))
    fit = surveys.fit(survey, **remedy(surveys.fit(survey).warnings, "time"))
    assert fit.abundance().plug_in == pytest.approx(true_plot_total(table), rel=1e-4)
    assert not any("given again" in warning for warning in fit.warnings)


@pytest.mark.parametrize("west", [-190, 170])
def test_each_way_of_writing_the_antimeridian_gives_one_plane(west):
    table = (
        by_class(hauls())
        .drop(columns=["x", "y"])
        .assign(lon=west + hauls()["x"] / 5, lat=50 + hauls()["y"] / 20)
    )
    wrapped = table.assign(lon=(table["lon"] + 180) % 360 - 180)
    first, second = (
        read_survey(t, transect="plot", response="n", units="km").segments for t in (table, wrapped)
    )
    np.testing.assert_allclose(first[["x", "y"]], second[["x", "y"]], atol=1e-6)


def test_a_survey_says_how_it_was_read():
    table = stacked("tour", ["a", "b"]).assign(note="x")
    survey = read_survey(flatfile=table, units="km", repeats="tour")
    seen = table["distance"].count()
    assert survey.account(used=[]) == [
        "Effort: 48 km in 24 segments, on 12 transects.",
        f"Sightings: {seen}, of which {seen} are on those segments, with {seen} animals before truncation.",
        "flatfile: 'tour' tells 2 repeat surveys apart, each with its own effort.",
        "flatfile: there is no 'size', so each sighting counts as one animal.",
        "Unused columns: 'note' of flatfile.",
    ]
    restored = type(survey).from_state(survey.to_state())
    assert (restored.reading, restored.repeats) == (survey.reading, ("tour",))


def test_python_says_that_the_design_based_estimate_pools_years():
    table = by_class(hauls(), år=[2019, 2021])
    options = {"grid": surveys.cells(5), "transect": "plot", "response": "n", "units": "km"}
    assert "pools all times" in heard(design_based, read_survey(table, **options))[1]
    one = design_based(read_survey(table, **options, where={"år": 2021}))
    assert one.abundance == pytest.approx(true_plot_total(table[table["år"] == 2021]))
