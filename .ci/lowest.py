"""Install exactly the lower bounds in pyproject.toml, and run the example and some tests on them.

Arguments go to pytest in place of that selection: `python .ci/lowest.py tests` runs the whole suite.
"""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from environments import CONSTRAINTS, PROJECT, ROOT, Environment

# The parts that lean most on other libraries. The example covers the engine and the report.
SELECTION = (
    "tests/tables",
    "tests/survey",
    "tests/_support",
    "tests/results/test_folder.py",
    "tests/results/test_formats.py",
    "tests/results/test_record.py",
    "tests/results/report/test_exports.py",
)
FOLLOWERS = ("jaxlib", "pydantic-core")  # JAX and pydantic fix the versions of these.


def pins() -> list[str]:
    """Each bound as an exact version, and all else as in CI. `dev` installs the bound of `cuda`."""
    extras = PROJECT["optional-dependencies"]
    requirements = [*PROJECT["dependencies"], *extras["jax"], *extras["cluster"], *extras["raster"]]
    if unbounded := [each for each in requirements if ">=" not in each]:
        sys.exit(f"pyproject.toml gives no lower bound for {', '.join(unbounded)}.")
    usual = dict(line.split("==") for line in CONSTRAINTS.read_text().splitlines() if "==" in line)
    versions = usual | dict(requirement.split(">=", 1) for requirement in requirements)
    return [f"{name}=={version}" for name, version in versions.items() if name not in FOLLOWERS]


def main(folder: Path, arguments: list[str]) -> int:
    # Another Numba would overwrite the kernels that are cached in the checkout.
    cache = {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    environment = replace(Environment.fresh(folder), variables=cache)
    (folder / "pins.txt").write_text("\n".join(pins()))
    environment.install("--constraint", "pins.txt", "--editable", f"{ROOT}[test]", "pip")
    environment.run_example()
    print("The example runs on the lower bounds.", flush=True)
    pytest = [environment.program("pytest"), "-q", "--numprocesses=auto", "--dist=loadfile"]
    pytest.append("-Wignore::DeprecationWarning")  # Old libraries get these from newer ones beneath them.
    return subprocess.run([*pytest, *(arguments or SELECTION)], cwd=ROOT, env=os.environ | cache).returncode


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch), sys.argv[1:]))
