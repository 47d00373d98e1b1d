import errno
import os
import stat

import h5py
import numpy as np
import pytest

from densurf._support.errors import InputError
from densurf._support.storage import atomic_write, fingerprint, read_state, write_state

STATE = {"name": "beluga", "values": np.arange(300.0), "more": {"seen": [True, False]}}


@pytest.fixture
def path(tmp_path):
    write_state(tmp_path / "file.h5", STATE, kind="results")
    return tmp_path / "file.h5"


def assert_intact(path):
    assert fingerprint(read_state(path, kind="results")) == fingerprint(STATE)
    assert list(path.parent.iterdir()) == [path]


def test_a_newer_format_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 3
    with pytest.raises(InputError, match=r"format 3, from a newer densurf.*Upgrade"):
        read_state(path, kind="results")


def test_foreign_and_missing_files_are_refused(path):
    with pytest.raises(InputError, match="not a densurf checkpoint file: it is a results file"):
        read_state(path, kind="checkpoint")
    with h5py.File(path, "w") as file:
        file["x"] = [1]
    with pytest.raises(InputError, match="another program wrote it"):
        read_state(path, kind="results")
    path.write_text("x,y\n1,2\n")
    with pytest.raises(InputError, match="not an HDF5 file"):
        read_state(path, kind="results")
    for absent in (path.parent, path.parent / "absent.h5"):
        with pytest.raises(InputError, match="cannot be read"):
            read_state(absent, kind="results")


def test_a_file_cut_anywhere_is_refused(path):
    whole = path.read_bytes()
    for length in [*range(0, len(whole), 41), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated"):
            read_state(path, kind="results")


@pytest.mark.parametrize("compress", [True, False])
def test_a_damaged_byte_never_changes_what_is_read(path, compress):
    write_state(path, STATE, kind="results", compress=compress)
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 29):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        try:
            assert_intact(path)
        except InputError:
            refused += 1
    assert refused > 50


def test_a_link_to_another_file_is_not_followed(path):
    with h5py.File(path, "r+") as file:
        file["other"] = h5py.ExternalLink("other.h5", "/")
    with pytest.raises(InputError, match="is a link"):
        read_state(path, kind="results")


def test_a_write_that_the_system_cuts_short_loses_nothing(path):
    resource = pytest.importorskip("resource")
    limits, large = resource.getrlimit(resource.RLIMIT_FSIZE), np.random.default_rng(1).random(400_000)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, limits[1]))
    try:
        with pytest.raises(InputError, match=r"file\.h5 cannot be written.*another disk"):
            write_state(path, {"large": large}, kind="results")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_intact(path)


@pytest.mark.parametrize(("code", "remedy"), [(errno.ENOSPC, "disk is full"), (errno.EROFS, "can write to")])
def test_a_failure_as_late_as_the_sync_loses_nothing(path, monkeypatch, code, remedy):
    def fail(descriptor):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match=remedy):
        write_state(path, {}, kind="results")
    assert_intact(path)


def test_an_interrupted_write_loses_nothing(path):
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert_intact(path)


def test_two_writers_do_not_mix_and_abandoned_files_are_swept(tmp_path):
    target, abandoned = tmp_path / "[a].csv", tmp_path / ".[a].csv.partial-0.csv"
    abandoned.touch()
    usual = stat.S_IMODE(abandoned.stat().st_mode)
    os.utime(abandoned, (0, 0))
    with atomic_write(target) as first:
        first.write_text("first")
        with atomic_write(target) as second:
            second.write_text("second")
        assert (target.read_text(), first.suffix) == ("second", ".csv")
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == ("first", usual)
    assert list(tmp_path.iterdir()) == [target]
