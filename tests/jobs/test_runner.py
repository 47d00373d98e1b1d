import math
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from densurf._support.errors import BackendError, DensurfWarning, InputError
from densurf._support.storage import atomic, read_state, write_state
from densurf.jobs import checkpoint, runner
from densurf.jobs.compute import Compute
from densurf.jobs.runner import Outcome, split
from densurf.jobs.tally import Tally
from tests.jobs.jobs import Squares, assert_complete, finish, runner_of, wait_until


@pytest.fixture
def path(tmp_path):
    return tmp_path / "checkpoint.h5"


def saved(path):
    return read_state(path, kind="checkpoint")["done"]


@pytest.mark.parametrize("threads", [0, 1.5, True, "2"])
def test_threads_must_be_a_count(threads):
    with pytest.raises(InputError, match="whole number"):
        Compute(threads=threads)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize(("size", "threads"), [(7, 1), (10, 3), (64, 2), (1, 1)])
def test_a_stopped_run_resumes_with_any_batches_and_threads(path, failure, size, threads):
    with pytest.raises(failure) as raised:
        finish(Squares(100, fails_at=45, failure=failure), 10, checkpoint=path, threads=1)
    assert "40 of 100 replicates are kept" in raised.value.__notes__[0]
    resumed = finish(Squares(100, fails_at=39), size, checkpoint=path, threads=threads)
    assert resumed.resumed == 40
    assert_complete(resumed)
    assert finish(Squares(100, fails_at=99), size, checkpoint=path).resumed == 100


def test_scattered_replicates_count_once_even_if_run_again(path):
    with runner_of(30, checkpoint=path) as first:
        first.run(Squares(30), [range(3, 5), range(6, 7), range(9, 22)])
    with runner_of(30, checkpoint=path) as second:
        with pytest.raises(ValueError, match="twice"):
            second.record(range(8), Squares(30)(range(8)))
        for batch, outcome in second.locally(Squares(30), split(range(30), 8)):
            second.record(batch, outcome)
    assert second.resumed == 16
    assert_complete(second)


@pytest.mark.parametrize("threads", [1, 2])
def test_finished_replicates_are_saved_while_a_slow_batch_runs(path, monkeypatch, threads):
    assert checkpoint.SAVE_SECONDS <= 5
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0.02)

    def job(batch):
        if batch.start == 5:
            wait_until(lambda: saved(path).sum() == (5 if threads == 1 else 15))
        return Squares(20)(batch)

    with runner_of(20, checkpoint=path, threads=threads) as running:
        running.run(job, split(range(20), 5))
    assert_complete(running)
    assert not [each for each in threading.enumerate() if each.name.startswith("densurf")]


def test_an_interrupt_at_any_line_leaves_the_sums_true():
    job, counted = Squares(4), set()
    for stop in range(40):
        tally, lines = Tally(4), iter(range(stop))
        tally.record(range(2), job(range(2)))
        outcome = job(range(2, 4))

        def trace(frame, event, argument, lines=lines):
            if next(lines, None) is None:
                raise KeyboardInterrupt
            return trace if frame.f_code.co_name == "record" else None

        previous = sys.gettrace()
        try:
            sys.settrace(trace)
            tally.record(range(2, 4), outcome)
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(previous)
        state = tally.to_state()
        np.testing.assert_array_equal(state["sums"]["times"], state["done"])
        np.testing.assert_array_equal(state["rows"]["square"], np.flatnonzero(state["done"]) ** 2)
        counted.add(state["done"].sum())
    assert counted == {2, 4}


def test_sums_are_rounded_once_whatever_the_order():
    rng = np.random.default_rng(1)
    values = rng.normal(size=(200, 50)) * 10 ** rng.uniform(-3, 3, (200, 50))
    values[7, 0], values[9, 1] = np.inf, np.nan
    for _ in range(3):
        tally = Tally(200)
        for at in rng.permutation(200):
            tally = Tally.from_state(tally.to_state())
            tally.record(range(at, at + 1), Outcome({}, {"sum": values[at]}))
        np.testing.assert_array_equal(tally.sums["sum"], [math.fsum(column) for column in values.T])


