"""Coverage of the recommended estimate on populations that no model describes.

    python -m benchmarks.wrong_models ../shared [lines] [designs] [alarms]

The populations come from `wrong_models.py` in that folder, which uses nothing from densurf. The tables
go into the manual.
"""

import argparse
import importlib.util
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

import densurf
from benchmarks.manual import write_figure, write_table
from densurf.distance.counts import Counts
from densurf.inference.recommended import cautions
from densurf.inference.recommended.observed import Observed
from densurf.inference.recommended.occasions import occasions_of
from densurf.inference.recommended.recommend import weighted_totals
from densurf.model.places import along_transects, successive
from densurf.model.problem import Problem
from densurf.simulation.detections import fit_detections
from densurf.simulation.fits import fit_together
from densurf.simulation.measures import interval_scores
from densurf.survey.segments import transect_codes

FIRST_REPLICATE = 700_000
"""The method was settled on other replicates."""
DETECTION = {"key": "half_normal", "formula": "1", "truncation": 1.0}
AT_ONCE = 50
SURVEYS = {"lines": 1000, "designs": 100, "alarms": 200}
CHECKS = ["unsettled", "influence", "design_gap"]


@dataclass
class Layout:
    """`steps` (segments, 2) run along lines, and are None for points. A population is stretched to `box`."""

    segments: pd.DataFrame
    grid: pd.DataFrame
    steps: np.ndarray | None
    box: np.ndarray
    visits: int = 1

    def survey(self, source, name, replicate):
        """The sightings and the true number, as `source.survey` gives them for its own lines."""
        rng = np.random.default_rng([len(name), replicate, 7])
        x, y = source.groups_of("matern" if name == "pareto" else name, rng)
        points = self.box[0] + np.column_stack([x / source.WIDTH, y / source.HEIGHT]) * np.ptp(
            self.box, axis=0
        )
        sizes = {
            "heavy_groups": lambda: np.ceil(rng.lognormal(0.5, 1.5, len(x))),
            "pareto": lambda: np.floor(1 + rng.pareto(1.5, len(x))),
        }.get(name, lambda: 1 + rng.poisson(1.5, len(x)))()
        gaps, cells = KDTree(self.grid[["x", "y"]]).query(points)
        width = np.sqrt(self.grid["area"].max())
        inside = (gaps <= width * np.sqrt(0.5)) & (
            rng.random(len(x)) < self.grid["area"].to_numpy()[cells] / width**2
        )
        points, sizes = points[inside], sizes[inside]
        group, segment, distance = self._near(points)
        group, segment, distance = (np.repeat(each, self.visits) for each in (group, segment, distance))
        seen = rng.random(len(group)) < np.exp(-(distance**2) / (2 * source.SCALE**2))
        columns = {"Sample.Label": self.segments["Sample.Label"].to_numpy()[segment], "distance": distance}
        observations = pd.DataFrame(columns | {"size": sizes[group]})[seen]
        return observations.assign(object=np.arange(seen.sum())), sizes.sum()

    def _near(self, points):
        centres = self.segments[["x", "y"]].to_numpy()
        reach = 1 if self.steps is None else 1 + np.hypot(*self.steps.T).max() / 2
        pairs = KDTree(points).sparse_distance_matrix(KDTree(centres), reach, output_type="ndarray")
        group, segment, distance = pairs["i"], pairs["j"], pairs["v"]
        if self.steps is None:
            return group, segment, distance
        (east, north), (right, up) = (points[group] - centres[segment]).T, self.steps[segment].T
        length = np.hypot(right, up)
        distance = np.abs(east * up - north * right) / length
        near = (np.abs(east * right + north * up) < length**2 / 2) & (distance < 1)
        return group[near], segment[near], distance[near]


