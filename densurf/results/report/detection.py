"""The report's section on detection and the multipliers."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from densurf._support.display import Cell
from densurf.distance.detection import Detection
from densurf.distance.multipliers import Multiplier, level_rows
from densurf.distance.platforms import Platforms
from densurf.results.contents import Contents
from densurf.results.plots import distances
from densurf.results.report.page import Page
from densurf.results.report.wording import decimal, p_value, span, words
from densurf.survey.survey import Survey

_TESTS = {"cramer_von_mises": "Cramér-von Mises", "chi_squared": "Chi-squared"}


def write(page: Page, results: Contents) -> None:
    if results.detection is None and not results.multipliers:
        return
    page.section("Detection")
    multipliers = dict(results.multipliers)
    if isinstance(results.detection, Platforms):
        _write_platforms(page, results.survey, results.detection)
        multipliers |= {name: each.multiplier for name, each in results.detection.multipliers.items()}
        if multipliers:
            page.subsection("Multipliers")
    elif results.detection is not None:
        _write_function(page, results.survey, results.detection)
    _write_ranking(page, results.ranking)
    rows = [row for name, each in multipliers.items() for row in _multiplier_rows(name, each)]
    page.table(
        ["Multiplier", "Value", "CV"],
        rows,
        "The multipliers, which abundance is divided by. One with a CV of 0 is taken as known.",
    )


def _write_platforms(page: Page, survey: Survey, platforms: Platforms) -> None:
    areas = platforms.covered_area(survey)
    rows = list[list[Cell]]()
    for name, platform in platforms.members.items():
        own = platforms.rows(survey.segments, name)
        aic = "" if platform.detection is None else decimal(platform.aic, 2)
        rows.append([name, f"{platform.transect}s", len(own), areas[own].sum(), platform.average_p, aic])
    page.table(
        ["Platform", "Searched", "Segments", f"Area ({survey.units.area})", "Average p", "AIC"],
        rows,
        "The platforms. With double observers, p includes the trackline's and the AIC their model's.",
    )
    for name, function in platforms.functions.items():
        page.subsection(f"Platform {name}")
        _write_function(page, replace(survey, observations=platforms[name].sightings), function)
        _write_ranking(page, platforms[name].ranking)


def _write_function(page: Page, survey: Survey, detection: Detection) -> None:
    summary = detection.summary()
    seen = survey.observations
    tests = summary["goodness_of_fit"]
    chance = f"{decimal(detection.average_p)} (CV {decimal(detection.average_p_cv)})"
    page.facts(
        {
            "Function": words(detection.key).replace(" ", "-")
            + detection.description.removeprefix(detection.key),
            "Sightings": f"{detection.n:,}, from {span([detection.left, detection.right])} {detection.unit}",
            "Average chance of detection": chance,
            "AIC": decimal(detection.aic, 2),
            **{
                f"{title} test, p": p_value(tests[name]["p"])
                for name, title in _TESTS.items()
                if name in tests
            },
        }
    )
    own = seen is not None and len(seen) == len(detection.used)
    panels = [distances.detection(detection, title="All sightings" if detection.variables else "")]
    panels += [
        distances.detection_by(detection, survey, name, title=f"By {name}")
        for name in (detection.variables if own else ())
    ]
    caption = "The detection function over a histogram of the distances"
    page.figures(panels, caption + (", and at values of each covariate." if len(panels) > 1 else "."))
    rows = zip(detection.names, detection.estimates, detection.standard_errors, strict=True)
    caption = "The detection function's coefficients. Those of the scale are on the log scale."
    page.table(["Coefficient", "Estimate", "SE"], rows, caption)


def _write_ranking(page: Page, ranking: pd.DataFrame | None) -> None:
    if ranking is None or len(ranking) < 2:
        return
    rows = [
        [
            row["model"],
            *(
                decimal(row[name], places)
                for name, places in (("delta_aic", 2), ("average_p", 3), ("average_p_cv", 3))
            ),
            *(p_value(row[f"{name}_p"]) for name in _TESTS),
        ]
        for _, row in ranking.iterrows()
    ]
    header = ["Candidate", "ΔAIC", "Average p", "CV", *(f"{title} p" for title in _TESTS.values())]
    if "qaic" not in ranking:
        page.table(header, rows, "The candidate detection functions, best first by AIC.")
        return
    extras = ranking[["qaic", "chi_squared_ratio"]].to_numpy()
    page.table(
        [*header, "QAIC", "Chi-squared over df"],
        [[*row, *(decimal(value, 2) for value in extra)] for row, extra in zip(rows, extras, strict=True)],
        "The candidate detection functions, best first by QAIC.",
    )


def _multiplier_rows(name: str, multiplier: Multiplier) -> Iterator[list[Cell]]:
    value, cv = multiplier.value, multiplier.cv
    if isinstance(value, Mapping) or isinstance(cv, Mapping):
        for level, *numbers in level_rows(multiplier):
            yield [f"{name}, where {multiplier.by} is {level}", *numbers]
    else:
        yield [name, f"column {multiplier.column}" if value is None else value, cv]
