"""The report's section on how far each model's total moves."""

from densurf.results.contents import Contents
from densurf.results.plots.sensitivity import sensitivity
from densurf.results.report.page import Page
from densurf.results.report.wording import amount, decimal


def write(page: Page, results: Contents) -> None:
    if not (analyses := results.sensitivity):
        return
    page.section("Sensitivity")
    page.figures(
        (sensitivity(each, title=name) for name, each in analyses.items() if each.variants),
        "Each model's total and 95% interval under other choices, and without the parts of the data that "
        "move it most. The band is the interval as fitted: a dot outside it has moved too far.",
    )
    rows = [
        [
            name,
            each.name,
            amount(each.abundance),
            decimal(each.abundance / analysis.abundance, 2),
            each.failure,
        ]
        for name, analysis in analyses.items()
        for each in analysis.notable()
    ]
    caption = "The same variants. summary.json has every transect's."
    page.table(["Model", "Variant", "Abundance", "Ratio to the fit's", "Failure"], rows, caption)
    rows = [[name, reason] for name, analysis in analyses.items() for reason in analysis.left_out]
    page.table(["Model", "Not tried"], rows, "What the analysis left out.")
