"""The report of a simulation study."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from densurf.results.plots import atlas, canvas, maps
from densurf.results.plots.intervals import draw_intervals
from densurf.results.report.page import Page
from densurf.simulation.result import ALL_TIMES, COLUMNS, SCENARIO, Simulation, percent
from densurf.simulation.study import PLUG_IN

_Scenario = tuple[str, str]
_MANY_ESTIMATORS = 8
MEANINGS = {
    "Bias": "The mean of estimate / truth - 1. The median resists a few wild estimates.",
    "RMSE": "The root mean square of that relative error.",
    "Coverage": "How often the 95% interval held the truth. An estimate without an interval is a miss.",
    "T coverage": "The same of the small-sample interval, which takes Student's t in place of the normal.",
    "Width": "The median width of the interval, as a share of the truth.",
    "Interval score": "The interval's width on the log scale, plus 40 times any distance by which it missed. "
    "Lower is better.",
    "Map error": "The sum over cells of the absolute error in abundance, as a share of the true total.",
    "Failures": "Surveys that gave no estimate. The other measures leave them out.",
    "Time": "Milliseconds to analyse a survey in a batch, and to build the basis on a layout.",
    "±": "A Monte Carlo standard error, which allows for replicates that share a layout.",
}


def write_report(simulation: Simulation, path: Path) -> None:
    study = simulation.study
    page = Page(
        study.title, f"{study.replicates:,} replicates of each truth and design, from seed {study.seed}"
    )
    page.warnings(simulation.warnings)
    page.section("The surveys")
    surveys = simulation.surveys
    page.table(
        ["Truth", "Design", "True total", "Segments", "Effort", "Sightings", "Layouts", "Saw nothing"],
        [[*key, *row] for key, *row in surveys.itertuples()],
        "Means over the replicates. Effort is length for lines, visits for points and area for plots. Where "
        "only counts are simulated, the sightings are the segments that had any.",
    )
    page.table(["Measure", "Meaning"], MEANINGS.items())
    with canvas.house_style():
        for scenario in surveys.index:
            with page.guarded("{} surveyed by {}".format(*scenario)):
                _scenario(page, simulation, scenario)
    page.write(path)


def _scenario(page: Page, simulation: Simulation, scenario: _Scenario) -> None:
    page.section("{} surveyed by {}".format(*scenario))
    page.figures(_maps(simulation, scenario), "The first replicate. Each dot is a segment.")
    measures = simulation.measures.xs(scenario, level=SCENARIO)
    page.table(
        [
            "Estimator",
            *(title[0].upper() + title[1:] for title in COLUMNS.values()),
            "Survey, ms",
            "Basis, ms",
        ],
        [
            [
                name,
                *(percent(row, key).replace(" ", "") for key in COLUMNS),
                1000 * row["seconds"],
                1000 * row["basis_seconds"],
            ]
            for name, row in measures.iterrows()
        ],
        "Percentages, but for the times.",
    )
    if len(measures) > _MANY_ESTIMATORS:
        measures = measures[~measures.index.str.endswith(PLUG_IN)]
    references = {"bias": 0.0, "rmse": None, "coverage": 95.0, "map_error": None}
    page.figures(
        [_measure(measures, key, at) for key, at in references.items() if measures[key].notna().any()],
        "Each measure, with two Monte Carlo errors either side.",
    )
    page.table(["Estimator", "Why there was no estimate", "Surveys"], simulation.failures(scenario))
    if simulation.examples[scenario].times:
        _times(page, simulation, scenario)
    if simulation.study.changes:
        header, rows = simulation.power_rows(scenario)
        page.table(
            ["Estimator", *header[1:]],
            rows,
            "The power to detect each change between two surveys, in percent, by a two-sided test at 5%. "
            "With no change it is the rate of false alarms.",
        )


def _times(page: Page, simulation: Simulation, scenario: _Scenario) -> None:
    header, rows = simulation.time_rows(scenario)
    page.table(
        [title[0].upper() + title[1:] for title in header],
        rows,
        "The estimate at each time, in percent. The measures above are of the mean over the times.",
        strong=[at for at, row in enumerate(rows) if row[1] == ALL_TIMES],
    )
    for name, own in simulation.times.xs(scenario, level=SCENARIO).groupby("estimator", sort=False):
        if not name.endswith(PLUG_IN) and own["bias"].notna().any():
            by_time = own.droplevel("estimator")
            page.figures(
                [_measure(by_time, "bias", 0.0), _measure(by_time, "coverage", 95.0)],
                f"{name} at each time, with two Monte Carlo errors either side.",
            )


def _maps(simulation: Simulation, scenario: _Scenario) -> list[Axes]:
    example = simulation.examples[scenario]
    survey = example.survey
    region = simulation.study.scenario(*scenario).habitat.region
    where: dict[str, Any] = {"unit": survey.units.coordinates, "crs": survey.crs, "coast": region.polygon}
    if survey.observations is None:
        seen = survey.segments[survey.response].to_numpy()
    else:
        seen = np.bincount(survey.observations["segment"], survey.observations["size"], len(survey.segments))
    grid = simulation.study.scenario(*scenario).habitat.grid
    rows, time = atlas.rows_at(grid, None)
    density = (example.cells / grid.area)[rows]
    title = f"True density, {time}" if time else "True density"
    return [
        maps.cells(grid.table.iloc[rows], density, label=f"per {survey.units.area}", title=title, **where),
        maps.points(survey.segments, seen, label="animals", title="Counted", **where),
    ]


def _measure(measures: pd.DataFrame, key: str, reference: float | None) -> Axes:
    value = 100 * measures[key].to_numpy()
    error = 200 * measures[f"{key}_error"].to_numpy()
    names = list(measures.index)
    label = f"{COLUMNS[key]}, %"
    return draw_intervals(names, value, value - error, value + error, label=label, reference=reference)
