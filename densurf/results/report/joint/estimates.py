"""A joint report's headline, totals and populations."""

import math

import pandas as pd
from matplotlib.axes import Axes

from densurf._support.display import Cell
from densurf.joint.result import JointFit
from densurf.results.contents import Contents
from densurf.results.joint_summary import totals_table
from densurf.results.plots import canvas
from densurf.results.plots.intervals import draw_intervals
from densurf.results.report.page import Page
from densurf.results.report.wording import amount, decimal, percent, span

_MOST_WHISKERS = 24
_MOST_VALUES = 30
_FINEST = 1e-4
_UNLIKE = 100
"""A table whose SEs are smaller than the one, or differ by more than the other, is in significant figures."""


def write_headline(page: Page, results: Contents) -> None:
    """The ensemble's total, or else the first model's. Of several times, it is the last."""
    name, fit = next(iter(results.joint_fits.items()))
    if not fit.has_total:
        return
    time = fit.grid.times[-1] if fit.grid.times else None
    estimate = (results.ensemble or fit).abundance(time=time)
    label = fit.counted[:1].upper() + fit.counted[1:] + (f", {fit.grid.time_column} {time}" if time else "")
    details = [f"95% interval {span(estimate.interval)}; CV {decimal(estimate.cv)}"]
    if results.ensemble is not None or len(results.models) > 1:
        details.append("From the ensemble" if results.ensemble else f"From the first model, {name!r}")
    moved = results.sensitivity[name].checks if name in results.sensitivity else ()
    checks = results.ensemble.checks if results.ensemble else (*fit.checks, *moved)
    if any(check.grave for check in checks):
        details.append("A grave check failed, so this total should not be reported. See the warnings.")
    page.headline(label, amount(estimate.abundance), *details)


def write(page: Page, results: Contents) -> None:
    page.section("Estimates")
    totals, fits = totals_table(results), results.joint_fits
    for quantity, rows in totals.groupby("quantity", sort=False):
        fit = fits[rows["model"].iloc[0]]
        page.subsection(str(quantity)[:1].upper() + str(quantity)[1:])
        _write_totals(page, fit, str(quantity), rows, len(fits) > 1)
    values: list[list[Cell]] = [
        [", ".join([*[model] * (len(fits) > 1), name, *[str(row)] * (len(each.cells) > 1)]), *numbers]
        for model, fit in fits.items()
        for name, each in fit.quantities.items()
        if not len(each.totals) and len(each.cells) <= _MOST_VALUES
        for row, *numbers in each.cells[["estimate", "se_plug_in"]].itertuples(name=None)
    ]
    page.table(["Quantity", "Estimate", "SE"], values, "The quantities that are not summed.")


def _write_totals(page: Page, fit: JointFit, quantity: str, rows: pd.DataFrame, several: bool) -> None:
    by = ", ".join(fit.select(quantity).places.by)
    names = rows["total"] if by else rows["model"]
    names = rows["model"] + ", " + names if several and by else names
    places = _places(rows)

    def figures(column: str) -> pd.Series:
        return rows[column].map(
            lambda value: (
                f"{value:z,.{places}f}" if places is not None and math.isfinite(value) else amount(value)
            )
        )

    columns = {
        "Estimate": figures("estimate"),
        "CV": rows["cv"].map(decimal),
        "95% interval": _spans(figures("lower"), figures("upper")),
    }
    caption = f"The totals of {quantity}, corrected for bias."
    if "draws_median" in rows:
        columns["Median of draws"] = figures("draws_median")
        columns["Shortest 95% of draws"] = _spans(
            figures("draws_shortest_lower"), figures("draws_shortest_upper")
        )
        caption += " The draws are from the posterior, and check the estimate and its interval."
    if "bootstrap_sd" in rows:
        columns["Bootstrap CV"] = (rows["bootstrap_sd"] / rows["bootstrap_mean"]).map(decimal)
    first = ", ".join(filter(None, ["model" * (several or not by), by]))
    page.table([first[0].upper() + first[1:], *columns], zip(names, *columns.values(), strict=True), caption)
    if (
        1 < len(rows) <= _MOST_WHISKERS
        and quantity == fit.counted
        and not fit.select(quantity).grid.times[8:]
    ):
        ends = rows["estimate"], rows["lower"], rows["upper"]
        figure = draw_intervals(list(names), *ends, label="Total, with 95% interval")
        page.figures([figure], f"The totals of {quantity}, by {first}.")


def _places(rows: pd.DataFrame) -> int | None:
    """The decimals that give a table's least SE two figures. None where its rows are too unlike to share."""
    errors = (rows["estimate"] * rows["cv"]).abs()
    if not (errors.notna().all() and _FINEST < errors.min() <= errors.max() < _UNLIKE * errors.min()):
        return None
    return max(1 - math.floor(math.log10(errors.min())), 0)


def _spans(lower: pd.Series, upper: pd.Series) -> list[str]:
    unknown = amount(math.nan)
    return [unknown if unknown in pair else " to ".join(pair) for pair in zip(lower, upper, strict=True)]


def write_populations(page: Page, results: Contents) -> None:
    paths = [
        (f"{name}, {model}" if len(results.models) > 1 else name, table, analysis.trends[name])
        for model, analysis in results.analyses.items()
        for name, table in analysis.trajectories.items()
    ]
    if not paths:
        return
    page.section("Trend and forecast")
    caption = (
        "The median abundance, its 95% band, and dashed, its 20th percentile. Any forecast lies "
        "past the grey "
        "line, and assumes that the fitted dynamics go on."
    )
    page.figures([_trajectory(name, table) for name, table, _ in paths], caption)
    rows = [
        [
            name,
            decimal(trend["growth"]),
            f"{decimal(trend['lower'])} to {decimal(trend['upper'])}",
            percent(trend["probability_of_decline"]),
        ]
        for name, _, trend in paths
    ]
    caption = "The mean factor by which abundance grew in a step, over the fitted times."
    page.table(["Population", "Growth", "95% interval", "Chance of a decline"], rows, caption)
    for name, table, _ in paths:
        latest = table[table["forecast"].shift(-1, fill_value=True)]
        rows = [
            [f"{at}{', forecast' * ahead}", amount(median), span((lower, upper)), amount(low)]
            for at, median, lower, upper, low, ahead in latest.itertuples(index=False)
        ]
        header = [str(table.columns[0]).capitalize(), "Median", "95% interval", "20th percentile"]
        page.table(header, rows, f"The abundance of {name} from the last fitted time on.")


def _trajectory(name: str, table: pd.DataFrame) -> Axes:
    ax, times = canvas.axes_for(None, (canvas.MIDDLING, 2.8)), table.iloc[:, 0].to_numpy(float)
    ax.fill_between(times, table["lower"], table["upper"], color=canvas.PALE, linewidth=0)
    ax.plot(times, table["median"], color=canvas.BLUE, linewidth=1.4)
    ax.plot(times, table["percentile_20"], color=canvas.BLUE, linewidth=0.8, linestyle="--")
    if table["forecast"].any():
        ax.axvline(times[~table["forecast"]][-1], color=canvas.GREY, linewidth=0.8)
    # A forecast that runs away must not flatten the fitted times.
    ax.set_ylim(0, 1.05 * min(table["upper"].max(), 3 * table["upper"][~table["forecast"]].max()))
    ax.set_xticks(times[:: -(-len(times) // 6)], [f"{time:.0f}" for time in times[:: -(-len(times) // 6)]])
    canvas.tidy(ax.yaxis)
    canvas.label(ax, title=name, x=str(table.columns[0]), y="Abundance")
    return ax
