"""The report's maps."""

import math
from itertools import combinations

import numpy as np

from densurf._support.display import Cell
from densurf._support.reporting import shown
from densurf.inference.ensemble import Ensemble
from densurf.results.contents import Contents
from densurf.results.plots import atlas, canvas, design, residuals, surfaces
from densurf.results.plots.backdrop import located
from densurf.results.plots.scale import Scale
from densurf.results.report.estimates import leading, surfaces_of
from densurf.results.report.page import Page
from densurf.results.report.wording import percent

_MOST_TIMES, _MOST_PAIRS = 12, 6


def write(page: Page, results: Contents) -> None:
    survey = results.survey
    mapped = bool(surfaces_of(results)) and located(survey.grid)
    if not (located(survey.segments) or mapped):
        return
    page.section("Maps")
    if located(survey.segments):
        counted = f"the column {survey.response}" if survey.response else "the animals seen"
        caption = f"Effort and sightings. A circle's area is in proportion to {counted} there."
        if survey.grid is not None:
            caption += " The area that is predicted on is pale blue."
        backdrop = atlas.backdrop_of(survey, results.coast)
        ax = canvas.axes_for(None, backdrop.size(canvas.MIDDLING if backdrop.size()[1] < 3.3 else 4.6))
        page.figures([design.effort(survey, results.detection, coast=results.coast, ax=ax)], caption)
    if mapped:
        _write_surfaces(page, results)
        _write_times(page, results)
        if results.ensemble is not None:
            _write_differences(page, results, results.ensemble)
        _write_extrapolation(page, results)
    meshes = (
        design.mesh(fit, term, title=name, coast=results.coast)
        for name, fit in results.fits.items()
        for term in design.meshes_of(fit)
    )
    barred = any(land.any() for fit in results.fits.values() for _, land in design.meshes_of(fit).values())
    page.figures(
        meshes, "The meshes that the fields stand on." + " A barrier's triangles are brown." * barred
    )


def scale_note(scale: Scale) -> str:
    return {"root": " Colours are spaced by the square root.", "log": " Colours are on a log scale."}.get(
        scale.spacing, ""
    )


def _write_surfaces(page: Page, results: Contents) -> None:
    named = surfaces_of(results)
    coast = results.coast
    shared = ", on one scale." if len(named) > 1 else "."
    scale = Scale.over(map(surfaces.densities, named.values()))
    panels = (surfaces.density(each, title=name, coast=coast, scale=scale) for name, each in named.items())
    page.figures(panels, f"Estimated density{shared}{scale_note(scale)}")
    scale = Scale.over((each.cells["cv"] for each in named.values()), "spread")
    panels = (surfaces.cv(each, title=name, coast=coast, scale=scale) for name, each in named.items())
    caption = (
        f"The CV of each cell's density{shared} It is large where there was little effort or little to see."
    )
    page.figures(panels, caption + scale_note(scale))


def _write_times(page: Page, results: Contents) -> None:
    for name, surface in leading(results).items():
        if len(times := atlas.first_fit(surface).problem.grid.times) < 2:
            continue
        chosen = [
            times[at] for at in np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))
        ]
        scale = Scale.over([surfaces.densities(surface)])
        which = "each time" if len(chosen) == len(times) else f"{len(chosen)} of the {len(times):,} times"
        panels = (surfaces.density(surface, time=time, coast=results.coast, scale=scale) for time in chosen)
        page.figures(panels, f"Density at {which}, from {name}, on one scale.{scale_note(scale)}")


def _write_differences(page: Page, results: Contents, ensemble: Ensemble) -> None:
    cells = {name: fit.prediction.corrected for name, fit in results.fits.items()}
    pairs = list(combinations(ensemble.members, 2))
    caption = (
        "Where the ensemble's models disagree: the difference in each cell's abundance, over the largest "
        "for that pair. Red marks where the first is the higher."
    )
    if len(pairs) > _MOST_PAIRS:
        caption += f" These are the {_MOST_PAIRS} of {len(pairs):,} pairs that differ most."
        pairs = sorted(pairs, key=lambda pair: -np.abs(cells[pair[0]] - cells[pair[1]]).sum())[:_MOST_PAIRS]
    page.figures((surfaces.difference(ensemble, *pair, coast=results.coast) for pair in pairs), caption)


def _write_extrapolation(page: Page, results: Contents) -> None:
    known = {
        name: each.extrapolation
        for name, each in results.diagnostics.items()
        if each.extrapolation is not None
    }
    alike: dict[bytes, list[str]] = {}
    for name, table in known.items():
        alike.setdefault(residuals.kinds_of(table).tobytes(), []).append(name)
    panels = (
        residuals.extrapolation(
            results.fits[names[0]],
            results.diagnostics[names[0]],
            title="Every model" if len(names) == len(results.models) > 1 else ", ".join(names),
            coast=results.coast,
        )
        for names in alike.values()
    )
    caption = (
        "Extrapolation, with the number of cells of each kind. A ratio above 1 marks an unsampled cell "
        "that is given more than any sampled cell. New covariates are values or combinations of them "
        "that no segment had."
    )
    page.figures(panels, caption)
    rows: list[list[Cell]] = []
    for name, table in known.items():
        abundance = results.fits[name].prediction.corrected
        kinds = ~table["sampled"], table["outside_range"] | table["outside_combination"]
        total = float(abundance.sum()) or math.nan
        shares = [percent(float(abundance[kind.to_numpy()].sum()) / total) for kind in kinds]
        largest = "" if table["sampled"].all() else shown(table["ratio"].max())
        rows.append([name, int((table["ratio"] > 1).sum()), largest, *shares])
    header = [
        "Model",
        "Ratios above 1",
        "Largest ratio",
        "Total in unsampled cells",
        "Total at new covariates",
    ]
    page.table(header, rows, "How much of each total rests on extrapolation.")
