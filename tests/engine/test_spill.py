import numpy as np
import pytest

from densurf.engine import spill

ARRAYS = [np.arange(12.0).reshape(4, 3).T, np.empty((3, 0)), np.ones((3, 2))]


def test_arrays_come_back_as_they_were_in_any_order():
    kept = spill.Spill()
    for key in (5, 2):
        kept.put(key, [key * each for each in ARRAYS])
        assert kept.get(5) is not None
    assert kept.get(3) is None
    for key in (2, 5, 2):
        for found, given in zip(kept.get(key), ARRAYS, strict=True):
            np.testing.assert_array_equal(found, key * given, strict=True)


@pytest.mark.parametrize("trouble", ["full", "missing"])
def test_without_a_disk_nothing_is_kept(monkeypatch, tmp_path, trouble):
    if trouble == "full":
        monkeypatch.setattr(spill, "_free_bytes", lambda: 100)
    else:
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone"))
    kept = spill.Spill()
    kept.put(0, ARRAYS)
    assert kept.get(0) is None
