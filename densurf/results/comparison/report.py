"""A comparison's report."""

from pathlib import Path

import numpy as np
import pandas as pd

from densurf._support.reporting import shown
from densurf.inference.validation.comparison import SCORES, Comparison
from densurf.results.plots import canvas
from densurf.results.plots.intervals import draw_intervals
from densurf.results.plots.predictions import held_out, pit
from densurf.results.report.page import Page

_NAMES = {"crps": "CRPS", "log_score": "Log score"}


def write_report(comparison: Comparison, path: Path, title: str) -> None:
    page = Page(title or "Comparison of models", f"Cross-validation: {comparison.folds.description}")
    _verdict(page, comparison)
    page.warnings(comparison.warnings)
    with canvas.house_style(), page.guarded("single segments"):
        page.section("Single segments")
        _level(page, comparison, "segments")
    with canvas.house_style(), page.guarded("totals"):
        page.section("Totals")
        page.text(f"Each of {len(comparison.folds.groups.labels):,} held-out groups is predicted as one sum.")
        _level(page, comparison, "totals")
        page.figures(
            [held_out(comparison, name) for name in comparison.models],
            "Held-out totals (dots), with their 50% and 90% intervals. Very long ones run off the top.",
        )
    page.section("Stacking weights and time")
    page.table(
        ["Model", "Weight", "Seconds"],
        [
            [name, round(comparison.weights[name], 3), round(comparison.seconds[name], 1)]
            for name in comparison.models
        ],
        "The mixture of the models that gives single segments the best log score. To use it, give the path "
        "of scores.json as `weights` under [ensemble]. Seconds are summed over threads.",
    )
    page.section("Method")
    page.text(
        "Each fold refits the detection function and every parameter of each model, from starts that the "
        "fold's own counts do not touch. The folds share the bases, the truncation and the multipliers. A "
        "prediction takes in the uncertainty of the surface and of its parameters, and the counts' own noise."
    )
    page.facts(
        {"Folds": comparison.folds.count, "Draws a fold": comparison.draws, "Seed": str(comparison.seed)}
    )
    page.write(path)


def _verdict(page: Page, comparison: Comparison) -> None:
    best = str(comparison.scores["crps"].idxmin())
    behind = _against(comparison, best, "segments", "crps")
    details = [f"CRPS {shown(comparison.scores['crps'][best])} on single segments"]
    if len(behind):
        close = ", ".join(behind.index[behind["lower"] <= 0])
        details.append(f"Not clearly ahead of {close}" if close else "Clearly ahead of every other model")
    page.headline("Best predictions", best, *details)


def _level(page: Page, comparison: Comparison, level: str) -> None:
    prefix = "total_" if level == "totals" else ""
    table = comparison.scores[[prefix + name for name in (*SCORES, "coverage_50", "coverage_90")]]
    page.table(
        ["Model", *_NAMES.values(), "In 50% interval", "In 90% interval"],
        [[str(name), a, b, f"{half:.1%}", f"{most:.1%}"] for name, (a, b, half, most) in table.iterrows()],
        "Mean scores, lower being better. An interval includes its ends, so small counts fall in it more "
        "often than its level says.",
        strong=[int(np.argmin(table[prefix + "crps"]))],
    )
    panels = []
    for score in SCORES if len(table) > 1 else ():
        best = str(table[prefix + score].idxmin())
        behind = _against(comparison, best, level, score)
        label = f"{_NAMES[score]}, less that of {best}"
        panels.append(draw_intervals(list(behind.index), *behind.to_numpy().T, label=label, reference=0))
    page.figures(panels, "How far each model is behind the best, with paired 95% bootstrap intervals.")
    page.figures(
        [pit(comparison, name, level) for name in comparison.models],
        "PIT histograms. Calibrated predictions give a flat one, narrow ones a U, and biased ones a slope.",
    )


def _against(comparison: Comparison, best: str, level: str, score: str) -> pd.DataFrame:
    """Each other model's `difference` from the best, and its `lower` and `upper` ends."""
    pairs = comparison.differences
    columns = ["difference", "lower", "upper"]
    pairs = pairs[(pairs["level"] == level) & (pairs["score"] == score)]
    before = pairs[pairs["second"] == best].set_index("first")[columns]
    after = -pairs[pairs["first"] == best].set_index("second")[["difference", "upper", "lower"]]
    return pd.concat([before, after.set_axis(columns, axis=1)])
