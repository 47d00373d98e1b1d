"""The report's sections on where the variance comes from, and on the bootstrap."""

from densurf._support.display import Cell
from densurf.results.contents import Contents
from densurf.results.plots import totals
from densurf.results.report.estimates import designs_of, totals_of
from densurf.results.report.page import Page
from densurf.results.report.wording import decimal, span, words


def write_variance(page: Page, results: Contents) -> None:
    named = totals_of(results) | designs_of(results)
    if not named:
        return
    page.section("Sources of variance")
    caption = "Each source's share of the variance."
    if results.ensemble is not None:
        caption += (
            " The ensemble's is that within its models, which takes in their surfaces and any detection "
            "function, and that from their disagreement."
        )
    page.figures([totals.variance(named)], caption)
    parts = {name: totals.components_of(total) for name, total in named.items()}
    sources = [source for source in totals.SOURCES if any(own.get(source, 0) != 0 for own in parts.values())]
    rows = [
        [
            name,
            *(decimal(own[source]) if source in own else "" for source in sources),
            decimal(totals.estimate_of(named[name]).cv),
        ]
        for name, own in parts.items()
    ]
    header = ["Estimate", *(totals.SOURCES[source] for source in sources), "All sources"]
    page.table(header, rows, "The CV from each source. Their squares sum to the square of the whole CV.")


def write_bootstrap(page: Page, results: Contents) -> None:
    if not results.bootstraps:
        return
    page.section("Bootstrap")
    rows: list[list[Cell]] = []
    for name, each in results.bootstraps.items():
        counts = [len(each), int(each.converged.sum()), int(each.replicates["wild"].sum())]
        percentiles = "" if each.kind == "jackknife" else span(each.percentile_interval())
        rows.append([name, words(each.kind), *counts, each.sd, percentiles])
    header = ["Model", "Kind", "Replicates", "Converged", "Wild", "SD", "95% percentile interval"]
    caption = (
        "The replicates. A wild one lies far from the rest, and is kept. The percentile interval is widened "
        "by the sources of error that the replicates leave out."
    )
    page.table(header, rows, caption)
    caption = "The replicates' totals, with a line at the estimate."
    if any(each.kind == "detection" for each in results.bootstraps.values()):
        caption += (
            " A detection bootstrap varies only the detection function, so it is not the whole uncertainty."
        )
    if any(each.kind == "jackknife" for each in results.bootstraps.values()):
        caption += " A jackknife's each lack one transect, so they spread far less than the estimate's error."
    page.figures((totals.replicates(each, title=name) for name, each in results.bootstraps.items()), caption)