def layout_of(design, source, folder):
    box = np.array([[0, 0], [source.WIDTH, source.HEIGHT]])
    if design == "points":
        x, y = (each.ravel() for each in np.meshgrid(np.arange(4, 160, 8.0), np.arange(4, 120, 8.0)))
        segments = pd.DataFrame({"Sample.Label": range(len(x)), "x": x, "y": y, "Effort": 2})
        return Layout(segments, source.GRID, None, box, visits=2)
    if design in ("lines", "zigzag"):
        leg, step = np.divmod(np.arange(200), 20)
        along, rise = (step + 0.5) / 20, 12 * (design == "zigzag")
        places = {"x": 160 * np.where(leg % 2, 1 - along, along), "y": 12 * leg + 6 + rise * (along - 0.5)}
        steps = np.column_stack([np.where(leg % 2, -8.0, 8.0), np.full(200, rise / 20)])
        labels = {"Sample.Label": range(200), "Transect.Label": leg, "Effort": np.hypot(*steps.T)}
        return Layout(pd.DataFrame(labels | places), source.GRID, steps, box)
    segments = pd.read_csv(folder / "data" / "beluga" / "segments_2022.csv")
    segments = segments[["Sample.Label", "Transect.Label", "x", "y", "Effort"]]
    grid = pd.read_csv(folder / "data" / "beluga" / "grid_2022.csv")[["x", "y", "area"]]
    points, transects = (
        segments[["x", "y"]].to_numpy(),
        transect_codes(segments.assign(**{"Region.Label": 0})),
    )
    first, second = successive(transects, along_transects(points, transects))
    headings = np.tile([1.0, 0.0], (len(points), 1))
    headings[first] = headings[second] = points[second] - points[first]
    steps = headings / np.hypot(*headings.T)[:, None] * segments[["Effort"]].to_numpy()
    box = np.array([grid[["x", "y"]].min() - 6, grid[["x", "y"]].max() + 6])
    return Layout(segments, grid, steps, box)


def surveys_of(design, name, replicates, source, folder):
    """Each survey and its true number. Only the first goes through `read_survey`, which is slow."""
    layout = None if design == "lines" and name in source.NAMES else layout_of(design, source, folder)
    first = None
    for replicate in replicates:
        if layout is None:
            segments, seen, truth = source.survey(name, replicate)
        else:
            segments, (seen, truth) = layout.segments, layout.survey(source, name, replicate)
        if first is None:
            transect = "point" if design == "points" else "line"
            grid = source.GRID if layout is None else layout.grid
            first = densurf.read_survey(segments, seen, grid=grid, units="km", transect=transect)
        rows = pd.Index(first.segments["Sample.Label"].astype(str)).get_indexer(
            seen["Sample.Label"].astype(str)
        )
        seen = seen.assign(segment=rows, object=seen["object"].astype(str), size=seen["size"].astype(float))
        yield replace(first, observations=seen.reset_index(drop=True)), truth


def estimates(design, name, count, source, folder, rivals):
    """A row for each survey and estimator. The kriging of the layout is done once."""
    replicates = range(FIRST_REPLICATE, FIRST_REPLICATE + count)
    surveys, truths = zip(*surveys_of(design, name, replicates, source, folder), strict=True)
    rows, problem, occasions = [], None, None
    for start in range(0, count, AT_ONCE):
        batch = surveys[start : start + AT_ONCE]
        detections = fit_detections(batch, DETECTION)
        fitted = [at for at, detection in enumerate(detections) if detection is not None]
        counts = [Counts(batch[at], detections[at], {}, "individuals") for at in fitted]
        if problem is None:
            problem = Problem.build(counts[0].survey, densurf.Model((densurf.SPDE(),)), counts[0].detection)
            occasions = occasions_of(problem.survey, problem.grid, Observed(counts[0]).exposure)
            public = densurf.recommended(densurf.fit(problem.survey, detection=counts[0].detection))
        plain = fit_together(problem, counts, "cpu", None) if rivals else counts
        for at, each, result in zip(fitted, counts, plain, strict=True):
            totals = weighted_totals(problem, occasions, Observed(each), None)
            total = totals.whole.total()
            checks = [*cautions.check_precision(total), *cautions.check_weighted(problem, totals)]
            found = {"recommended": total}
            if rivals:
                variance = "P2" if design == "points" else "O2"
                found["design-based"] = densurf.design_based(each.survey, each.detection, variance=variance)
                found |= {"SPDE()": result.estimate} if result.estimate else {}
            grave = any(check.grave for check in checks)
            rows += [(key, truths[start + at], e.abundance, *e.interval, grave) for key, e in found.items()]
    assert np.allclose(rows[0][2:5], (public.abundance, *public.interval)), "This is not `recommended`."
    return pd.DataFrame(rows, columns=["estimator", "truth", "abundance", "low", "high", "grave"])