def test_another_seed_or_count_is_refused_and_the_file_kept(path):
    finish(Squares(20), 5, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=r"seed \(1 there, 2 here\).*20 finished.*delete that file"):
        finish(Squares(20), 5, checkpoint=path, identity={"seed": 2})
    with pytest.raises(InputError, match=r"replicates \(20 there, 30 here\)"):
        finish(Squares(30), 5, checkpoint=path)
    assert path.read_bytes() == before


def test_rounding_is_accepted_but_one_edit_among_many_values_is_not(path):
    rng = np.random.default_rng(2)
    values = np.append(rng.normal(size=200_000), [0.0, np.nan])
    finish(Squares(4), 2, checkpoint=path, identity={"data": values})
    assert path.stat().st_size < 50_000
    rounded = values + 1e-12 * rng.normal(size=len(values))
    assert finish(Squares(4), 2, checkpoint=path, identity={"data": rounded}).resumed == 4
    for at, new in [(777, values[777] + 1e-5), ([0, 256], values[[256, 0]]), (-1, 0.0), (-2, np.inf)]:
        edited = values.copy()
        edited[at] = new
        with pytest.raises(InputError, match="differs in its data"):
            finish(Squares(4), 2, checkpoint=path, identity={"data": edited})


def test_a_file_that_is_no_checkpoint_is_not_overwritten(path):
    write_state(path, {"a": 1}, kind="results")
    with pytest.raises(InputError, match="it is a results file"):
        finish(Squares(4), 2, checkpoint=path)
    assert read_state(path, kind="results") == {"a": 1}


def test_an_unwritable_checkpoint_is_found_before_any_work(path):
    path.touch()
    with pytest.raises(InputError, match="cannot be written"):
        finish(Squares(4, fails_at=0), 2, checkpoint=path / "inside.h5")


def refuse(*arguments, **options):
    raise InputError("The disk is full.")


def test_a_disk_that_fills_stops_the_run_and_keeps_what_was_saved(path, monkeypatch):
    with runner_of(5000, checkpoint=path) as first:
        first.run(Squares(5000), [range(10)])
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0.02)
    with pytest.raises(InputError, match="disk is full"), runner_of(5000, checkpoint=path) as second:
        monkeypatch.setattr(checkpoint, "write_state", refuse)
        second.run(Squares(5000, pause=0.01), split(range(5000), 1))
    assert saved(path).sum() == 10


def test_a_finished_run_outlives_its_last_checkpoint(path, monkeypatch):
    with pytest.warns(DensurfWarning, match="disk is full"), runner_of(4, checkpoint=path) as running:
        running.run(Squares(4), [range(4)])
        monkeypatch.setattr(checkpoint, "write_state", refuse)
    assert_complete(running)


def test_progress_says_what_was_kept_and_shows_a_label_as_text(path, capsys):
    with runner_of(20, checkpoint=path) as first:
        first.run(Squares(20), [range(5)])
    assert capsys.readouterr() == ("", "")
    finish(Squares(20), 5, checkpoint=path, progress=True, label="[/b] {x}\x1b")
    out, shown = capsys.readouterr()
    assert "[/b] {x}?: kept 5 of 20 replicates" in shown
    assert "20/20" in shown
    assert out == ""


def test_a_missing_dask_says_what_to_install(monkeypatch):
    monkeypatch.setattr(runner, "find_spec", lambda name: None)
    with pytest.raises(BackendError, match=r"densurf\[cluster\]"):
        finish(Squares(4), 2, client="unused")


def test_a_checkpoint_with_nothing_finished_blocks_no_other_run(path):
    with pytest.raises(KeyboardInterrupt):
        finish(Squares(100, fails_at=0, failure=KeyboardInterrupt), 10, checkpoint=path, threads=1)
    assert not saved(path).any()
    assert_complete(finish(Squares(30), 10, checkpoint=path))


def test_a_checkpoint_that_another_program_holds_for_a_while_ends_no_run(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0.01)
    monkeypatch.setattr(atomic, "_PAUSES", (0.0,))
    replace, refusals = Path.replace, [PermissionError()] * 7

    def held(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    with runner_of(30, checkpoint=path) as running:
        monkeypatch.setattr(Path, "replace", held)
        running.run(Squares(30), [range(10)])
        wait_until(lambda: not refusals and saved(path).sum() == 10)
        running.run(Squares(30), [range(10, 30)])
    assert saved(path).all()
