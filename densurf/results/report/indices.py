"""The report's section on models over time: the index, its changes, the animals' place, and the peels."""

import numpy as np

from densurf._support.display import Cell
from densurf._support.reporting import shown
from densurf.inference.ratios import Ratio
from densurf.inference.yearly_index import changes, grid_of, index
from densurf.model.spatial_indicators import AXES, has_positions
from densurf.results.contents import Contents
from densurf.results.plots import atlas, indices, totals
from densurf.results.plots.atlas import Surface
from densurf.results.report.estimates import leading, surfaces_of
from densurf.results.report.page import Page
from densurf.results.report.wording import TOTAL_HEADER, amount, decimal, span

_MOST_LOCATED = 3
"""Each model adds three figures. Beyond this many, `summary.json` has the rest."""


def write(page: Page, results: Contents) -> None:
    timed = {name: each for name, each in surfaces_of(results).items() if len(grid_of(each).times) > 1}
    if not timed:
        return
    page.section("Over time")
    design = results.design_based_by_time
    for name, surface in ({k: v for k, v in timed.items() if k in leading(results)} or timed).items():
        _write_index(page, results, name, surface)
    page.figures(
        (totals.trend(each, design_based=design, title=name) for name, each in timed.items()),
        "Abundance over time." + (" The design-based estimates are in grey." if design else ""),
    )
    rows = [[name, *map(_ratio, found.values())] for name, each in timed.items() if (found := changes(each))]
    page.table(
        ["Estimate", "Last over the one before", "Last over the first", "Trend"],
        rows,
        "Ratios of the totals, with 95% intervals. The trend is the factor of change in one unit of time, "
        "from a line through the totals' logs. Its interval is for these times, and is not a forecast.",
    )
    _write_indicators(page, results)
    page.figures(
        (indices.peels(each, title=name) for name, each in results.retrospectives.items()),
        "The index refitted without its last surveys, over the whole fit's with its 95% band. Mohn's rho is "
        "the mean relative difference at the dots.",
    )


def _write_index(page: Page, results: Contents, name: str, surface: Surface) -> None:
    design = results.design_based_by_time
    table = index(surface, design)
    grid = grid_of(surface)
    rows: list[list[Cell]] = [
        [
            row.time,
            *[row.region] * bool(grid.pairs),
            amount(row.abundance),
            decimal(row.cv),
            span((row.lower, row.upper)),
            amount(row.plug_in),
            *(_design_cells(row.design_based, row.design_based_cv) if design else ()),
        ]
        for row in table.itertuples()
    ]
    header = [grid.time_column or "", *["Region"] * bool(grid.pairs), *TOTAL_HEADER, "Before correction"]
    page.table(
        [*header, *["Design-based", "Its CV"] * bool(design)], rows, f"The total at each time, from {name}."
    )


def _design_cells(abundance: float, cv: float) -> list[str]:
    return [amount(abundance), decimal(cv)] if abundance >= 0 else ["", ""]


def _ratio(ratio: Ratio) -> str:
    low, high = map(decimal, ratio.interval)
    return f"{decimal(ratio.estimate)} ({low} to {high})"


def _write_indicators(page: Page, results: Contents) -> None:
    fits = {
        name: fit
        for name, fit in results.fits.items()
        if len(fit.problem.grid.times) > 1 and has_positions(fit.problem.grid)
    }
    factor, unit = atlas.area_reading(results.survey)
    for name, fit in list(fits.items())[:_MOST_LOCATED]:
        values = fit.spatial_indicators[["centre_x", "centre_y", "area_occupied"]].to_numpy()
        if np.allclose(values, values[0], rtol=1e-9, atol=0):
            page.text(f"The pattern of {name} is the same at every time, so it can show no shift in range.")
            continue
        rows = [
            [
                time,
                *(f"{row[f'centre_{axis}']:,.6g} ({shown(row[f'centre_{axis}_se'])})" for axis in AXES),
                amount(row["area_occupied"] / factor),
                decimal(row["area_occupied_log_se"]),
            ]
            for time, row in fit.spatial_indicators.iterrows()
        ]
        page.table(
            [
                fit.problem.grid.time_column or "",
                "Centre x (SE)",
                "Centre y (SE)",
                f"Area occupied ({unit})",
                "Its log SE",
            ],
            rows,
            f"The centre of gravity and the effective area occupied, from {name} before correction. The area "
            "is the total over the abundance-weighted mean density.",
        )
        centres = [indices.centre_of_gravity(fit, axis, title=name) for axis in AXES]
        page.figures([*centres, indices.area_occupied(fit, title=name)], "The same, with 95% intervals.")
