"""An output folder holds one run's files, whatever stops the next."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from densurf._support.errors import InputError
from densurf.results.folder import output_folder
from tests.cli.harness import contents

OLD = {"a": b"old", "b": b"old", "stale": b"old", "mine": b"the user's"}
NEW = {"a": b"new", "b": b"new", "mine": b"the user's"}
KILLED_AT_A_STEP = """
import os, signal, sys
from densurf.results.folder import output_folder
steps = iter(range(int(sys.argv[2]), -1, -1))
def count(event, arguments):
    if event in ("os.rename", "os.remove", "os.rmdir") and not next(steps):
        os.kill(os.getpid(), signal.SIGKILL)
with output_folder(sys.argv[1]) as folder, folder.publishing(stale=["stale", "b"]) as staged:
    for name in "ab":
        (staged / name).write_text("new")
    sys.addaudithook(count)
"""


@pytest.fixture
def folder(tmp_path):
    for name, content in OLD.items():
        (tmp_path / name).write_bytes(content)
    return tmp_path


def test_files_are_replaced_and_stale_ones_removed(folder):
    with output_folder(folder) as held, held.publishing(stale=["stale", "b"]) as staged:
        for name in "ab":
            (staged / name).write_text("new")
        assert (folder / "a").read_text() == "old"
    assert contents(folder) == NEW


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("step", range(6))
def test_a_kill_at_any_step_leaves_one_whole_set(folder, step):
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_A_STEP, folder, str(step)], check=False)
    assert killed.returncode == -signal.SIGKILL
    with output_folder(folder):
        pass
    assert contents(folder) == (NEW if step else OLD)


@pytest.mark.parametrize(
    ("fault", "raised", "message"),
    [
        (OSError(errno.ENOSPC, "No space left"), InputError, "Free some space"),
        (KeyboardInterrupt("x"), KeyboardInterrupt, "x"),
    ],
)
def test_a_failure_in_writing_changes_nothing(folder, fault, raised, message):
    with pytest.raises(raised, match=message), output_folder(folder) as held, held.publishing() as staged:
        (staged / "a").write_text("new")
        raise fault
    assert contents(folder) == OLD


def test_a_second_writer_is_refused_until_the_first_ends(folder):
    with output_folder(folder) as held, held.publishing() as staged:
        (staged / "a").write_text("new")
        for _ in range(2):
            with pytest.raises(InputError, match="Another densurf run"), output_folder(folder):
                pass
    with output_folder(folder):
        assert (folder / "a").read_text() == "new"


def test_a_place_that_cannot_be_a_folder(folder):
    for path, message in ((folder / "a", "is a file"), (folder / "a" / "below", "cannot be written")):
        with pytest.raises(InputError, match=message), output_folder(path):
            pass
    assert contents(folder) == OLD


def test_a_read_only_folder(folder, monkeypatch):
    def denied(*given):  # Permissions do not stop root, which is who CI runs as.
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denied)
        with pytest.raises(InputError, match="Choose a folder that you can write to"), output_folder(folder):
            pass
    assert contents(folder) == OLD


def test_any_name_has_its_own_checkpoint_inside_the_folder(folder):
    with output_folder(folder) as held:
        paths = [held.checkpoint(name) for name in ("spde", "SPDE", "../a", "__a", "", "x" * 300, "x" * 301)]
    assert len({path.name.casefold() for path in paths}) == len(paths)
    assert {path.parent for path in paths} == {folder / "checkpoints"}


def test_files_that_are_held_for_a_moment_and_a_lock_that_is_open_as_on_windows(tmp_path, monkeypatch):
    replace, unlink, close = Path.replace, Path.unlink, os.close
    refusals, closed = [PermissionError()] * 2, []

    def held(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    def unlink_if_closed(path, **options):
        if not closed:
            raise PermissionError
        unlink(path, **options)

    with output_folder(tmp_path) as folder:
        monkeypatch.setattr(Path, "replace", held)
        with folder.publishing() as staged:
            (staged / "a").write_text("new")
        monkeypatch.setattr(Path, "unlink", unlink_if_closed)
        monkeypatch.setattr(os, "close", lambda descriptor: closed.append(close(descriptor)))
    assert contents(tmp_path) == {"a": b"new"}
