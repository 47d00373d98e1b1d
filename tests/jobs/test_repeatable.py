"""A bootstrap's replicates depend on the data, the model and the seed, and on nothing else."""

import numpy as np
import pytest

import densurf
from densurf._support.errors import InputError
from tests.jobs.jobs import (
    KINDS,
    assert_same_replicates,
    fit_of,
    in_batches_of,
    on_record,
    small_fit,
    tables,
)

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")


def interrupted(monkeypatch, after, *arguments, **options):
    def stop(runner):
        if runner.done.sum() >= after:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        on_record(patch, stop)
        densurf.bootstrap(*arguments, threads=1, **options)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_threads_and_resuming_change_no_bit(kind, monkeypatch, tmp_path):
    in_batches_of(monkeypatch, 16)
    expected = densurf.bootstrap(small_fit(), 100, threads=1, **kind)
    assert_same_replicates(densurf.bootstrap(small_fit(), 100, threads=3, **kind), expected, 0)
    interrupted(monkeypatch, 64, small_fit(), 100, checkpoint=tmp_path / "kept.h5", **kind)
    resumed = densurf.bootstrap(fit_of(), 100, threads=2, checkpoint=tmp_path / "kept.h5", **kind)
    assert resumed.resumed == 64
    assert_same_replicates(resumed, expected, 0)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_batch_size_changes_no_draw_even_in_mid_run(kind, monkeypatch, tmp_path):
    expected = densurf.bootstrap(small_fit(), 70, **kind)
    in_batches_of(monkeypatch, 5)
    interrupted(monkeypatch, 20, small_fit(), 70, checkpoint=tmp_path / "kept.h5", **kind)
    in_batches_of(monkeypatch, 13)
    resumed = densurf.bootstrap(small_fit(), 70, checkpoint=tmp_path / "kept.h5", **kind)
    assert 20 <= resumed.resumed < 25
    assert_same_replicates(resumed, expected, 1e-4)


def edited(name, column, change):
    given = tables()
    given[name].loc[3, column] += change
    return fit_of(given)


OTHERS = {
    "data": [lambda: edited("segments", "Effort", 1e-4), lambda: edited("grid", "area", 1e-4)],
    "detection function": [
        lambda: edited("observations", "distance", 1e-4),
        lambda: fit_of(key="hazard_rate"),
        lambda: fit_of(truncation=0.41),
    ],
    "model": [
        lambda: fit_of(term=densurf.ThinPlate(k=16)),
        lambda: fit_of(term=densurf.ThinPlate(k=15, shrink=True)),
        lambda: fit_of(family="tweedie"),
        lambda: fit_of(method="reml"),
    ],
    "multipliers": [lambda: fit_of(multipliers={"availability": 0.5})],
}


@pytest.mark.parametrize("cause", OTHERS)
def test_a_checkpoint_of_another_analysis_is_refused(cause, tmp_path):
    densurf.bootstrap(small_fit(), 4, checkpoint=tmp_path / "kept.h5")
    for other in OTHERS[cause]:
        with pytest.raises(InputError, match=rf"differs in its [^.]*{cause}"):
            densurf.bootstrap(other(), 4, checkpoint=tmp_path / "kept.h5")


@pytest.mark.parametrize("change", [{"seed": 2}, {"kind": "parametric"}, {"draws": np.full((4, 1), -2.0)}])
def test_a_checkpoint_of_other_draws_is_refused(change, tmp_path):
    densurf.bootstrap(small_fit(), 4, checkpoint=tmp_path / "kept.h5")
    with pytest.raises(InputError, match=f"differs in its {next(iter(change))}"):
        densurf.bootstrap(small_fit(), 4, checkpoint=tmp_path / "kept.h5", **change)


def test_moved_files_and_rounding_are_the_same_analysis(tmp_path):
    def read_from(folder, digits):
        folder.mkdir()
        for name, table in tables().items():
            table.to_csv(folder / f"{name}.csv", index=False, float_format=f"%.{digits}g")
        return fit_of({name: folder / f"{name}.csv" for name in tables()})

    densurf.bootstrap(read_from(tmp_path / "a", 17), 4, checkpoint=tmp_path / "kept.h5")
    assert densurf.bootstrap(read_from(tmp_path / "b", 13), 4, checkpoint=tmp_path / "kept.h5").resumed == 4
