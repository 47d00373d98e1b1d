"""Seeded jobs, in the first release's API. That release runs this file to leave its results in a folder."""

import sys
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import densurf
from densurf import Model, joint, simulation

REPLICATES = 96
BOOTSTRAPS = {
    "detection": {"kind": "detection"},
    "parametric": {"kind": "parametric"},
    "new_field": {"kind": "parametric", "new_field": True},
    "nonparametric": {"kind": "nonparametric"},
}
RUN_FILE = """
[survey]
segments = "segments.csv"
observations = "observations.csv"
grid = "grid.csv"
regions = "side"
units = "km"
[detection]
formula = "beaufort"
truncation = 1.0
[bootstrap]
replicates = 96
seed = {seed}
[diagnostics]
simulations = 0
[models.smooth]
family = "negative_binomial"
terms = [{{ basis = "thin_plate", k = 15 }}]
"""


def example_survey(folder):
    tables = [folder / "example" / f"{name}.csv" for name in ("segments", "observations", "grid")]
    return densurf.read_survey(*tables[:2], grid=tables[2], units="km")


def example_fit(folder, max_edge=20):
    survey = example_survey(folder)
    detection = densurf.fit_detection(survey, key="half_normal", formula="beaufort", truncation=1.0)
    term = densurf.SPDE(max_edge=max_edge)
    return densurf.fit(survey, term, family=densurf.Tweedie(), detection=detection)


def resample(fit, name, seed=7, **compute):
    return densurf.bootstrap(fit, REPLICATES, seed=seed, threads=1, **BOOTSTRAPS[name], **compute)


def study(abundance=1500, **compute):
    observer = simulation.Observer(scale=0.5, truncation=1.0)
    lines = simulation.Lines(spacing=5, segment_length=3, observer=observer, multipliers={"g0": 0.8})
    models = {"field": Model(densurf.SPDE(max_edge=8)), "smooth": Model(densurf.ThinPlate(k=8), "poisson")}
    plan = simulation.Study(
        {"patchy": simulation.Truth(simulation.Matern(range=20, sd=0.7), abundance=abundance)},
        {"lines": lines},
        models,
        region=simulation.Region([[0, 0], [40, 0], [40, 30], [0, 30]], units="km", spacing=4),
        replicates=8,
        replicates_per_layout=2,
    )
    return simulation.simulate(plan, threads=1, **compute)


def comparison(fit, k=10, **compute):
    models = {"flat": Model(family="poisson"), "smooth": Model(densurf.ThinPlate(k=k), "negative_binomial")}
    options = {"detection": fit.detection, "folds": 3, "draws": 200, "threads": 1}
    return densurf.compare(fit.survey, models, **options, **compute)


def every_record(folder, **compute):
    """A comparison whose identity holds each basis and family, and each sort of prior and multiplier."""
    survey, water = example_survey(folder), folder / "example" / "water.csv"
    small = densurf.SPDE(max_edge=30, range_prior=(20, 0.05), sd=1)
    terms = [
        densurf.Barrier(max_edge=30, habitat=water),
        densurf.Tensor(k=4),
        densurf.Soap(boundary=water, k=5, knots=5),
        densurf.Cyclic(on="depth", k=4),
        densurf.RandomWalk(on="beaufort"),
        densurf.RandomIntercept(on="Transect.Label", absent="zero"),
        densurf.Exponential(sites=survey.grid[["x", "y"]].iloc[::50]),
        densurf.By(term=small, by="depth"),
    ]
    models = {f"term {number}": Model(term, "poisson") for number, term in enumerate(terms)}
    for family in ("tweedie", "negative_binomial", "delta_gamma", "delta_lognormal"):
        models[family] = Model(family=family, formula="depth")
    models["priors"] = Model(small, formula="depth", priors={"depth": densurf.Normal(0, 1), "log_phi": 1.0})
    return densurf.compare(
        survey,
        models,
        detection=densurf.fit_detection(survey, key="hazard_rate", bins=[0, 0.2, 0.5, 0.7, 1.0]),
        multipliers={"availability": densurf.Multiplier(0.6, cv=0.1)},
        folds=2,
        **compute,
    )


def joint_refits(reach=3, **compute):
    rng = np.random.default_rng(1)
    cells = pd.DataFrame([(x, y) for x in range(6) for y in range(6)], columns=["x", "y"], dtype=float)
    cells = cells.assign(area=1.0, depth=rng.normal(size=len(cells)))
    cells["count"] = rng.poisson(np.exp(1 + 0.3 * cells["depth"] + np.sin(cells["x"])))
    density = joint.Effects("density", "depth") + joint.Latent("field", densurf.Exponential(range=reach))
    total = joint.Total(joint.exp(density), cells)
    fit = joint.fit(joint.Likelihood("counts", cells, "count", density), {"animals": total})
    return fit.bootstrap(32, seed=3, threads=1, **compute)


def run(folder, out, seed=5):
    file = folder / "example" / "small.toml"
    file.write_text(RUN_FILE.format(seed=seed))
    return densurf.run(file, out, threads=1)


def _interrupted(share):
    """Ctrl-C once a share of a job is done. Only the release runs this, so its inner names stay right."""
    tally = import_module("densurf.analysis.batches.tally").Tally
    record = tally.record

    def record_until_stopped(self, batch, outcome):
        if self.done.mean() >= share:
            raise KeyboardInterrupt
        return record(self, batch, outcome)

    return mock.patch.object(tally, "record", record_until_stopped)


def _leave_results(folder):
    fit = example_fit(folder)
    bootstraps = {name: resample(fit, name) for name in BOOTSTRAPS}
    densurf.Results(fit.survey, bootstraps, diagnostics={"detection": densurf.diagnose(fit)}).save(
        folder / "results"
    )
    replicates = {name: each.replicates["abundance"] for name, each in bootstraps.items()}
    replicates["joint"] = joint_refits().totals["animals"].to_numpy()
    replicates["run"] = run(folder, None).bootstraps["smooth"].replicates["abundance"]
    np.savez(folder / "replicates.npz", **replicates)
    study().replicates.to_csv(folder / "study.csv", index=False)
    comparison(fit).segments.to_csv(folder / "comparison.csv", index=False)

    unfinished = [
        *((0.5, resample, (fit, name), name) for name in BOOTSTRAPS),
        (0.5, study, (), "study"),
        (0.5, joint_refits, (), "joint"),
        (0.75, comparison, (fit,), "comparison"),
        (0.0, every_record, (folder,), "every_record"),
    ]
    for share, job, arguments, name in unfinished:
        with _interrupted(share), suppress(KeyboardInterrupt):
            job(*arguments, checkpoint=folder / f"{name}.h5")
    with _interrupted(0.5), suppress(KeyboardInterrupt):
        run(folder, folder / "out")


if __name__ == "__main__":
    warnings.simplefilter("ignore", densurf.DensurfWarning)
    _leave_results(Path(sys.argv[1]))
