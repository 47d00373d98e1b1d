"""Where kernels are kept when Numba finds none of its own places writable."""

import runpy
import sys
import tempfile

import pytest
from numba.core import config
from numba.core.caching import InTreeCacheLocator, UserWideCacheLocator

from densurf._support.errors import DensurfWarning
from densurf.engine import caching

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