def summarised(rows, count):
    """A survey without an estimate is a miss."""
    truth, low, high = (np.log(rows[key]) for key in ("truth", "low", "high"))
    twofold = np.abs(np.log(rows["abundance"]) - truth) > np.log(2)
    return {
        "coverage": 100 * ((low <= truth) & (truth <= high)).sum() / count,
        "score": interval_scores(rows["truth"], rows["low"], rows["high"]).mean(),
        "bias": 100 * (rows["abundance"] / rows["truth"] - 1).mean(),
        "grave": 100 * rows["grave"].mean(),
        "twofold": twofold.sum(),
        "flagged": (twofold & rows["grave"]).sum(),
    }


def false_alarms(count, source):
    """How often a sensitivity analysis of a true model draws each check, and any."""
    drawn = []
    for replicate in range(FIRST_REPLICATE, FIRST_REPLICATE + count):
        segments, seen, _ = source.survey("matern", replicate)
        survey = densurf.read_survey(segments, seen, grid=source.GRID, units="km")
        fit = densurf.fit(survey, densurf.SPDE(), detection=densurf.fit_detection(survey, truncation=1.0))
        failed = {check.name for check in densurf.sensitivity(fit).checks + densurf.recommended(fit).checks}
        drawn.append([*(name in failed for name in CHECKS), not failed.isdisjoint(CHECKS)])
    return 100 * np.mean(drawn, axis=0)


def write_lines(table, count):
    rows = table.loc["recommended"]
    nine = rows.drop(["trend", "pareto"])
    rows = pd.concat([nine, nine.mean().to_frame("Mean of those nine").T, rows.loc[["pareto", "trend"]]])
    write_table(
        "coverage on lines",
        [f"Population, {count:,} surveys", "Coverage", "Score", "Bias", "Grave warnings"],
        [
            [name, f"{row.coverage:.1f}%", f"{row.score:.2f}", f"{row.bias:+z.1f}%", f"{row.grave:.0f}%"]
            for name, row in rows.iterrows()
        ],
    )
    write_figure("mean-coverage", f"{nine['coverage'].mean():.1f}%")
    write_figure("least-coverage", f"{nine['coverage'].min():.1f}%")
    twofold, flagged = table.loc["recommended"].drop("pareto")[["twofold", "flagged"]].sum()
    write_figure("twofold-errors", f"{flagged:.0f} of {twofold:.0f}")


def write_designs(tables, count):
    names = ["recommended", "design-based", "SPDE()"]
    means = {design: table.groupby(level=0).mean().loc[names] for design, table in tables.items()}
    write_table(
        "coverage on other designs",
        [f"Design, {9 * count:,} surveys", "Recommended", "Design-based", "`SPDE()`"],
        [
            [design, *(f"{row.coverage:.1f}%, {row.score:.2f}" for _, row in own.iterrows())]
            for design, own in means.items()
        ],
    )
    pareto = [table.loc[("recommended", "pareto"), "coverage"] for table in tables.values()]
    write_figure("pareto-coverage", f"{min(pareto):.0f} to {max(pareto):.0f}%")


def measured(design, count, source, folder):
    """A row for each estimator and population. On lines, only the recommended estimate is made."""
    names = [name for name in source.NAMES if design == "lines" or name not in ("gap", "trend")]
    found = {}
    for name in (*names, "pareto"):
        rows = estimates(design, name, count, source, folder, rivals=design != "lines")
        found |= {(key, name): summarised(own, count) for key, own in rows.groupby("estimator")}
    table = pd.DataFrame(found).T.sort_index(level=0, sort_remaining=False)
    print(f"\n{design}\n{table.round(2).to_string()}", flush=True)
    return table


def source_in(folder):
    specification = importlib.util.spec_from_file_location("populations", folder / "wrong_models.py")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(SURVEYS), help=f"any of {', '.join(SURVEYS)}")
    options = parser.parse_args()
    source, folder = source_in(options.folder), options.folder
    if "lines" in options.parts:
        write_lines(measured("lines", SURVEYS["lines"], source, folder), SURVEYS["lines"])
    if "designs" in options.parts:
        count = SURVEYS["designs"]
        write_designs(
            {each: measured(each, count, source, folder) for each in ("points", "zigzag", "beluga")}, count
        )
    if "alarms" in options.parts:
        shares = false_alarms(SURVEYS["alarms"], source)
        header = [f"Of {SURVEYS['alarms']} surveys", *(f"`{name}`" for name in CHECKS), "Any"]
        write_table("false alarms", header, [["Drew", *(f"{share:.1f}%" for share in shares)]])


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=densurf.DensurfWarning), threadpool_limits(1):
        main()
