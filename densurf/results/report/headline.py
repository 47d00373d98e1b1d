"""The report's answer."""

import math

from densurf._support.reporting import shown
from densurf.distance.design_based.records import DesignBased
from densurf.distance.factors import factors_of
from densurf.inference.recommended.result import Recommended
from densurf.results.contents import Contents
from densurf.results.plots import atlas
from densurf.results.plots.atlas import Surface
from densurf.results.report.estimates import leading
from densurf.results.report.page import Page
from densurf.results.report.wording import amount, decimal, plural, span

_MOST_LISTED = 6


def write(page: Page, results: Contents) -> None:
    lead = leading(results)
    design = results.design_based
    if results.recommended is not None:
        _recommended_headline(page, results, results.recommended)
    elif len(lead) == 1:
        _model_headline(page, results, *lead.popitem())
    elif lead:
        page.headline("Abundance", f"{len(lead)} separate estimates", *_in_brief(lead))
    elif design is not None:
        _design_headline(page, results, design)
    else:
        reason = (
            "No model converged." if results.failures and not results.models else "The survey has no grid."
        )
        page.headline("Abundance", "Not estimated", reason if results.models or results.failures else "")


def _recommended_headline(page: Page, results: Contents, estimate: Recommended) -> None:
    noun = {"animals": "abundance", "groups": "number of groups"}.get(estimate.counted)
    label = f"Recommended {noun or f'total of {estimate.counted}'}"
    if estimate.withheld:
        page.headline(label, "Withheld", *(check.cause for check in estimate.checks if check.grave))
        return
    if len(estimate.times) > 1:
        label += f", as a mean over {len(estimate.times):,} times"
    grave = ["It has a grave warning, below. Do not report it without that."] * estimate.grave
    precision = _precision(estimate.cv, estimate.interval)
    page.headline(
        label, amount(estimate.abundance), precision, *grave, f"{estimate.method} {_uncorrected(results)}"
    )


def _in_brief(surfaces: dict[str, Surface]) -> list[str]:
    estimates = [(name, surface.abundance()) for name, surface in surfaces.items()]
    lines = [
        f"{name}: {amount(each.abundance)}. {_precision(each.cv, each.interval)}" for name, each in estimates
    ]
    return ["The models were not combined into an ensemble.", *(lines if len(lines) <= _MOST_LISTED else [])]


def _precision(cv: float, interval: tuple[float, float]) -> str:
    if not math.isfinite(cv):
        return "Its uncertainty cannot be estimated: see the warnings."
    return f"95% interval {span(interval)}; CV {decimal(cv)}"


def _uncorrected(results: Contents) -> str:
    if results.detection is None or factors_of(results.detection, results.multipliers):
        return ""
    return "Nothing is added for animals that were missed at zero distance or could not be seen."


def _model_headline(page: Page, results: Contents, name: str, surface: Surface) -> None:
    fit = atlas.first_fit(surface)
    estimate = surface.abundance()
    grid, (factor, unit) = fit.problem.grid, atlas.area_reading(results.survey)
    area = grid.area.sum() / max(len(grid.times), 1) / factor
    noun = atlas.counted_name(fit)
    source = f"the model {name}"
    if results.ensemble is not None:
        source = f"an ensemble of {plural(len(results.ensemble.members), 'model')}"
    label = {"animals": "Abundance", "groups": "Number of groups"}.get(
        noun, f"Total {results.survey.response}"
    )
    if len(grid.times) > 1:
        label += f", as a mean over {len(grid.times):,} values of {grid.time_column}"
    details = [
        f"From {source}, over {shown(area)} {unit}: a mean of {shown(estimate.abundance / area)} per {unit}."
    ]
    details.append(_uncorrected(results))
    page.headline(
        label, amount(estimate.abundance), _precision(estimate.cv, estimate.interval), " ".join(details)
    )


def _design_headline(page: Page, results: Contents, design: DesignBased) -> None:
    total, (factor, unit) = design.total, atlas.area_reading(results.survey)
    source = "A design-based estimate" + (", since no model converged" if results.failures else "")
    if math.isfinite(total.abundance):
        where = (
            f"over {shown(total.area / factor)} {unit}: a mean of {shown(total.density * factor)} per {unit}"
        )
        page.headline(
            "Abundance",
            amount(total.abundance),
            _precision(total.cv, total.interval),
            f"{source}, {where}. {_uncorrected(results)}",
        )
        return
    low, high = total.density_interval
    precision = _precision(total.cv, (low * factor, high * factor))
    note = f"{source}. No area was given, so there is no abundance."
    page.headline(f"Density per {unit}", shown(total.density * factor), precision, note)
