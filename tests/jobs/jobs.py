"""A job whose answer is known, and a small survey to bootstrap."""

import os
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_info

import densurf
from densurf.engine.solver import BaseSolver
from densurf.jobs.compute import Compute
from densurf.jobs.runner import JobRunner, Outcome, split

KINDS = [{"kind": "detection"}, {"kind": "parametric"}, {"kind": "nonparametric"}]
KINDS += [{"kind": "parametric", "new_field": True}]


@dataclass
class Squares:
    """Each replicate's square. `times` sums to one for each time that a replicate is counted."""

    count: int
    pause: float = 0.0
    fails_at: int = -1
    failure: type = RuntimeError
    log: Path | None = None

    def __call__(self, batch):
        if self.fails_at in batch:
            raise self.failure("on purpose")
        self.note("run")
        time.sleep(self.pause)
        numbers = np.array(batch)
        sums = {"times": np.bincount(numbers, minlength=self.count), "roots": np.sqrt(numbers).sum()}
        return Outcome({"square": numbers**2.0}, sums)

    def __setstate__(self, state):
        vars(self).update(state)
        self.note("unpickled")

    def note(self, event):
        if self.log is not None:
            blas = max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")
            with self.log.open("a") as log:
                log.write(f"{event} {os.getpid()} {blas}\n")


def runner_of(count, identity=None, label="squares", **compute):
    return JobRunner(count, Compute(**compute), label=label, identity=lambda: identity or {"seed": 1})


def finish(job, size, **options):
    with runner_of(job.count, **options) as runner:
        runner.run(job, split(range(job.count), size))
    return runner


def assert_complete(runner):
    np.testing.assert_array_equal(runner.rows["square"], np.arange(runner.count) ** 2)
    np.testing.assert_array_equal(runner.sums["times"], np.ones(runner.count))


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the awaited event never came"
        time.sleep(0.02)


def tables():
    rng = np.random.default_rng(5)
    x, y = (each.ravel() for each in np.meshgrid(np.arange(12) + 0.5, np.arange(12) + 0.5))
    labels = [f"s{at}" for at in range(len(x))]
    segments = pd.DataFrame({"Sample.Label": labels, "Transect.Label": y, "x": x, "y": y, "Effort": 1.0})
    seen = np.repeat(labels, rng.poisson(2 * np.exp(np.sin(x / 2) + np.cos(y / 3) / 2)))
    distance = np.abs(rng.normal(0, 0.15, len(seen)))
    observations = pd.DataFrame({"object": range(len(seen)), "Sample.Label": seen, "distance": distance})
    grid = pd.DataFrame({"x": x, "y": y, "area": 1.0})
    return {"segments": segments, "observations": observations.assign(size=1), "grid": grid}


def fit_of(given=None, term=None, key="half_normal", truncation=0.4, family="poisson", **options):
    survey = densurf.read_survey(**given or tables(), units="km")
    detection = densurf.fit_detection(survey, key=key, truncation=truncation)
    return densurf.fit(survey, term or densurf.ThinPlate(k=15), family=family, detection=detection, **options)


small_fit = cache(fit_of)


def assert_same_replicates(found, expected, tolerance):
    assert expected.converged.all()
    assert found.converged.all()
    assert expected.sd > 0.01 * expected.abundance().abundance
    np.testing.assert_allclose(
        found.replicates["abundance"], expected.replicates["abundance"], rtol=tolerance
    )
    np.testing.assert_allclose(
        found.cells["bootstrap_cv"], expected.cells["bootstrap_cv"], rtol=10 * tolerance
    )


def in_batches_of(monkeypatch, size):
    fixed = property(lambda _: size, lambda solver, own: vars(solver).update(capacity=own))
    monkeypatch.setattr(BaseSolver, "capacity", fixed, raising=False)


def on_record(monkeypatch, action):
    def record(runner, batch, outcome, record=JobRunner.record):
        record(runner, batch, outcome)
        action(runner)

    monkeypatch.setattr(JobRunner, "record", record)
