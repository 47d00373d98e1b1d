import hashlib
import os
import shutil
import subprocess
import sys
import tarfile
from importlib.metadata import version
from io import BytesIO
from pathlib import Path

import pytest

from tests.requirements import needs, needs_program

ROOT = Path(__file__).parents[2]
JOBS = Path(__file__).with_name("jobs.py")
FIRST_RELEASE = "87e6840"


@pytest.fixture(scope="session")
def released(request, tmp_path_factory):
    """A folder in which the first release, installed from git's history, has run `jobs.py`.

    What it leaves is kept in pytest's cache until that file or a library changes.
    """
    libraries = [version(name) for name in ("numpy", "scipy", "pandas", "shapely", "numba", "h5py")]
    key = hashlib.sha256(JOBS.read_bytes() + repr(libraries).encode()).hexdigest()[:16]
    cache = getattr(request.config, "cache", None)
    kept = (cache.mkdir("first_release") if cache else tmp_path_factory.mktemp("cache")) / key
    if not kept.exists():
        partial = shutil.copytree(_run_release(tmp_path_factory), kept.with_suffix(f".{os.getpid()}"))
        try:
            partial.rename(kept)
        except OSError:  # Another worker was first.
            shutil.rmtree(partial)
    return shutil.copytree(kept, tmp_path_factory.mktemp("copy") / "released")


def _run_release(tmp_path_factory):
    needs("hatchling")
    archive = subprocess.run([needs_program("git"), "archive", FIRST_RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout's history lacks the first release, commit {FIRST_RELEASE}")
    source, site, folder = (tmp_path_factory.mktemp(name) for name in ("source", "site", "released"))
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(source, filter="data")
    install = ["install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", *install, source], check=True)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert Path(python("-c", "import densurf; print(densurf.__file__)").strip()).is_relative_to(site)
    python("-m", "densurf", "example", "example")
    python(JOBS, folder)
    return folder
