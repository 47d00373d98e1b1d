"""The checkout's virtual environment, made and filled when it is first needed. This uses only Python."""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / ".venv"
PYTHON = FOLDER / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
OLDEST_PYTHON = (3, 11)


def prepare(extras: str = "") -> None:
    """Install the checkout with `extras`, such as "[test]", unless that is done for this pyproject.toml."""
    wanted = f"{ROOT}{extras}".encode() + (ROOT / "pyproject.toml").read_bytes()
    done = FOLDER / f"installed-{hashlib.sha256(wanted).hexdigest()[:16]}"
    if done.exists() and PYTHON.exists():
        return
    if not PYTHON.exists() or subprocess.run([PYTHON, "-m", "pip", "-V"], capture_output=True).returncode:
        _create()
    print(f"Installing densurf{extras} in {FOLDER}. This happens once.", flush=True)
    run("pip", "install", "--quiet", "--disable-pip-version-check", "--editable", f".{extras}")
    done.touch()


def run(module: str, *arguments: str) -> None:
    """Run a module of the environment at the top of the checkout. If it fails, exit with its status."""
    process = subprocess.Popen([PYTHON, "-m", module, *arguments], cwd=ROOT)
    try:
        status = process.wait()
    except KeyboardInterrupt:  # The module has had the Ctrl-C too, and needs time to save its work.
        status = process.wait()
    if status:
        sys.exit(status)


def _create() -> None:
    if sys.version_info < OLDEST_PYTHON:
        sys.exit("densurf needs Python {}.{} or later. Run this script with one.".format(*OLDEST_PYTHON))
    try:
        venv.create(FOLDER, with_pip=True, symlinks=os.name != "nt")
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(
            f"{FOLDER} could not be made: {error}\n"
            "The checkout must be writable, and Debian and Ubuntu need their package python3-venv."
        )
