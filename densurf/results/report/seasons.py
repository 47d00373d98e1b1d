"""The report's section on seasons."""

from densurf._support.display import Cell
from densurf.results.contents import Contents
from densurf.results.plots import surfaces
from densurf.results.plots.backdrop import located
from densurf.results.plots.scale import Scale
from densurf.results.report.page import Page
from densurf.results.report.wording import decimal, span


def write(page: Page, results: Contents) -> None:
    seasons = {
        f"{name}, {label}": each for name, own in results.seasons.items() for label, each in own.items()
    }
    if not seasons:
        return
    page.section("Seasons")
    rows: list[list[Cell]] = []
    for name, season in seasons.items():
        for region in (None, *season.grid.regions):
            total = season.abundance(region)
            numbers = total.abundance, decimal(total.cv), span(total.interval)
            rows.append([name, region or "All", len(season.times), *numbers])
    caption = "Each model's mean abundance over a season's times. The CVs are by the delta method."
    page.table(["Model and season", "Region", "Times", "Abundance", "CV", "95% interval"], rows, caption)
    if mapped := {name: season for name, season in seasons.items() if located(season.grid.table)}:
        scale = Scale.over(map(surfaces.densities, mapped.values()))
        coast = results.coast
        panels = (
            surfaces.density(each, title=name, coast=coast, scale=scale) for name, each in mapped.items()
        )
        page.figures(panels, "Mean density over each season.")
        panels = (surfaces.cv(each, title=name, coast=coast) for name, each in mapped.items())
        page.figures(panels, "The CV of each cell's mean density.")
