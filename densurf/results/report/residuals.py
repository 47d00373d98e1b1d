"""The report's section on residuals."""

from collections.abc import Iterator

from matplotlib.axes import Axes

from densurf.results.contents import Contents
from densurf.results.plots import residuals
from densurf.results.plots.backdrop import located
from densurf.results.report.page import Page
from densurf.results.report.wording import p_value

_MOST_COVARIATES = 6


def write(page: Page, results: Contents) -> None:
    if not (named := results.diagnostics):
        return
    page.section("Residuals")
    tests = list(dict.fromkeys(test for each in named.values() for test in each.tests.index))
    rows = [
        [name, *(p_value(each.tests["p_value"][test]) if test in each.tests.index else "" for test in tests)]
        for name, each in named.items()
    ]
    caption = (
        "The p-values of tests against surveys simulated from each model. A small one says that the data are "
        "unlike the model's. Autocorrelation is between neighbours along a transect."
    )
    page.table(["Model", *map(str.capitalize, tests)], rows, caption)
    page.text(
        "Where a model fits, its line of quantiles stays mostly inside the band, the orange quartiles of "
        "its residuals follow the dashed lines, its map has no patches of one colour, and most observed "
        "totals (dots) fall within the bars that hold 95% of its simulations."
    )
    for name in named:
        page.figures(_panels(name, results), f"The residuals of {name}.")
    if located(results.survey.segments):
        maps = (
            residuals.residual_map(results.fits[name], each, title=name, coast=results.coast)
            for name, each in named.items()
        )
        page.figures(maps, "The residuals in space. Red marks a segment with more than the model expected.")


def _panels(name: str, results: Contents) -> Iterator[Axes]:
    own = results.diagnostics[name]
    yield residuals.quantiles(own, title="Quantiles")
    yield residuals.residuals(own, title="Against fitted values")
    if "along" in own.residuals and own.residuals["along"].nunique() > 1:
        yield residuals.residuals(own, "along", title="Along transects")
    variables = results.fits[name].problem.predictor.variables
    binned = set(own.levels["covariate"])
    for covariate in list(own.covariates)[:_MOST_COVARIATES]:
        if covariate in variables and covariate not in ("fitted", "along"):
            yield residuals.residuals(own, covariate, title=f"Against {covariate}")
        if covariate in binned:
            yield residuals.levels(own, covariate, title=f"Totals by {covariate}")
