"""The report's section on every estimate."""

import math

from densurf._support.display import Cell
from densurf._support.reporting import shown
from densurf.distance.design_based.records import DesignBased
from densurf.results.contents import Contents
from densurf.results.plots import atlas, canvas, totals
from densurf.results.plots.atlas import Surface
from densurf.results.plots.intervals import draw_intervals
from densurf.results.report.page import Page
from densurf.results.report.wording import (
    TOTAL_HEADER,
    amount,
    decimal,
    joined,
    percent,
    reserved,
    span,
    total_cells,
)

_MOST_BARS = 30


def surfaces_of(results: Contents) -> dict[str, Surface]:
    """The ensemble, if there is one, then each model. Without a grid there are none."""
    first = {} if results.ensemble is None else {reserved("Ensemble", results): results.ensemble}
    named: dict[str, Surface] = {} if results.survey.grid is None else {**first, **results.models}
    return {_labelled(name, surface): surface for name, surface in named.items()}


def _labelled(name: str, surface: Surface) -> str:
    return f"{name} (groups)" if atlas.counted_name(atlas.first_fit(surface)) == "groups" else name


def designs_of(results: Contents) -> dict[str, DesignBased]:
    """The design-based estimate of animals, and that of groups where a model counts them too."""
    design = results.design_based
    name = reserved("Design-based", results)
    if design is None:
        return {}
    if design.groups is None or "groups" not in map(atlas.counted_name, results.fits.values()):
        return {name: design}
    return {name: design, f"{name} (groups)": design.groups}


def leading(results: Contents) -> dict[str, Surface]:
    """The ensemble or the only model. Where several models were not combined, all of them."""
    surfaces = surfaces_of(results)
    return dict([*surfaces.items()][:1]) if results.ensemble is not None else surfaces


def totals_of(results: Contents) -> dict[str, totals.Total]:
    known = {name: each for name, each in designs_of(results).items() if math.isfinite(each.abundance)}
    return {**_recommended(results), **surfaces_of(results), **known}


def _recommended(results: Contents) -> dict[str, totals.Total]:
    """Without a surface it is the design-based estimate, which has its own row."""
    estimate = results.recommended
    if estimate is None or estimate.withheld or not surfaces_of(results):
        return {}
    return {reserved("Recommended", results): estimate.total}


def write(page: Page, results: Contents) -> None:
    if not (surfaces_of(results) or results.design_based):
        return
    page.section("Estimates")
    if surfaces_of(results):
        _write_totals(page, results)
        _write_parts(page, results)
    if results.design_based is not None:
        _write_strata(page, results, results.design_based)


def _write_totals(page: Page, results: Contents) -> None:
    named = totals_of(results)
    weights = results.ensemble.weights if results.ensemble else None
    rows = []
    keys = {_labelled(key, fit): key for key, fit in results.fits.items()}
    for name, total in named.items():
        fit = results.fits[keys[name]] if name in keys else None
        extra = [amount(fit.abundance().plug_in), percent(fit.deviance_explained)] if fit else ["", ""]
        if weights is not None:
            extra.append("" if fit is None else decimal(weights.get(keys[name], 0), 2))
        rows.append([name, *total_cells(total), *extra])
    header = [
        "Estimate",
        *TOTAL_HEADER,
        "Before correction",
        "Deviance explained",
        *["Weight"] * bool(weights),
    ]
    rows += [[name, "failed", *[""] * (len(header) - 2)] for name in results.failures]
    caption = (
        "The estimates. A model's is corrected for the bias of summing a surface fitted on the log scale."
    )
    lead = list(_recommended(results) or leading(results))
    page.table(header, rows, caption + _area_note(results), strong=[0] if len(lead) == 1 else [])
    if len(named) > 1:
        reference = lead[0] if len(lead) == 1 else None
        ax = canvas.axes_for(None, (canvas.MIDDLING, 0.6 + 0.24 * len(named)))
        page.figures(
            [totals.estimates(named, reference=reference, ax=ax)], "The estimates and their intervals."
        )


def _area_note(results: Contents) -> str:
    design = results.design_based
    grid = next(iter(results.fits.values())).problem.grid
    if design is None or not math.isfinite(design.total.area):
        return ""
    factor, unit = atlas.area_reading(results.survey)
    note = " The design-based estimate takes the effort to be representative"
    if abs(design.total.area * max(len(grid.times), 1) / grid.area.sum() - 1) < 0.01:
        return f"{note}, and uses no surface."
    return f"{note}, and is for another area than the grid's: {shown(design.total.area / factor)} {unit}."


def _write_parts(page: Page, results: Contents) -> None:
    surfaces = surfaces_of(results)
    grids = {name: atlas.first_fit(surface).problem.grid for name, surface in surfaces.items()}
    regions = grids[next(iter(grids))].regions
    shown_surfaces = surfaces if len(regions) * len(surfaces) <= _MOST_BARS else leading(results)
    recommended = results.recommended if _recommended(results) else None
    rows = list[list[str]]()
    firsts = []
    for region in regions:
        named: dict[str, totals.Total] = {
            name: each.abundance(region) for name, each in shown_surfaces.items()
        }
        if recommended and region in recommended.regions:
            named = {reserved("Recommended", results): recommended.regions[region], **named}
        firsts += [len(rows)] if len(named) > 1 and (recommended or results.ensemble) else []
        rows += [[region, name, *total_cells(total)] for name, total in named.items()]
    header = [f"Region ({results.survey.regions})", "Estimate", *TOTAL_HEADER]
    page.table(header, rows, "The total of each region.", strong=firsts)
    if recommended and len(recommended.times) > 1:
        rows = [[time, *total_cells(total)] for time, total in recommended.times.items()]
        page.table(["Time", *TOTAL_HEADER], rows, "The recommended estimate at each time.")


def _write_strata(page: Page, results: Contents, design: DesignBased) -> None:
    factor, unit = atlas.area_reading(results.survey)
    has_area = any(math.isfinite(stratum.area) for stratum in design.strata.values())
    kinds = (
        {"animals": design}
        if design.groups is None or (results.models and len(designs_of(results)) == 1)
        else {"animals": design, "groups": design.groups}
    )
    for noun, estimate in kinds.items():
        parts = [*(estimate.strata.items() if len(estimate.strata) > 1 else ()), ("Total", estimate.total)]
        rows: list[list[Cell]] = []
        for name, part in parts:
            ends = [end * factor for end in part.density_interval]
            rest = [part.area / factor, *total_cells(part)] if has_area else [decimal(part.cv), span(ends)]
            rows.append([name, part.transects, part.seen, part.density * factor, *rest])
        header = ["Stratum", "Points" if results.survey.transect == "point" else "Transects", "Seen"]
        header += [
            f"Density per {unit}",
            *([f"Area ({unit})", *TOTAL_HEADER] if has_area else TOTAL_HEADER[1:]),
        ]
        caption = f"The design-based estimate of {noun}."
        if estimate.groups is not None:
            caption += f" The mean group size is {shown(design.mean_group_size)}."
        page.table(header, rows, caption, strong=[len(rows) - 1] if len(rows) > 1 else [])
    if not results.models and 1 < len(design.strata) <= _MOST_BARS:
        strata = design.strata.values()
        lows, highs = zip(*([end * factor for end in each.density_interval] for each in strata), strict=True)
        values = [each.density * factor for each in strata]
        label = f"Density per {unit}, with 95% interval"
        panel = draw_intervals(list(design.strata), values, lows, highs, label=label)
        page.figures(
            [panel], f"The density in {joined(design.strata) if len(strata) < 4 else 'each stratum'}."
        )
