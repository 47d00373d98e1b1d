"""Where kernels are kept, and that no stale or foreign code is taken for them."""

import runpy
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from numba.core import config
from numba.core.caching import InTreeCacheLocator, UserWideCacheLocator

from densurf._support.errors import DensurfWarning
from densurf.engine import caching, kernel_files

SOURCE = "from densurf.engine.caching import cached\n\n@cached()\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def compile_double(tmp_path, monkeypatch):
    def refuse(locator):
        raise PermissionError

    for locator in (InTreeCacheLocator, UserWideCacheLocator):
        monkeypatch.setattr(locator, "ensure_cache_path", refuse)
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "kernel.py").write_text(SOURCE)
    caching._private_folder.cache_clear()
    yield lambda: runpy.run_path(str(tmp_path / "kernel.py"))["double"]
    caching._private_folder.cache_clear()


def test_a_private_temporary_folder_takes_the_cache(compile_double, tmp_path):
    assert compile_double()(21) == 42
    assert len(list(tmp_path.glob("densurf-kernels-*/*/*.nbc"))) == 1
    assert config.CACHE_DIR == ""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(compile_double, tmp_path):
    caching._private_folder().chmod(0o777)
    caching._private_folder.cache_clear()
    with pytest.warns(DensurfWarning, match="Set NUMBA_CACHE_DIR"):
        assert compile_double()(21) == 42
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_kernel_is_compiled_again_when_what_it_imports_changes(tmp_path, monkeypatch):
    (tmp_path / "densurf").mkdir()
    monkeypatch.setattr(kernel_files, "_PACKAGES", tmp_path)
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    source = "from densurf.factor import FACTOR\n" + SOURCE.replace("2 * x", "FACTOR * x")
    (tmp_path / "kernel.py").write_text(source)
    for factor, is_cached in ((2, False), (2, True), (3, False)):
        (tmp_path / "densurf" / "factor.py").write_text(f"FACTOR = {factor}\n")
        monkeypatch.setitem(sys.modules, "densurf.factor", SimpleNamespace(FACTOR=factor))
        kernel_files._edition.cache_clear()
        kernel = runpy.run_path(str(tmp_path / "kernel.py"))["double"]
        assert (kernel(10), bool(kernel.stats.cache_hits)) == (10 * factor, is_cached)
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_machines_that_save_at_once_keep_their_own_code(tmp_path):
    files = kernel_files.KernelFiles(str(tmp_path), "kernel", tmp_path / "kernel.py")
    keys = [("float64", f"processor {number}") for number in range(16)]
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(files.save, keys, range(16)))
    assert [files.load(key) for key in keys] == list(range(16))
