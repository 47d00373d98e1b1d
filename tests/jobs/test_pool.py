import os
import threading
import time
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np
import pytest

import densurf
from densurf.jobs import pool
from densurf.jobs.job import Outcome
from tests.jobs.jobs import small_fit, wait_until


@dataclass
class Whose:
    """Who ran each replicate but the first, which is the trial."""

    trouble: object = None
    home: int = field(default_factory=os.getpid)

    def __call__(self, batch):
        away = os.getpid() != self.home
        print("noise")
        if away and self.trouble == "dies" and batch.start > 1:
            os._exit(3)
        if away and self.trouble == "raises":
            raise ImportError("no such plugin")
        return Outcome(
            {"away": np.array([away and (at > 0 or self.trouble == "differs") for at in batch])}, {}
        )


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    monkeypatch.setattr(pool, "WORTH_SECONDS", 0.0)
    monkeypatch.setattr(pool, "_HELPER_BYTES", 1)


@pytest.mark.parametrize(
    ("trouble", "away", "reported"),
    [
        (None, [True, True], None),
        ("dies", [True, False], "stopped with exit status 3"),
        ("raises", [False, False], "ImportError: no such plugin"),
        ("differs", [False, False], "another answer"),
        (threading.Lock(), [False, False], "could not be started.*pickle"),
    ],
    ids=["sound", "dies", "raises", "differs", "no pickle"],
)
def test_a_failed_helper_is_reported_and_no_batch_is_lost(trouble, away, reported):
    told = pytest.warns(densurf.DensurfWarning, match=reported) if reported else nullcontext()
    with told, pool.ProcessPool(Whose(trouble), 1000, 1) as job:
        assert not job(range(1)).rows["away"].any()
        for trial in job._trials.values():
            trial.join(120)
        assert [job(range(at, at + 1)).rows["away"].item() for at in (1, 2)] == away
    assert all(helper.process.poll() is not None for helper in job._trials)


def test_a_helper_that_is_still_starting_at_the_end_has_not_failed(recwarn):
    with pool.ProcessPool(Whose(), 1000, 1) as job:
        job(range(1))
    assert len(job._trials) == 1
    assert not recwarn


def test_a_short_job_starts_no_helper(monkeypatch):
    monkeypatch.setattr(pool, "WORTH_SECONDS", 1e6)
    with pool.ProcessPool(Whose(), 1000, 1) as job:
        job(range(1))
    assert not job._trials


@pytest.mark.slow
def test_a_bootstrap_is_the_same_to_the_last_bit(monkeypatch):
    fit, answered, ask = small_fit(term=densurf.SPDE(max_edge=3)), [], pool._Helper.ask
    expected = densurf.bootstrap(fit, 1600, kind="parametric", threads=1)

    def counted(helper, *messages):
        found = ask(helper, *messages)
        answered.append(messages[-1])
        return found

    def slow(job, batch, call=pool.ProcessPool.__call__):
        if batch.start > 500:
            wait_until(lambda: answered)
            time.sleep(0.05)
        return call(job, batch)

    monkeypatch.setattr(pool._Helper, "ask", counted)
    monkeypatch.setattr(pool.ProcessPool, "__call__", slow)
    found = densurf.bootstrap(fit, 1600, kind="parametric", threads=2)
    assert max(map(len, answered)) > 1
    for name, values in expected.arrays.items():
        np.testing.assert_array_equal(found.arrays[name], values)
