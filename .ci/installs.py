"""Build the wheel and the source archive, then install and use densurf as a stranger would.

The git URL installs the last commit, and the archives must hold the files that git tracks.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from environments import CONSTRAINTS, ROOT, Environment, require

QUICK = ("--models", "spde", "--replicates", "8")
NOT_IN_BASE = ("jax", "cupy", "dask", "distributed", "rasterio", "netCDF4")
# For each extra that works without a GPU, code that loads it.
EXTRAS = {
    "jax": "from densurf.engine.backends import get_backend; get_backend('jax')",
    "cluster": "import densurf.jobs.cluster",
    "raster": "import netCDF4, rasterio, xarray",
}
# Root ignores write bits while it has this capability.
AS_A_USER = ("setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override") * (os.getuid() == 0)


def build(folder: Path) -> Path:
    """The wheel, which is built from the source archive."""
    subprocess.run([sys.executable, "-m", "build", "--quiet", "--outdir", folder, ROOT], check=True)
    (wheel,), (archive,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    tracked = set(subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True).splitlines())
    with zipfile.ZipFile(wheel) as opened:
        packed = {name for name in opened.namelist() if ".dist-info/" not in name}
        require(any(name.endswith("/LICENSE") for name in opened.namelist()), "the wheel has no licence")
    differing = packed ^ {name for name in tracked if name.startswith("densurf/")}
    require(not differing, f"the wheel and git differ in {sorted(differing)}")
    kinds = {Path(name).suffix for name in packed}
    expected = {".py", ".typed", ".html", ".css", ".cu", ".toml", ".jinja"}
    require(expected <= kinds, f"the wheel has no {sorted(expected - kinds)}")
    with tarfile.open(archive) as opened:
        differing = {name.partition("/")[2] for name in opened.getnames()} ^ (tracked | {"PKG-INFO"})
    require(not differing, f"the source archive and git differ in {sorted(differing)}")
    return wheel


def installed_by_pip(folder: Path, source: str | Path) -> Environment:
    environment = Environment.fresh(folder, pip=True)
    environment.run("pip", "install", "--quiet", "--constraint", CONSTRAINTS, source)
    environment.run("pip", "check")
    return environment


@contextmanager
def read_only(folder: Path) -> Iterator[None]:
    subprocess.run(["chmod", "-R", "a-w", folder], check=True)
    try:
        wrote = subprocess.run([*AS_A_USER, "touch", folder / "written"], capture_output=True, text=True)
        require(wrote.stderr.startswith("touch:"), f"{folder} was not made read-only. {wrote.stderr}")
        yield
    finally:
        subprocess.run(["chmod", "-R", "u+w", folder], check=True)


def check_compiles_once(base: Environment, home: Path, cache: Path, *options: str) -> None:
    """With a read-only install, the first run keeps its kernels in `cache` and the second compiles none."""
    variables = {"HOME": str(home), "TMPDIR": str(base.folder / "tmp"), "NUMBA_DEBUG_CACHE": "1"}
    user = replace(base, prefix=AS_A_USER, variables=variables)
    with read_only(base.folder / "venv"):
        first, second = user.run_example(*options), user.run_example(*options)
    require("data saved to" in first and any(cache.rglob("*.nbc")), f"no kernel was kept in {cache}")
    require("data saved to" not in second, f"the second run compiled again:\n{second}")


def check_read_only(base: Environment) -> None:
    home, locked, temporary = (base.folder / name for name in ("home", "locked", "tmp"))
    for folder in (home, locked, temporary):
        folder.mkdir()
    check_compiles_once(base, home, home)
    with read_only(locked):
        check_compiles_once(base, locked, temporary, *QUICK)


def check_extras_are_asked_for(base: Environment) -> None:
    """Where the base install is asked for an extra, it names it and ends as for bad input."""
    for module in NOT_IN_BASE:
        require("No module named" in base.run("python", "-c", f"import {module}", status=1), module)
    run = ("run", "example/run.toml", "--out", "refused", *QUICK)
    requests = {
        "jax": (*run, "--backend", "jax"),
        "cuda": (*run, "--backend", "cupy"),
        "cluster": (*run, "--scheduler", "tcp://127.0.0.1:0"),
        "raster": ("export", "results", "cells.tif"),
    }
    for extra, arguments in requests.items():
        printed = base.run("densurf", *arguments, status=2)
        require(f"densurf[{extra}]" in printed, f"densurf[{extra}] is not named in:\n{printed}")


def check_extras_install_alone(folder: Path, wheel: Path) -> None:
    for extra, code in EXTRAS.items():
        environment = Environment.fresh(folder / extra)
        environment.install("--constraint", CONSTRAINTS, f"{wheel}[{extra}]")
        environment.run("python", "-c", f"from densurf import *; {code}")
    # The CUDA toolkit is gigabytes, so this extra is resolved but not installed.
    Environment.fresh(folder / "cuda").install("--dry-run", "--constraint", CONSTRAINTS, f"{wheel}[cuda]")


def main(folder: Path) -> None:
    wheel = build(folder / "dist")
    print("The wheel and the source archive hold what git tracks.", flush=True)
    check_extras_install_alone(folder, wheel)
    print("Each extra installs alone; cuda was only resolved.", flush=True)
    base = installed_by_pip(folder / "wheel", wheel)
    check_read_only(base)
    print("The wheel runs the example from a read-only folder, with or without a home.", flush=True)
    check_extras_are_asked_for(base)
    print("The base install has no extra, and names each that it is asked for.", flush=True)
    installed_by_pip(folder / "git", f"git+{ROOT.as_uri()}").run_example()
    print("An install from the git URL runs the example.", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
