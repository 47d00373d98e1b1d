"""A joint report's sections on sensitivity and on each source's residuals."""

from collections.abc import Iterator

from matplotlib.axes import Axes

from densurf.inference.diagnostics.diagnose import Diagnostics
from densurf.results.contents import Contents
from densurf.results.plots import residuals
from densurf.results.plots.backdrop import points_of
from densurf.results.plots.maps import draw_points
from densurf.results.plots.scale import Scale
from densurf.results.report.joint.maps import backdrop_for
from densurf.results.report.page import Page
from densurf.results.report.wording import amount, decimal, p_value, words

_MOST_COVARIATES = 2


def write_sensitivity(page: Page, results: Contents) -> None:
    analyses = {name: each for name, each in results.sensitivity.items() if each.variants or each.left_out}
    if not analyses:
        return
    page.section("Sensitivity")
    for name, analysis in analyses.items():
        fit = results.joint_fits[name]
        rows = [["as fitted", amount(analysis.abundance), decimal(analysis.cv), "", ""]]
        for each in analysis.variants:
            known = [
                amount(each.abundance),
                decimal(each.cv),
                decimal(each.abundance / analysis.abundance, 2),
            ]
            rows.append([each.name, *(text.replace("unknown", "") for text in known), each.failure])
        caption = f"The total of {fit.counted}" + f", as a mean over each {fit.grid.time_column}," * bool(
            fit.grid.times
        )
        caption += f" when the model{f' {name!r}' * (len(results.models) > 1)} is changed or loses a source."
        page.table(["Variant", "Total", "CV", "Ratio", "Note"], rows, caption, strong=[0])
        for reason in analysis.left_out:
            page.text(f"Not tried: {reason}")


def write_residuals(page: Page, results: Contents) -> None:
    if not results.diagnostics:
        return
    page.section("Residuals")
    several = len(results.models) > 1
    named = {
        f"{model}, {source}" if several else source: own
        for model, diagnostics in results.diagnostics.items()
        for source, own in diagnostics.by_source.items()
    }
    tests = list(dict.fromkeys(test for each in named.values() for test in each.tests.index))
    rows = [
        [name, *(p_value(each.tests["p_value"][test]) if test in each.tests.index else "" for test in tests)]
        for name, each in named.items()
    ]
    caption = (
        "The p-values of tests of each source against data simulated from the model. A small one says that "
        "the source is unlike the model's."
    )
    page.table(["Source", *(words(test).capitalize() for test in tests)], rows, caption)
    page.text(
        "Where a source fits, its line of quantiles stays mostly inside the band, the orange "
        "quartiles of its "
        "residuals follow the dashed lines, and its map has no patches of one colour."
    )
    model, diagnostics = next(iter(results.diagnostics.items()))
    for source, own in diagnostics.by_source.items():
        page.figures(
            _panels(results, model, source, own),
            f"The residuals of {source}" + f", in the model {model!r}" * several + ".",
        )


def _panels(results: Contents, model: str, source: str, own: Diagnostics) -> Iterator[Axes]:
    yield residuals.quantiles(own, title="Quantiles")
    yield residuals.residuals(own, title="Against fitted values")
    for covariate in [name for name in own.covariates if own.covariates[name].nunique() > 1][
        :_MOST_COVARIATES
    ]:
        yield residuals.residuals(own, covariate, title=f"Against {covariate}")
    if (places := results.analyses[model].places.get(source)) is not None:
        values, scale = own.residuals["quantile"].to_numpy(), Scale("difference", -3, 3)
        backdrop = backdrop_for(results, places)
        yield draw_points(
            points_of(places), values, backdrop, scale=scale, label="Quantile residual", title="In space"
        )
