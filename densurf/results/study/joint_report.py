"""The report of a study of a joint model."""

from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from densurf._support.display import Cell
from densurf.results.plots import canvas
from densurf.results.plots.intervals import draw_intervals
from densurf.results.report.page import Page
from densurf.results.report.wording import amount, decimal
from densurf.results.study.report import MEANINGS
from densurf.simulation.joint_result import SHOWN, JointSimulation
from densurf.simulation.result import percent

_MEANINGS = {
    "Bias": "The mean of estimate / truth - 1.",
    "RMSE": MEANINGS["RMSE"],
    "Coverage": "How often the log-normal 95% interval held the truth.",
    "CV": "The median of the estimates' own CVs.",
    "Failures": "Totals with no estimate or no standard error. The other measures leave them out.",
    "CRPS": "The continuous ranked probability score, in the unit of the total. Lower is better.",
    "Map error": "The root mean square error of the log of the quantity, over its cells.",
    "±": "A Monte Carlo standard error.",
}
_PLOTTED = {
    "rmse": ("RMSE, %", 100, None),
    "cv": ("CV, %", 100, None),
    "coverage": ("Coverage, %", 100, 95.0),
    "map_error": ("Map error", 1, None),
}
"""Each measure's label, its factor, and the value that it should have."""


def write_joint_study_report(simulation: JointSimulation, path: Path) -> None:
    page = Page(
        simulation.title, f"{simulation.count:,} data sets from a joint model, from seed {simulation.seed}"
    )
    page.warnings(simulation.warnings)
    _write_designs(page, simulation)
    with canvas.house_style():
        for quantity, measures in simulation.measures.groupby("quantity", sort=False):
            with page.guarded(str(quantity)):
                _write_quantity(page, str(quantity), measures)
    page.section("Methods")
    terms = "were drawn anew for each data set" if simulation.new_field else "were kept as fitted"
    page.text(
        f"The truth's latent terms {terms}, and every design and model met the same data. A design drops "
        "rows of a source, but leaves its detection function and multipliers as well known as they are."
    )
    page.table(["Measure", "Meaning"], _MEANINGS.items())
    values = [[name, decimal(value)] for name, value in simulation.true_values.items()]
    page.table(["Parameter", "True value"], values, "The truth, on the scales that the names state.")
    page.write(path)


def _write_designs(page: Page, simulation: JointSimulation) -> None:
    page.section("The designs")
    designs = simulation.sources.groupby("design", sort=False)
    sources = simulation.sources.drop_duplicates("source")
    names = [name + " (planned)" * planned for name, planned in sources[["source", "planned"]].to_numpy()]
    rows: list[list[Cell]] = [[str(design), *kept["rows"].tolist()] for design, kept in designs]
    page.table(["Design", *names], rows, "The rows of each source that each design keeps.")


def _write_quantity(page: Page, quantity: str, measures: pd.DataFrame) -> None:
    page.section(quantity[:1].upper() + quantity[1:])
    several = measures.index.get_level_values("model").nunique() > 1
    names = [f"{design}, {model}" if several else design for design, model, _ in measures.index]
    rows = [
        [
            name,
            *(percent(row, key).replace(" ", "") for key in SHOWN),
            amount(row["crps"]),
            decimal(row["map_error"]),
        ]
        for name, (_, row) in zip(names, measures.iterrows(), strict=True)
    ]
    titles = (f"{title[0].upper()}{title[1:]}, %" for title in SHOWN.values())
    header = ["Design, model" if several else "Design", *titles, "CRPS", "Map error"]
    page.table(header, rows, f"Over all the totals of {quantity}.")
    page.figures(
        [_figure(names, measures, key) for key in _PLOTTED if measures[key].notna().any()],
        "Each measure, with two Monte Carlo errors either side.",
    )


def _figure(names: list[str], measures: pd.DataFrame, key: str) -> Axes:
    label, factor, reference = _PLOTTED[key]
    value = factor * measures[key].to_numpy()
    error = 2 * factor * measures[f"{key}_error"].to_numpy()
    return draw_intervals(names, value, value - error, value + error, label=label, reference=reference)
